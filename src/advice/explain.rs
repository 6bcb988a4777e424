//! `explainAccess` and `explainInsert`: which roles one document has, and what they allow.

use crate::access::cases::{self, Case};
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole, can_read};
use crate::config::{Collection, Role};
use crate::error::Code;
use crate::filter::{Comparator, Filter, Test};
use crate::judge::{EffectiveRoles, Joined, Judge};
use crate::plan::row::TIME;
use crate::plan::window::Window;
use crate::plan::{Output, Planner, Selection, inline};
use crate::protocol::{Explanation, Grants, RoleExplanation};
use crate::value::Value;
use crate::value::slots::Slots;
use bson::{Bson, Document};

pub struct Explainer<'a, 'l> {
    pub access: Access<'a>,
    pub slots: Slots<'a>,
    pub lookups: Lookups<'l>,
}

impl<'a> Explainer<'a, '_> {
    pub fn explain(&mut self, collection: &'a Collection, id: &Value) -> Step<Explanation> {
        id.require_usable(Code::InvalidQuery, "_id")?;
        let roles = self.access.roles(collection)?;
        let named = Filter::field("_id", Test::Compare(Comparator::Eq, id.clone()));
        // Another shard can have a stranger's document with this `_id`, and the user's own is meant.
        let visible = match self.access.sharding.is_unsharded(&collection.name) {
            true => Filter::FALSE,
            false => cases::condition(&cases::admitting(&roles, can_read)),
        };
        let own = (visible != Filter::FALSE)
            .then(|| self.one_with(&collection.name, named.clone(), visible, &roles));
        let found = match own.transpose()?.flatten() {
            None => self.one(&collection.name, named, &roles)?,
            own => own,
        };
        let Some(joined) = found else {
            let given = bson::doc! { "the given _id": self.slots.resolve(id)? };
            let note = self.note_on_keys(&collection.name, &[("the given _id", "_id")], &given)?;
            let reason = format!("no document has this _id{}", note.unwrap_or_default());
            return Ok(explanation(collection, &roles, vec![Some(reason); roles.len()], &[]));
        };
        let failures = roles.iter().map(|bound| self.failure(bound, &joined)).collect::<Step<_>>()?;
        let names: Vec<&str> = joined.document.keys().map(String::as_str).collect();
        Ok(explanation(collection, &roles, failures, &names))
    }

    /// The row is `{ d, fields }`: the root fields of a new document that decide access, and the names of all that it has.
    pub fn explain_new(&mut self, collection: &'a Collection, mut row: Document) -> Step<Explanation> {
        let roles = self.access.roles(collection)?;
        let judge = Judge::at_server_time(&mut self.access, collection, self.slots, &mut self.lookups)?;
        let fields = row.remove("fields");
        let names: Vec<&str> =
            fields.iter().filter_map(Bson::as_array).flatten().filter_map(Bson::as_str).collect();
        let mut new = [Joined::from_row(row, &[])?];
        let relations = |_, _: &Joined| roles.iter().flat_map(BoundRole::looked_up).collect();
        judge.look_up(&mut new, relations, &mut self.lookups)?;
        self.slots.now = judge.slots.now;
        let failures = roles.iter().map(|bound| self.failure(bound, &new[0])).collect::<Step<_>>()?;
        let id = (!names.contains(&"_id")).then_some("_id");
        Ok(explanation(collection, &roles, failures, &id.into_iter().chain(names).collect::<Vec<_>>()))
    }

    /// One stored document that passes `filter`, with the relations of `roles` looked up.
    pub(super) fn one(
        &mut self,
        collection: &str,
        filter: Filter,
        roles: &[BoundRole],
    ) -> Step<Option<Joined>> {
        self.one_with(collection, filter, Filter::TRUE, roles)
    }

    /// It must also pass `when`, which can have relations.
    pub(super) fn one_with(
        &mut self,
        collection: &str,
        filter: Filter,
        when: Filter,
        roles: &[BoundRole],
    ) -> Step<Option<Joined>> {
        let relations = roles.iter().flat_map(BoundRole::looked_up).collect();
        let (window, output) = (Window::FIRST, Output::CheckRows { relations, with_view: false });
        let selection = Selection {
            window,
            output,
            ..Selection::new(collection, filter, vec![Case { when, ..Case::EVERYONE }])
        };
        let plan = Planner::nested(&self.access).scanning(&selection);
        let stages = inline::stages(collection, plan, &self.access, &mut self.lookups)?;
        let row = self.lookups.run_one(collection, stages)?.pop();
        self.slots.now = self.slots.now.or(row.as_ref().and_then(|row| row.get_datetime(TIME).ok().copied()));
        Ok(row.map(|row| Joined::from_row(row, roles)).transpose()?)
    }
}

/// `failures` has an entry for each role, and `names` are the document's root fields.
fn explanation(
    collection: &Collection,
    roles: &[BoundRole],
    failures: Vec<Option<String>>,
    names: &[&str],
) -> Explanation {
    let matched: Vec<usize> = (0..roles.len()).filter(|index| failures[*index].is_none()).collect();
    let effective = EffectiveRoles::among(roles, &matched);
    let held = effective.indexes();
    let winner = effective.roles().next().map_or("", Role::label);
    let entry = |(index, (bound, failure)): (usize, (&BoundRole, Option<String>))| {
        let (role, matched) = (bound.role, failure.is_none());
        let reason = failure.unwrap_or_else(|| match (role.is_united, held.contains(&index)) {
            (true, _) if role.denial.is_some() => "it holds, and denies".to_owned(),
            (false, true) if !effective.denying.is_empty() => {
                "it is the first role that holds, but an earlier one is unknown, so it gives no more than that would".to_owned()
            }
            (true, true) if role.is_ban => "it holds, and it bans, since it grants nothing".to_owned(),
            (true, true) => "it holds".to_owned(),
            (true, false) => format!("it holds, but \"{winner}\" bans"),
            (false, true) if can_read(role) => "it is the first role that holds".to_owned(),
            (false, true) => "it is the first role that holds, and it can read nothing".to_owned(),
            (false, false) => format!("it holds, but \"{winner}\" comes first"),
        });
        role.name.clone().map(|role| RoleExplanation { role, matched, reason })
    };
    let Grants { role, read, update, delete } = effective.grants(collection, names);
    let roles = roles.iter().zip(failures).enumerate().filter_map(entry).collect();
    Explanation { role, roles, read, update, delete }
}
