//! The key paths at which a change may put an array, before any document is read. `check/key_arrays.rs` takes it from there.

use crate::config::key_paths::{KeyPaths, with_array};
use crate::path;
use crate::write::update::{Operation, Operator};
use crate::write::{Change, Write};
use std::collections::BTreeSet;

impl Write<'_> {
    pub(in crate::write) fn is_strict(&self) -> bool {
        self.access.policy.is_strict
    }

    /// The key paths at which the change may put an array, whatever the document. `$rename` is left aside.
    pub(in crate::write) fn find_paths_at_risk(&self) -> BTreeSet<String> {
        let mut paths = Vec::new();
        match &self.change {
            Change::Update(update) => update.changes().for_each(|one| paths.extend(self.at_risk_from(one))),
            Change::Pipeline(pipeline) if self.is_strict() => {
                let roots = self.key_paths.names().filter_map(|root| self.key_paths.field(root));
                paths.extend(roots.filter(|root| pipeline.may_put_array(root)).flat_map(KeyPaths::all));
            }
            _ => {}
        }
        paths.into_iter().map(str::to_owned).collect()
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
    pub(in crate::write) fn renamed_to_keys(&self) -> Vec<(&str, &KeyPaths)> {
        let Change::Update(update) = &self.change else { return Vec::new() };
        let renames = update.changes().filter_map(|operation| Some((operation.source?, operation.path)));
        let ends =
            |(source, to)| self.key_paths.resolve_path(to).ends.into_iter().map(move |end| (source, end));
        renames.flat_map(ends).collect()
    }

    /// The root fields that must be read to judge the arrays of an update.
    pub(in crate::write) fn roots_at_risk(&self) -> BTreeSet<&str> {
        let renamed = self.renamed_to_keys().into_iter().flat_map(|(source, end)| [source, &end.path]);
        self.paths_at_risk.iter().map(String::as_str).chain(renamed).map(path::root).collect()
    }

    /// Whether the documents must be read for it. A mere warning is not worth a transaction, which a check of many
    /// documents or of a bulk write would open.
    pub(in crate::write) fn must_check_arrays(&self) -> bool {
        match self.is_strict() {
            true => !self.roots_at_risk().is_empty(),
            false => {
                !self.paths_at_risk.is_empty() && !self.request.is_many() && !self.request.in_transaction()
            }
        }
    }
}
