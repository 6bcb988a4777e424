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
use itertools::Itertools;

pub struct Explainer<'a> {
    pub collection: &'a Collection,
    pub access: Access<'a>,
    pub slots: Slots<'a>,
    pub lookups: Lookups<'a>,
}

impl<'a> Explainer<'a> {
    pub fn explain(&mut self, id: &Value) -> Step<Explanation> {
        id.require_usable(Code::InvalidQuery, "_id")?;
        let (name, roles) = (&self.collection.name, self.access.roles(self.collection)?);
        let named = Filter::field("_id", Test::Compare(Comparator::Eq, id.clone()));
        // Another shard can have a stranger's document with this `_id`, so a visible one is looked for first.
        let may_be_sharded = !self.access.sharding.is_unsharded(name);
        let visible = may_be_sharded.then(|| cases::condition(&cases::admitting(&roles, can_read)));
        for when in visible.into_iter().chain([Filter::TRUE]).filter(|when| *when != Filter::FALSE) {
            if let Some(joined) = self.find_joined(name, named.clone(), when, &roles)? {
                let failures = roles.iter().map(|bound| self.failure(bound, &joined)).try_collect()?;
                let names: Vec<&str> = joined.document.keys().map(String::as_str).collect();
                return Ok(explanation(self.collection, &roles, failures, &names));
            }
        }
        let given = bson::doc! { "the given _id": self.slots.resolve(id)? };
        let note = self.note_on_keys(name, &[("the given _id", "_id")], &given)?;
        let reason = format!("no document has this _id{}", note.unwrap_or_default());
        Ok(explanation(self.collection, &roles, vec![Some(reason); roles.len()], &[]))
    }

    /// The row is `{ d, fields }`: the root fields of a new document that decide access, and the names of all that it has.
    pub fn explain_new(&mut self, mut row: Document) -> Step<Explanation> {
        let roles = self.access.roles(self.collection)?;
        let judge = Judge::at_server_time(&mut self.access, self.collection, self.slots, &mut self.lookups)?;
        let fields = row.remove("fields");
        let names: Vec<&str> =
            fields.iter().filter_map(Bson::as_array).flatten().filter_map(Bson::as_str).collect();
        let mut new = [Joined::from_row(row, &[])?];
        let relations = |_, _: &Joined| roles.iter().flat_map(BoundRole::looked_up).collect();
        judge.look_up(&mut new, relations, &mut self.lookups)?;
        self.slots.now = judge.slots.now;
        let failures = roles.iter().map(|bound| self.failure(bound, &new[0])).try_collect()?;
        let id = (!names.contains(&"_id")).then_some("_id");
        Ok(explanation(self.collection, &roles, failures, &id.into_iter().chain(names).collect_vec()))
    }

    /// One stored document that passes `filter`.
    pub(super) fn find(&mut self, collection: &str, filter: Filter) -> Step<Option<Document>> {
        Ok(self.find_joined(collection, filter, Filter::TRUE, &[])?.map(|joined| joined.document))
    }

    /// The same, with the relations of `roles` looked up. It must also pass `when`, which can have relations.
    pub(super) fn find_joined(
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
    let matched: Vec<usize> = failures.iter().positions(Option::is_none).collect();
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
