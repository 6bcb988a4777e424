//! Direct writes: one statement says all that the roles ask, so no document is read first.

use super::HEAVIEST_CARRIED;
use crate::access::cases::{self, Case};
use crate::access::live;
use crate::budget::Weigh;
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::filter::{Filter, Test};
use crate::plan::Selection;
use crate::plan::emit::collation;
use crate::protocol::{Cardinality, DirectStatement, Doc, IndexHint, Returns};
use crate::query::hint::Hint;
use crate::query::restrict::Residual;
use crate::value::{Value, doc, list};
use crate::write::field_paths::refusals;
use crate::write::{Change, Write};

/// Which of the matched documents can be written without a check, with the condition that the roles put on them.
pub enum Direct {
    All(Filter),
    /// All, once the user's keys take the place of the relations in the condition.
    WithKeys(Filter),
    /// Those of the roles that need no check.
    Some(Filter),
}

impl Write<'_> {
    pub(super) fn direct(&self, selection: &Selection, residual: &Residual) -> Option<Direct> {
        let is_plain = residual.is_empty() && selection.window.sort.is_empty() && self.text_check.is_none();
        let needs_document = self.collection.has_verify || self.request.returns() != Returns::Nothing;
        if !is_plain || needs_document || !self.can_be_routed(selection) {
            return None;
        }
        let whole = cases::condition(&selection.cases);
        // A bulk write would repeat it in each statement. Its check reads by it once for all that name an `_id`.
        if self.is_isolated() && whole.weight() > HEAVIEST_CARRIED && self.by_id().is_some() {
            return None;
        }
        let is_one = !self.request.is_many();
        if self.is_delete() {
            let has_no_validator = |role: &Role| !role.has_delete_validator;
            let is_unchecked = !self.has_delete_validator()
                || cases::deletable(&self.roles, has_no_validator) == self.cases();
            return match whole.is_local() {
                _ if !is_unchecked => None,
                true => Some(Direct::All(whole)),
                false => (is_one && self.may_list_keys(selection)).then_some(Direct::WithKeys(whole)),
            };
        }
        if matches!(self.change, Change::Replace(_)) || self.uses_first_match() || self.collection.has_schema
        {
            return None;
        }
        let needs_no_check = |role: &Role| self.can_find(&role.permissions) && self.needs_no_check(role);
        let unchecked = cases::admitting(&self.roles, needs_no_check);
        if unchecked != self.cases() {
            // One document is all that is asked for, so any that may be written will do.
            let some = Filter::and([whole, cases::condition(&unchecked)]);
            (is_one && some != Filter::FALSE && some.is_local()).then_some(Direct::Some(some))
        } else if whole.is_local() {
            Some(Direct::All(whole))
        } else {
            self.may_list_keys(selection).then_some(Direct::WithKeys(whole))
        }
    }

    /// Whether a router takes the caller's filter as a statement. A checked one has all of its document's shard key.
    fn can_be_routed(&self, selection: &Selection) -> bool {
        if self.access.sharding.is_unsharded(&self.collection.name) || self.request.is_many() {
            return true;
        }
        let has_one =
            |field: &str| matches!(selection.common.required_values(field), Some([one]) if !one.is_run());
        let moves = self.shard_key.iter().any(|field| self.may_touch(field));
        // By `_id` alone it would go to every shard, and write a document on each.
        let is_named = match self.shard_key.is_empty() {
            true => has_one("_id"),
            false => self.shard_key.iter().all(|field| has_one(field)),
        };
        is_named && !moves
    }

    /// Whether the write may be one statement that lists the user's keys. For one document that costs less
    /// than a check. For many it gives up the transaction that a check would open.
    fn may_list_keys(&self, selection: &Selection) -> bool {
        let relations = live(&self.roles).flat_map(|bound| &bound.role.relations);
        let mut granting = relations.flat_map(|relation| self.collection.granting_roots(relation));
        let pays = match self.request.cardinality {
            // Without an `_id`, a lost reply could not say which document may have been written.
            Cardinality::One { .. } => {
                let is_named = self.request.in_transaction()
                    || self.access.sharding.cluster.is_some()
                    || self.by_id().is_some();
                is_named && self.request.keys.get().is_some()
            }
            Cardinality::Many { only: None, is_streamed: false } => {
                !self.collection.is_atomic && !self.request.in_transaction()
            }
            Cardinality::Many { .. } => false,
        };
        pays && !self.reads_itself(selection)
            && !granting.any(|root| self.paths.iter().any(|path| path[0] == root))
    }

    /// Whether the role may make the caller's update, as it is, to any of its documents.
    pub(in crate::write) fn needs_no_check(&self, role: &Role) -> bool {
        let (mask, named) = (&role.mask, &self.collection.named);
        let allows_any_result = match &role.after {
            Some(after) => *after == Filter::TRUE && role.relations.is_empty(),
            None => !self.rejudges_for(role) || !self.may_change_role,
        };
        let allows_paths = || refusals(&self.paths, &role.permissions).is_empty();
        let allows_change = || match &self.change {
            Change::Update(update) => {
                allows_paths()
                    && !update.changes().any(|operation| operation.reads_hidden(mask, named))
                    && update.hidden_reads(mask, named, None).is_empty()
                    && update.positions(mask).is_empty()
            }
            Change::Pipeline(pipeline) if !pipeline.acts_alike(mask) => false,
            Change::Pipeline(pipeline) if pipeline.named.is_some() => allows_paths(),
            Change::Pipeline(_) => role.permissions.allows_all(UPDATE),
            Change::Replace(_) | Change::Delete => false,
        };
        let judges_values =
            self.collection.has_schema || !self.references.is_empty() || !self.element_roots(role).is_empty();
        allows_any_result && role.update_validator.is_none() && !judges_values && allows_change()
    }

    pub(super) fn direct_statement(
        &self,
        selection: &Selection,
        by_role: Filter,
        hint: &Hint,
    ) -> DirectStatement {
        let tests_collation = !self.access.is_collated
            && (by_role.compares_text() || selection.cases.iter().any(Case::compares_text));
        let may_lose_matches = tests_collation && by_role.can_lose_matches();
        let requirement = tests_collation.then(collation::require_simple_to_write);
        // The caller's own conditions stay at the top level: a sharded cluster routes the write by them.
        let (indexed, others) = match selection.common.required_values("_id") {
            Some(_) if by_role != Filter::TRUE => (selection.common.clone(), Some(by_role.to_query())),
            None if by_role == Filter::FALSE && self.access.sharding.cluster.is_some() => {
                (selection.common.clone(), Some(Filter::field("_id", Test::Size(0.into())).to_query()))
            }
            _ => (Filter::and([selection.common.clone(), by_role]), None),
        };
        let filter = Doc(match others.into_iter().chain(requirement).collect::<Vec<_>>() {
            none if none.is_empty() => indexed.to_query(),
            others => doc! { "$and" => vec![indexed.to_query(), unindexed(others)] },
        });
        let hint = hint.to_send(true).map(IndexHint);
        let lists_keys = !cases::condition(&selection.cases).is_local();
        DirectStatement { filter, hint, tests_collation, may_lose_matches, lists_keys }
    }
}

/// Conditions for a statement that names its documents by `_id`. Under two negations they offer the server's
/// planner no other index, which it would spend time on and might even choose.
pub fn unindexed(conditions: Vec<Value>) -> Value {
    doc! { "$nor" => list![doc! { "$nor" => list![doc! { "$and" => conditions }] }] }
}
