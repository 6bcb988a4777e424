//! What a call's preflights have told of the user's keys, and which relations are to be asked about next.

use super::Planner;
use crate::access::cases::{self, AddedMask, Case, pruned};
use crate::error::Result;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::selection::Selection;
use crate::value::{Kind, Value, list};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// A plan repeats a relation's list of keys each time that it names the relation, and must fit in a command.
pub const MOST_MENTIONS: usize = 50;

/// By the number of a relation: its list of keys, false if they are many, or null if it has not been asked about.
pub type KnownKeys<'a> = &'a [Value];

#[derive(PartialEq)]
enum Keys<'a> {
    Listed(&'a [Value]),
    Many,
    Unknown,
}

impl<'a> Planner<'a> {
    fn keys_under(&self, id: RelationId) -> Keys<'a> {
        match self.known_keys.get(id.0) {
            Some(Value::Array(keys)) => Keys::Listed(keys),
            Some(Value::Bool(_)) => Keys::Many,
            _ if self.known_keys.is_empty() => Keys::Unknown,
            _ if self.has_many(&self.hops(id)) => Keys::Many,
            _ => {
                let has_none = |hop| (self.keys_under(hop) == Keys::Listed(&[])).then_some(Filter::FALSE);
                match cases::condition(&self.access.relation(id).target_cases).with_relations(has_none) {
                    Filter::Const(false) => Keys::Listed(&[]),
                    _ => Keys::Unknown,
                }
            }
        }
    }

    /// The relations that decide which targets qualify.
    pub(super) fn hops(&self, id: RelationId) -> BTreeSet<RelationId> {
        cases::relations(&self.access.relation(id).target_cases)
    }

    pub fn has_many(&self, relations: &BTreeSet<RelationId>) -> bool {
        relations.iter().any(|id| self.keys_under(*id) == Keys::Many)
    }

    pub fn are_listed(&self, relations: &BTreeSet<RelationId>) -> bool {
        relations.iter().all(|id| matches!(self.keys_under(*id), Keys::Listed(_)))
    }

    /// Whether one pipeline can give up on its keys without first gathering all of those of a hop.
    pub fn is_bounded(&self, id: RelationId) -> bool {
        self.hop_before(id).map_or_else(|| self.hops(id).is_empty(), |(hop, _)| self.is_bounded(hop))
    }

    /// Those that one command can ask about now: each of `wanted` that is unknown, or the hops that must come before it.
    pub(super) fn next_to_ask(&self, wanted: &BTreeSet<RelationId>) -> BTreeSet<RelationId> {
        let mut asked = BTreeSet::new();
        for id in wanted.iter().filter(|id| self.keys_under(**id) == Keys::Unknown) {
            let takes_its_hops = self.access.is_collated || (self.is_bounded(*id) && !self.expects_no_keys);
            match takes_its_hops || self.are_listed(&self.hops(*id)) {
                true => asked.extend([*id]),
                false => asked.extend(self.next_to_ask(&self.hops(*id))),
            }
        }
        asked
    }

    /// The selection, with the list of keys in place of each relation that has one.
    pub fn with_known_keys<'s>(&self, selection: &Selection<'s>) -> Result<Selection<'s>> {
        let mut held = BTreeMap::new();
        for id in cases::relations(&selection.cases) {
            if let Keys::Listed(keys) = self.keys_under(id) {
                held.insert(id, self.access.has_one_of(id, keys.to_vec(), selection.collection)?);
            }
        }
        Ok(selection.with_relations(&held))
    }
}

impl Selection<'_> {
    /// How often a plan of it names a relation.
    pub fn mentions(&self) -> usize {
        let tests = self.masks().branches.into_iter().map(|(test, _)| test).chain([self.condition()]);
        tests.map(|test| test.leaves().iter().filter(|leaf| !leaf.is_local()).count()).sum()
    }

    /// With a filter in place of each relation that `held` has.
    pub(super) fn with_relations(&self, held: &BTreeMap<RelationId, Filter>) -> Self {
        let resolve = |filter: &Filter| filter.with_relations(|id| held.get(&id).cloned());
        // Cases share their added masks, and [`crate::plan::masks::Masks`] relies on that.
        let mut added_masks: BTreeMap<*const AddedMask, Rc<AddedMask>> = BTreeMap::new();
        let mut resolve_added = |added: &Rc<AddedMask>| {
            let resolved = || Rc::new((resolve(&added.0), added.1.clone()));
            added_masks.entry(Rc::as_ptr(added)).or_insert_with(resolved).clone()
        };
        let listed = |relation: Option<RelationId>| held.get(&relation?).cloned();
        let cases = self.cases.iter().map(|case| Case {
            role: case.role.clone(),
            when: Filter::and([resolve(&case.when), listed(case.relation).unwrap_or(Filter::TRUE)]),
            relation: case.relation.filter(|id| !held.contains_key(id)),
            then: resolve(&case.then),
            mask: case.mask.clone(),
            added_masks: case.added_masks.iter().map(&mut resolve_added).collect(),
        });
        let mut cases = pruned(cases);
        if cases.is_empty() {
            cases = pruned([Case { when: self.unfolded(Filter::FALSE), ..Case::EVERYONE }]);
        }
        let Selection { collection, common, window, output, .. } = self;
        Selection {
            collection,
            common: common.clone(),
            cases,
            window: window.clone(),
            output: output.clone(),
        }
    }

    /// An empty list of keys makes the whole filter false. But where the caller's part may be invalid, the server must
    /// still get it, to refuse it.
    pub(super) fn unfolded(&self, filter: Filter) -> Filter {
        let is_pattern = |value: &Value| value.is_kind(Kind::Regex) || value.is_kind(Kind::Syntax);
        let is_checked = |leaf: &Filter| match leaf {
            Filter::Field(_, Test::Compare(_, value) | Test::In(value)) => !value.contains(&is_pattern),
            _ => false,
        };
        match filter {
            Filter::Const(false) if !self.common.leaves().into_iter().all(is_checked) => {
                Filter::Field("_id".to_owned(), Test::In(list![]))
            }
            other => other,
        }
    }
}
