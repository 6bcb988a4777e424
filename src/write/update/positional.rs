//! Resolves `$`, `$[]` and `$[name]` to positions in the stored document.

use super::Operation;
use super::apply::{Applier, LEADING_ZEROS};
use super::paths::{get, is_array, split};
use crate::budget::Weigh;
use crate::error::{Code, Result};
use crate::filter::{Filter, Test};
use crate::judge::stored::holding;
use crate::path::{self, is_positional};
use bson::Bson;
use itertools::Itertools;

impl Applier<'_> {
    /// The paths that an operation stands for in `before`, each as its parts.
    pub fn concrete_paths(&self, before: &Bson, operation: &Operation) -> Result<Vec<Vec<String>>> {
        let mut paths: Vec<Vec<String>> = vec![Vec::new()];
        for part in operation.path.split('.') {
            if !is_positional(part) {
                // The server would read "00" as a position in an update, though not in a query.
                let is_odd_position = path::has_numeric_part(part) && path::position(part).is_none();
                if is_odd_position && paths.iter().any(|parts| is_array(before, parts)) {
                    return Err(Code::InvalidQuery.at(&operation.at, LEADING_ZEROS));
                }
                self.take_steps(operation, paths.len() * part.weight())?;
                paths.iter_mut().for_each(|parts| parts.push(part.to_owned()));
                continue;
            }
            let mut longer = Vec::new();
            for parts in paths {
                let items = get(before, &parts).and_then(Bson::as_array);
                let items = items.ok_or_else(|| operation.fails("a positional part needs an array"))?;
                let positions = match part.trim_start_matches("$[").trim_end_matches(']') {
                    "$" => vec![self.first_match(before, &parts, items, operation)?],
                    "" => (0..items.len()).collect(),
                    name => self.filtered(name, items, operation)?,
                };
                self.take_steps(operation, positions.len() * (operation.path.weight() + parts.len() * 5))?;
                longer.extend(positions.into_iter().map(|index| [&parts[..], &[index.to_string()]].concat()));
            }
            paths = longer;
        }
        Ok(paths)
    }

    fn filtered(&self, name: &str, items: &[Bson], operation: &Operation) -> Result<Vec<usize>> {
        let unknown = || operation.needs_server(&format!("no array filter has a condition on \"{name}\""));
        let filter = self.update.array_filters.get(name).ok_or_else(unknown)?;
        let matcher = self.matcher(operation, filter, items)?;
        Ok(items.iter().positions(|item| matcher.matches(&holding(name, item))).collect())
    }

    /// The server takes `$` from whichever condition last met an array. That is known only when one did.
    fn first_match(
        &self,
        before: &Bson,
        array: &[String],
        items: &[Bson],
        operation: &Operation,
    ) -> Result<usize> {
        let reason = "$ needs exactly one plain condition on an array; use $elemMatch or arrayFilters";
        let unknown = || operation.needs_server(reason);
        self.take_steps(operation, self.filter.weight() * 4 + items.len() * array.len() * 5)?;
        let first_array = |field: &str| {
            let parts = split(field);
            (1..=parts.len()).find(|end| is_array(before, &parts[..*end]))
        };
        let meets_array =
            |leaf: &&Filter| matches!(leaf, Filter::Field(field, _) if first_array(field).is_some());
        let leaves: Vec<&Filter> = self.filter.leaves().into_iter().filter(meets_array).collect();
        let [leaf @ Filter::Field(field, test)] = leaves[..] else { return Err(unknown()) };

        let picks_element = match test {
            Test::Compare(_, value) => value.as_array().is_none(),
            Test::In(values) => {
                values.as_array().is_some_and(|all| all.iter().all(|one| one.as_array().is_none()))
            }
            _ => matches!(test, Test::ElementWith(_) | Test::ElementIs(_)),
        };
        let is_on_this_array =
            path::is_within(field, &array.join(".")) && first_array(field) == Some(array.len());
        let is_plain = !path::has_numeric_part(field) && self.filter.conjuncts().contains(leaf);
        if !picks_element || !is_on_this_array || !is_plain {
            return Err(unknown());
        }
        let matcher = self.matcher(operation, leaf, items)?;
        let matches_alone = |item: &Bson| {
            let nest = |inner, part: &String| Bson::Document([(part.clone(), inner)].into_iter().collect());
            let alone = array.iter().rev().fold(Bson::Array(vec![item.clone()]), nest);
            alone.as_document().is_some_and(|document| matcher.matches(document))
        };
        items.iter().position(matches_alone).ok_or_else(unknown)
    }
}
