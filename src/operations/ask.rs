//! Who has access, and to what.

use super::Context;
use crate::access::action::Action;
use crate::access::lookups::Step;
use crate::ask::{Question, audit, key_types};
use crate::protocol::*;

impl<'a> Context<'a> {
    fn question(&'a self, document: &'a NamedDocument) -> Step<Question<'a>> {
        let Context { policy, slots, .. } = *self;
        let collection = policy.collection(&document.collection, "collection")?;
        Ok(Question {
            policy,
            collection,
            document,
            sharding: self.sharding(),
            slots,
            lookups: self.lookups(),
        })
    }

    pub(super) fn who_can(&'a self, request: &'a WhoCanRequest) -> Step<Doc> {
        let action =
            request.action.get().map_or(Ok(Action::Read), |given| Action::parse(given, "options.action"))?;
        self.question(&request.document)?.who_can(action, &request.paths.0).map(Doc)
    }

    pub(super) fn audience(&'a self, request: &'a AudienceRequest) -> Step<Audience> {
        let mut question = self.question(&request.document)?;
        if self.input.answers.is_empty() {
            question.require_usable(request)?;
        }
        question.audience(&request.payloads)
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
