//! `explainQuery`: why a filter gives a user fewer documents than it gives the bare driver.

use super::explain::Explainer;
use super::is_written;
use super::lookalikes::{note, stored_side, with_lookalikes};
use crate::access::cases::{self, Case};
use crate::access::lookups::Step;
use crate::access::{BoundRole, can_read, live};
use crate::config::Role;
use crate::config::permissions::READ;
use crate::filter::Filter;
use crate::plan::row::COUNT;
use crate::plan::{Output, Planner, Selection, inline};
use crate::protocol::{QueryExplanation, RoleCount};
use crate::query::find::Read;
use crate::query::geo::refuse_near;
use crate::value::Value;
use crate::value::order::as_i64;
use std::collections::BTreeSet;

/// How many of a filter's tests are tried with values of other types. Each takes a command.
const MOST_TESTS: usize = 8;

/// The paths of the filter and the sort that one of the cases hides, in whole or in part.
pub fn hidden_paths(cases: &[Case], Read { filter, window }: &Read) -> Vec<String> {
    let mut paths: BTreeSet<&str> = window.sort.iter().map(|(path, _)| path.as_str()).collect();
    let shown = cases::shown_by_all(cases);
    for leaf in filter.leaves().into_iter().filter(|leaf| !shown.reads_alike(leaf)) {
        match leaf {
            Filter::Field(path, _) => paths.extend([path.as_str()]),
            Filter::Opaque(opaque) => paths.extend(opaque.reads.paths.iter().map(String::as_str)),
            _ => {}
        }
    }
    paths.retain(|path| !shown.shows_path(path));
    let reads_all = filter.opaques().any(|opaque| opaque.reads.whole_document) && !shown.shows_everything();
    paths.into_iter().chain(reads_all.then_some("$$ROOT")).map(str::to_owned).collect()
}

impl<'a> Explainer<'a> {
    pub fn explain_query(&mut self, read: &Read) -> Step<QueryExplanation> {
        refuse_near(&read.filter, "filter")?;
        let roles = self.access.roles(self.collection)?;
        let readable = cases::admitting(&roles, can_read);
        let hidden_paths = hidden_paths(&readable, read);
        let of_hidden = |path: &String| {
            let denies = |role: &&Role| {
                role.is_united
                    && role.denial.iter().any(|denial| denial.permissions.at(path).allows_any(READ))
            };
            let role = match live(&roles).map(|bound| bound.role).find(denies) {
                Some(role) => format!("{}.deny", role.at),
                None => cases::role_that(&readable, |mask| !mask.shows_path(path)),
            };
            format!("the filter tests {path}, which {role} hides. To a filter, a hidden field is missing")
        };
        let mut notes: Vec<String> = hidden_paths.iter().map(of_hidden).collect();
        for (index, _) in self.access.payload.values.iter().filter(|(_, value)| ***value == Value::Null) {
            let path = &self.access.policy.symbols.placeholders[*index];
            notes.push(format!("%%{path} is null in the payload, so no condition on it holds"));
        }
        notes.extend(self.notes_on_types(&read.filter)?);
        notes.extend(self.notes_on_hidden(&read.filter, &roles, &readable)?);
        Ok(QueryExplanation { hidden_paths, roles: self.counts(&read.filter, &roles)?, notes })
    }

    fn counts(&mut self, filter: &Filter, roles: &[BoundRole]) -> Step<Vec<RoleCount>> {
        let collection = self.collection.name.as_str();
        let named = || roles.iter().filter_map(|bound| Some((bound.role.name.clone()?, bound)));
        let mut queries = Vec::new();
        for (_, bound) in named() {
            let cases = match bound.role.is_united && bound.role.restricts() {
                true => vec![Case { when: bound.holds(), ..Case::EVERYONE }],
                false => cases::having(roles, |role| role.name == bound.role.name),
            };
            let selection =
                Selection { output: Output::Count, ..Selection::new(collection, filter.clone(), cases) };
            let planner = Planner::nested(&self.access);
            let plan =
                if filter.uses("$text") { planner.scanning(&selection) } else { planner.select(&selection) };
            queries.push((collection, inline::stages(collection, plan, &self.access, &mut self.lookups)?));
        }
        let count = |((role, _), rows): ((String, _), Vec<bson::Document>)| {
            let documents = rows.first().and_then(|row| as_i64(row.get(COUNT)?)).unwrap_or(0);
            RoleCount { role, documents: usize::try_from(documents).unwrap_or(0) }
        };
        Ok(named().zip(self.lookups.run(queries)?).map(count).collect())
    }

    /// Where a value of the filter would find documents if it had another type.
    fn notes_on_types(&mut self, filter: &Filter) -> Step<Vec<String>> {
        let mut notes = Vec::new();
        for leaf in filter.leaves().into_iter().take(MOST_TESTS) {
            let Filter::Field(field, test) = leaf else { continue };
            let Some(given) = test.listed_values().and_then(|values| self.slots.resolve_all(values).ok())
            else {
                continue;
            };
            let alike = Filter::and([Filter::field(field, with_lookalikes(&given)), leaf.clone().negated()]);
            let Some(found) = self.find(&self.collection.name, alike)? else { continue };
            let sides = [("the filter's value".to_owned(), given), stored_side(&found, field)];
            notes.extend(note(&sides).map(|note| format!("the filter misses documents at {field}{note}")));
        }
        Ok(notes)
    }

    /// What each role makes of one matching document that the user cannot see.
    fn notes_on_hidden(
        &mut self,
        filter: &Filter,
        roles: &[BoundRole<'a>],
        readable: &[Case],
    ) -> Step<Vec<String>> {
        let is_hidden = cases::condition(readable).negated();
        let Some(hidden) = self.find_joined(&self.collection.name, filter.clone(), is_hidden, roles)? else {
            return Ok(Vec::new());
        };
        let mut notes = Vec::new();
        for bound in roles.iter().filter(|bound| is_written(bound.role)) {
            let start = format!("for one of the hidden documents, the role {}", bound.role);
            notes.extend(match self.failure(bound, &hidden)? {
                Some(reason) => Some(format!("{start} does not hold: {reason}")),
                None if bound.role.denial.is_some() => Some(format!("{start} holds, and denies")),
                None => (!can_read(bound.role)).then(|| format!("{start} holds, and it can read nothing")),
            });
        }
        Ok(notes)
    }
}
