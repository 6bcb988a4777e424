//! Finds the arrays that a change puts at key paths. A strict policy refuses them, and any other warns.
//!
//! An array that was there before may stay. Only what the user can read counts as having been there, or a refusal
//! would tell a wrong guess from a right one.

use super::row::{Effect, Row, owned};
use crate::config::key_paths::{Found, KeyPaths, with_array, with_single_value};
use crate::config::visibility::Visibility;
use crate::error::Result;
use crate::judge::stored::Stored;
use crate::path;
use crate::protocol::Issue;
use crate::value::order::compare;
use crate::write::update::paths::{get, split};
use crate::write::update::{Operation, Operator, Update};
use crate::write::{Change, Write};
use bson::Bson;
use itertools::{EitherOrBoth, Itertools};
use std::collections::BTreeSet;

pub fn array_refusal(field: &str) -> Issue {
    let issue =
        "this field decides access, so it cannot be given an array unless the collection's `arrays` names it";
    Issue::of_field(field, issue)
}

impl Write<'_> {
    fn is_strict(&self) -> bool {
        self.access.policy.is_strict
    }

    /// The key paths at which the change may put an array, whatever the document. `$rename` is left aside.
    pub(in crate::write) fn find_paths_at_risk(&self) -> BTreeSet<String> {
        let paths = match &self.change {
            Change::Update(update) => update.changes().flat_map(|one| self.at_risk_from(one)).collect(),
            Change::Pipeline(pipeline) if self.is_strict() => {
                let roots = self.key_paths.names().filter_map(|root| self.key_paths.field(root));
                roots.filter(|root| pipeline.may_put_array(root)).flat_map(KeyPaths::all).collect()
            }
            _ => Vec::new(),
        };
        owned(paths)
    }

    fn at_risk_from(&self, operation: &Operation) -> Vec<&str> {
        let matched = self.key_paths.resolve_path(operation.path);
        let mut paths = if self.is_strict() { matched.entered } else { Vec::new() };
        let adds = match operation.operator {
            Operator::Set | Operator::Min | Operator::Max => false,
            // These fail on a single value, so there is nothing to warn of.
            Operator::Push | Operator::AddToSet if self.is_strict() => true,
            _ => return paths,
        };
        for end in matched.ends {
            match self.slots.resolve(operation.operand) {
                // A plan is first made without the values.
                Err(_) => paths.extend(end.all()),
                Ok(value) if !adds => paths.extend(with_array(&end.values_in(&value))),
                Ok(operand) => {
                    let each = operand.as_document().and_then(|fields| fields.get("$each")?.as_array());
                    for item in each.map_or(std::slice::from_ref(&operand), Vec::as_slice) {
                        paths.extend(with_array(&end.values_in_element(item)));
                    }
                    paths.extend((!end.is_exempt).then_some(end.path.as_str()));
                }
            }
        }
        paths
    }

    /// The source of each `$rename` that ends at a key path, with that path.
    fn renamed_to_keys<'u>(&self, update: &Update<'u>) -> Vec<(&'u str, &KeyPaths)> {
        let renames = update.changes().filter_map(|operation| Some((operation.source?, operation.path)));
        let ends =
            |(source, to)| self.key_paths.resolve_path(to).ends.into_iter().map(move |end| (source, end));
        renames.flat_map(ends).collect()
    }

    /// The root fields that must be read to judge the arrays of an update.
    pub(in crate::write) fn roots_at_risk(&self) -> BTreeSet<&str> {
        let renamed = self.update().into_iter().flat_map(|update| self.renamed_to_keys(update));
        let renamed = renamed.flat_map(|(source, end)| [source, &end.path]);
        self.paths_at_risk.iter().map(String::as_str).chain(renamed).map(path::root).collect()
    }

    /// Whether the documents must be read for it. A mere warning is not worth a transaction, which a check of many
    /// documents or of a bulk write would open.
    pub(in crate::write) fn must_check_arrays(&self) -> bool {
        if self.is_strict() {
            return !self.roots_at_risk().is_empty();
        }
        !self.paths_at_risk.is_empty() && !self.request.is_many() && !self.request.in_transaction()
    }

    /// For update operators, before their result is known.
    pub(super) fn note_paths_at_risk(&self, update: &Update, row: &mut Row) -> Result<()> {
        let Row { stored, effective, effect, .. } = row;
        let mut paths = self.paths_at_risk.clone();
        for (source, end) in self.renamed_to_keys(update) {
            let parts = split(source);
            let root =
                if self.is_strict() { stored.read(parts[0])? } else { stored.get_if_small(parts[0])? };
            if let Some(value) = root.as_ref().and_then(|root| get(root, &parts[1..])) {
                paths.extend(with_array(&end.values_in(value)).map(str::to_owned));
            }
            effect.require_unchanged(self.is_strict().then_some(parts[0]));
        }
        if !self.is_strict() {
            effect.new_arrays = self.with_scalar(paths.iter().map(String::as_str).collect(), stored)?;
            return Ok(());
        }
        let is_hidden = |field: &&String| {
            !matches!(effective.mask.visibility(field), Visibility::Whole | Visibility::Part(_))
        };
        effect.issues.extend(paths.iter().filter(is_hidden).map(|field| array_refusal(field)));
        row.read_as_precondition(&paths.iter().map(|field| path::root(field)).collect())?;
        row.effect.paths_at_risk = paths;
        Ok(())
    }

    /// For update operators, once their result is known.
    pub(super) fn refuse_new_arrays(&self, Row { before, effective, effect, .. }: &mut Row) {
        if effect.paths_at_risk.is_empty() || !effect.issues.is_empty() {
            return;
        }
        let mut old = self.key_paths.values_in_fields(&before.document);
        old.retain(|(field, _)| effect.paths_at_risk.contains(*field) && effective.mask.shows_path(field));
        let mut new = self.key_paths.values_in_fields(&effect.after);
        new.retain(|(field, _)| effect.paths_at_risk.contains(*field));
        effect.issues = refusals_of_new(old, new);
    }

    /// For a root field as a replacement or a pipeline gives it, before the hidden parts are put back.
    pub(super) fn check_arrays(
        &self,
        root: &str,
        given: &Bson,
        row: &Row,
        effect: &mut Effect,
    ) -> Result<()> {
        let Some(keys) = self.key_paths.field(root) else { return Ok(()) };
        let mut new = keys.values_in(given);
        if self.is_strict() && matches!(self.change, Change::Pipeline(_)) {
            new.retain(|(field, _)| self.paths_at_risk.contains(*field));
        }
        if with_array(&new).next().is_none() {
            return Ok(());
        }
        if !self.is_strict() {
            effect.new_arrays.extend(self.with_scalar(with_array(&new).collect(), &row.stored)?);
            return Ok(());
        }
        // Or the statement could put an old array back after another writer has mended it.
        effect.require_unchanged([root]);
        if effect.touched.contains(root) {
            row.stored.budget.spend(row.stored.count_values([root]))?;
            let view = row.stored.view(&row.effective.mask, [root])?;
            effect.issues.extend(refusals_of_new(self.key_paths.values_in_fields(&view), new));
        }
        Ok(())
    }

    /// Those of the paths at which the document now has a single value.
    fn with_scalar(&self, paths: BTreeSet<&str>, stored: &Stored) -> Result<BTreeSet<String>> {
        let mut holding = BTreeSet::new();
        for field in paths {
            let root = path::root(field);
            if let Some((keys, old)) = self.key_paths.field(root).zip(stored.get_if_small(root)?)
                && with_single_value(&keys.values_in(&old)).any(|single| single == field)
            {
                holding.insert(field.to_owned());
            }
        }
        Ok(holding)
    }
}

/// For the paths at which `new` has an array that `old` has not. Each old one accounts for one new one.
fn refusals_of_new<'k, 'v>(mut old: Found<'k, 'v>, mut new: Found<'k, 'v>) -> Vec<Issue> {
    let order = |a: &(&str, &Bson), b: &(&str, &Bson)| a.0.cmp(b.0).then_with(|| compare(a.1, b.1));
    for found in [&mut old, &mut new] {
        found.retain(|(_, value)| matches!(value, Bson::Array(_)));
        found.sort_by(order);
    }
    let added = new.into_iter().merge_join_by(old, order).filter_map(EitherOrBoth::just_left);
    added.map(|(field, _)| field).dedup().map(array_refusal).collect()
}
