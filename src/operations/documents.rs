//! Operations on documents in hand: explanations, permissions and change events.

use super::{Context, spelled_out};
use crate::access::lookups::Step;
use crate::access::{can_read, cases};
use crate::advice::explain::Explainer;
use crate::advice::explain_query::hidden_paths;
use crate::changes;
use crate::protocol::*;
use crate::query::{find, reach};
use crate::value::slots::unreadable;
use crate::write::permitted;
use bson::RawDocument;

impl<'a> Context<'a> {
    /// The one row, with every object as an object.
    pub(super) fn spell_out(&self, _: &NoRequest) -> Step<Doc> {
        Ok(spelled_out(self.only_row()?))
    }

    fn explainer(&'a self, user: &'a User) -> Step<Explainer<'a>> {
        let (collection, access) = self.access(user, false)?;
        Ok(Explainer { collection, access, slots: self.slots, lookups: self.lookups() })
    }

    pub(super) fn explain_access(&'a self, request: &'a ExplainAccessRequest) -> Step<Explanation> {
        self.explainer(&request.user)?.explain(&request.id.0)
    }

    pub(super) fn explain_insert(&'a self, user: &'a User) -> Step<Explanation> {
        self.explainer(user)?.explain_new(self.only_row()?)
    }

    pub(super) fn explain_query(&'a self, request: &'a QueryRequest) -> Step<QueryExplanation> {
        let mut explainer = self.explainer(&request.user)?;
        let (read, _) = find::parse(request.query.get(), &self.budget)?;
        explainer.explain_query(&read)
    }

    pub(super) fn hidden_paths(&'a self, request: &'a QueryRequest) -> Step<Vec<String>> {
        let (collection, mut access) = self.access(&request.user, false)?;
        let (read, _) = find::parse(request.query.get(), &self.budget)?;
        Ok(hidden_paths(&cases::admitting(&access.roles(collection)?, can_read), &read))
    }

    /// The one row is `{ pipeline }`.
    pub(super) fn reached_collections(&self, _: &NoRequest) -> Step<Vec<String>> {
        let row = RawDocument::from_bytes(self.input.rows).map_err(unreadable)?;
        Ok(reach::collections(row)?.into_iter().collect())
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
