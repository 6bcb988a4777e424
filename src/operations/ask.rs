//! Who has access, and to what.

use super::Context;
use crate::access::action::Action;
use crate::access::lookups::Step;
use crate::ask::{audience, audit, key_types, who_can};
use crate::config::Collection;
use crate::error::Result;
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
            audience::require_usable(request, self.sharding())?;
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

    pub(super) fn role_grants(&self, request: &GrantsRequest) -> Step<Vec<(usize, Grants)>> {
        Ok(audit::role_grants(self.audited(request)?, request))
    }

    pub(super) fn permitted_paths(&self, request: &GrantsRequest) -> Step<PermittedPaths> {
        Ok(audit::permitted_paths(self.audited(request)?, request))
    }

    pub(super) fn key_pairs(&self, _: &NoRequest) -> Step<Vec<KeyPair>> {
        Ok(key_types::pairs(self.policy))
    }

    fn audited(&self, request: &GrantsRequest) -> Result<&Collection> {
        self.policy.collection(&request.collection, "collection")
    }
}
