//! Who has access, and to what.

use super::Context;
use crate::access::action::Action;
use crate::access::lookups::Step;
use crate::ask::{audience, audit, key_types, who_can};
use crate::protocol::*;

impl<'a> Context<'a> {
    pub(super) fn who_can(&'a self, request: &'a WhoCanRequest) -> Step<Doc> {
        let action =
            request.action.get().map_or(Ok(Action::Read), |given| Action::parse(given, "options.action"))?;
        let (named, paths) = (&request.document, &request.paths.0);
        who_can::filter(named, action, paths, self.sharding(), self.slots, &mut self.lookups()).map(Doc)
    }

    pub(super) fn audience(&'a self, request: &'a AudienceRequest) -> Step<Audience> {
        if self.input.answers.is_empty() {
            audience::require_usable(request, self.sharding(), self.slots)?;
        }
        audience::grants(request, self.sharding(), self.slots, &mut self.lookups())
    }

    pub(super) fn role_pipelines(&'a self, user: &'a User) -> Step<Vec<Option<Documents>>> {
        let (collection, mut access) = self.access(user, false)?;
        Ok(audit::role_pipelines(&mut access, collection)?)
    }

    pub(super) fn nested_paths(&self, request: &NestedPathsRequest) -> Step<Doc> {
        Ok(Doc(audit::nested_paths(&request.paths)))
    }

    pub(super) fn role_grants(&'a self, request: &GrantsRequest) -> Step<Vec<(usize, Grants)>> {
        Ok(audit::role_grants(self.keyed_collection(&request.collection, &request.keys)?, request))
    }

    pub(super) fn permitted_paths(&'a self, request: &GrantsRequest) -> Step<PermittedPaths> {
        let collection = self.keyed_collection(&request.collection, &request.keys)?;
        Ok(audit::permitted_paths(collection, &self.policy.symbols, request))
    }

    pub(super) fn key_pairs(&self, _: &NoRequest) -> Step<Vec<KeyPair>> {
        Ok(key_types::pairs(self.policy))
    }
}
