//! A replacement, or a pipeline's result on the user's view. Each is judged by the fields that it changes,
//! and is sent as an update that keeps those that the user cannot see.

use super::difference::Difference;
use super::references::referred_by;
use super::row::{Effect, Row, without};
use super::transfer::has_write_conditions;
use crate::access::lookups::{Lookups, Step};
use crate::config::permissions::{READ, UPDATE};
use crate::error::{Code, Result};
use crate::expression::{filtered, names_field, negation};
use crate::judge::stored::{MOST_VALUES, Stored, as_value};
use crate::mask::Mask;
use crate::path;
use crate::plan::emit::stage::replace_with;
use crate::value::order::equal;
use crate::value::{Fields, Value, doc, list};
use crate::write::update::pipeline::Pipeline;
use crate::write::{Write, includes};
use std::collections::BTreeSet;

impl Write<'_> {
    pub(super) fn check_replacement(&self, fields: &Fields, row: &Row) -> Result<Effect> {
        let Row { stored, effective, .. } = row;
        let mask = &effective.mask;
        let mut difference = Difference::new(row, self.collection, true);
        let (mut keys, mut referred, mut changes_id) = (Vec::new(), Vec::new(), false);
        for (name, value) in fields {
            let new = self.slots.resolve(value)?;
            difference.give(name, &new, || value.clone())?;
            changes_id |= name == "_id" && row.before.document.get(name).is_some_and(|old| !equal(&new, old));
            referred
                .extend(referred_by(&self.access, &self.references, |root| (root == name).then_some(&new)));
            keys.extend(self.key_paths.field(name).map(|_| (name, new)));
        }
        let names = || fields.iter().map(|(name, _)| name.as_str());
        let given: BTreeSet<&str> = names().collect();
        difference.leave_out(|name| !given.contains(name))?;
        let mut effect = Effect { referred, ..difference.effect() };
        keys.iter().try_for_each(|(name, new)| self.check_arrays(name, new, row, &mut effect))?;
        if changes_id {
            let error = Code::InvalidQuery.at("replacement._id", "a replacement cannot change _id");
            if !effect.issues.is_empty() {
                return Err(error);
            }
            effect.needs_server = Some(error);
        }
        let reads_all = self.tries_projection() || effective.roles().any(has_write_conditions);
        self.note_result(row, &difference, &mut effect, |root| reads_all || self.role_roots.contains(root))?;

        // A concurrent change can make it touch more than it was judged by. That matters unless the role may
        // change all.
        let touched = effect.touched.clone();
        let has_validator = effective.roles().any(|role| role.update_validator.is_some());
        let has_fixed_part = effective.permissions.has(&|flags| flags & (READ | UPDATE) == READ)
            || mask.exceptions.values().any(Mask::is_partial);
        let has_elements = effective.roles().any(|role| !role.elements.is_empty());
        let is_exact = has_validator || has_elements || effect.is_rejudged || effective.held.len() > 1;
        let is_unchanged = touched.is_empty() && difference.keeps_order(names());
        let keeps_stored = is_exact
            || has_fixed_part
            || !difference.kept.is_empty()
            || (is_unchanged && !mask.shows_everything());
        if keeps_stored {
            effect.require_unchanged(stored.shown(mask).filter(|name| !touched.contains(*name)));
            effect.no_new_fields = Some(mask.clone());
        }
        effect.require_unchanged(&self.role_roots);
        effect.require_unchanged(
            touched.iter().filter(|root| has_validator || difference.has_nested_rules(root)),
        );

        let is_kept = |name: &str| (keeps_stored || name == "_id") && !touched.contains(name);
        let update = match is_unchanged && keeps_stored {
            // Moving the hidden fields to the end would count as a change, and so tell of them.
            true => doc! { "$set" => doc! {} },
            false => replacing(&difference.completed(fields), is_kept, mask),
        };
        effect.replacement =
            Some(difference.replacement(update, is_unchanged && names().next() != Some("_id")));
        Ok(effect)
    }

    /// Has the server run the pipeline for the rows that need it. When that takes much work, it stops early,
    /// and gives the number of the first row that it has not checked.
    pub(super) fn check_pipeline(
        &self,
        pipeline: &Pipeline,
        rows: &mut [Row],
        lookups: &mut Lookups,
    ) -> Step<Option<usize>> {
        let roots = pipeline.roots();
        let mut views = Vec::new();
        for Row { stored, effective, .. } in rows.iter().filter(|row| row.effect.needs_evaluation) {
            let read = || stored.shown(&effective.mask).filter(|name| includes(&roots, name));
            read().try_for_each(|root| stored.charge(root))?;
            views.push(stored.view(&effective.mask, read())?);
        }
        if views.is_empty() {
            return Ok(None);
        }
        let (mut results, mut work) = (pipeline.results(views, lookups)?.into_iter(), 0);
        for row in rows.iter_mut().filter(|row| row.effect.needs_evaluation) {
            let Some(result) = results.next().filter(|_| work <= MOST_VALUES) else {
                return Ok(Some(row.number));
            };
            let result = Stored::new(result)?;
            row.effect = self.check_pipeline_result(pipeline, row, &result)?;
            self.add_preconditions(row);
            work += result.budget.spent();
        }
        Ok(None)
    }

    fn check_pipeline_result(&self, pipeline: &Pipeline, row: &Row, result: &Stored) -> Result<Effect> {
        let new = result.read_fields(result.names())?;
        let mut difference = Difference::new(row, self.collection, false);
        new.iter().try_for_each(|(name, value)| difference.give(name, value, || as_value(value)))?;
        difference.leave_out(|name| includes(&pipeline.named, name) && !new.contains_key(name))?;
        let mut effect = difference.effect();
        for (name, value) in &new {
            if effect.touched.contains(name) {
                self.check_arrays(name, value, row, &mut effect)?;
            }
        }
        let changed = |root: &str| new.get(root).filter(|_| effect.touched.contains(root));
        effect.referred = referred_by(&self.access, &self.references, changed);
        self.note_result(row, &difference, &mut effect, |_| true)?;
        effect.require_shown_unchanged(pipeline.roots(), &row.stored, &row.effective.mask);

        let Difference { set, unset, .. } = &difference;
        let is_unchanged =
            effect.touched.is_empty() && (pipeline.named.is_some() || difference.keeps_order(result.names()));
        let update = if is_unchanged {
            doc! { "$set" => doc! {} }
        } else if pipeline.named.is_some() {
            let merged =
                doc! { "$mergeObjects" => list!["$$ROOT", doc! { "$literal" => Value::Doc(set.clone()) }] };
            let removal =
                (!unset.is_empty()).then(|| doc! { "$unset" => unset.iter().copied().collect::<Value>() });
            [replace_with(merged)].into_iter().chain(removal).collect()
        } else {
            let fields: Fields = new.iter().map(|(name, value)| (name.clone(), as_value(value))).collect();
            let is_kept = |name: &str| !effect.touched.contains(name);
            replacing(&difference.completed(&fields), is_kept, &row.effective.mask)
        };
        let moves_id = includes(&pipeline.named, "_id") && result.names().next() != Some("_id");
        effect.replacement = Some(difference.replacement(update, is_unchanged && moves_id));
        Ok(effect)
    }

    /// Of the new values, only those that pass `is_read` are parsed.
    fn note_result(
        &self,
        row: &Row,
        difference: &Difference,
        effect: &mut Effect,
        is_read: impl Fn(&str) -> bool,
    ) -> Result<()> {
        effect.is_rejudged = effect.issues.is_empty() && self.rejudges(row, &effect.touched);
        effect.after = without(row.before.document.clone(), &effect.touched);
        for (name, value) in difference.set.iter().filter(|(name, _)| is_read(name)) {
            effect.after.insert(name, self.slots.resolve(value)?);
        }
        Ok(())
    }
}

/// The pipeline that makes the new document: the given fields in their order, then the hidden ones. The
/// server takes the hidden ones and those that `is_kept` names from the stored document, so they are never
/// sent.
fn replacing(fields: &Fields, is_kept: impl Fn(&str) -> bool, mask: &Mask) -> Value {
    let mut parts = vec![doc! { "_id" => "$_id" }];
    for run in fields.chunk_by(|(a, _), (b, _)| is_kept(a) == is_kept(b)) {
        let stored = |(name, _): &(String, Value)| {
            let name = doc! { "$literal" => name };
            list![&name, doc! { "$getField" => name }]
        };
        parts.push(match is_kept(&run[0].0) {
            true => doc! { "$arrayToObject" => list![run.iter().map(stored).collect::<Value>()] },
            false => doc! { "$literal" => Value::Doc(run.to_vec()) },
        });
    }
    if !mask.shows_everything() {
        let given = fields.iter().map(|(name, _)| name.as_str()).filter(|name| mask.hides(name));
        let stays = doc! { "$and" => list![negation(shows_field(mask)), negation(names_field(given))] };
        parts.push(doc! { "$arrayToObject" => root_fields(stays) });
    }
    list![replace_with(doc! { "$mergeObjects" => parts })]
}

/// The document's root fields, as `$objectToArray` gives them, for which `condition` holds.
pub(super) fn root_fields(condition: Value) -> Value {
    filtered(doc! { "$objectToArray" => "$$ROOT" }, condition)
}

/// Whether the mask shows any of `$$this` of [`root_fields`].
pub(super) fn shows_field(mask: &Mask) -> Value {
    let is_named = names_field(mask.named());
    if mask.hides(path::ANY) { is_named } else { negation(is_named) }
}
