//! Operations on documents in hand: explanations, permissions and change events.

use super::{Context, spelled_out};
use crate::access::lookups::Step;
use crate::advice::explain::Explainer;
use crate::changes;
use crate::protocol::*;
use crate::write::permitted;

impl<'a> Context<'a> {
    /// The one row, with every object as an object.
    pub(super) fn spell_out(&self, _: &NoRequest) -> Step<Doc> {
        Ok(spelled_out(self.only_row()?))
    }

    pub(super) fn explain_access(&'a self, request: &'a ExplainAccessRequest) -> Step<Explanation> {
        let (collection, access) = self.access(&request.user, false)?;
        Explainer { access, slots: self.slots, lookups: self.lookups() }.explain(collection, &request.id.0)
    }

    pub(super) fn explain_insert(&'a self, user: &'a User) -> Step<Explanation> {
        let (collection, access) = self.access(user, false)?;
        Explainer { access, slots: self.slots, lookups: self.lookups() }
            .explain_new(collection, self.only_row()?)
    }

    pub(super) fn permissions(&'a self, request: &'a PermissionsRequest) -> Step<Vec<Option<Permitted>>> {
        let (collection, access) = self.access(&request.user, false)?;
        permitted::for_each(access, collection, &request.ids.0, self.slots, &mut self.lookups())
    }

    pub(super) fn plan_watch(&'a self, request: &'a WatchRequest) -> Step<WatchPlan> {
        let (collection, access) = self.access(&request.user, false)?;
        Ok(changes::plan(access, collection, &request.stages.0)?)
    }

    pub(super) fn judge_changes(&'a self, request: &'a ChangesRequest) -> Step<JudgedChanges> {
        let (collection, access) = self.access(&request.user, false)?;
        changes::judge(access, collection, request, self.input.rows, self.slots, &mut self.lookups())
    }
}
