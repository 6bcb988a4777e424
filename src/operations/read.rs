//! Reads.

use super::Context;
use crate::access::action::Action;
use crate::access::lookups::Step;
use crate::error::Result;
use crate::filter::Filter;
use crate::plan::emit::{self, collation, router};
use crate::plan::{Plan, outline};
use crate::protocol::*;
use crate::query::access_filter::reached_by;
use crate::query::search::prefilter;
use crate::query::{Options, Reader, joins};
use crate::value::Value;
use itertools::Itertools;

impl<'a> Context<'a> {
    pub(super) fn ask_collation(&self, _: &NoRequest) -> Step<Documents> {
        Ok(collation::ask().into())
    }

    pub(super) fn variables(&self, request: &VariablesRequest) -> Step<Doc> {
        Ok(Doc(Value::Doc(joins::variables(&request.variables.0, "options.let")?)))
    }

    pub(super) fn pipeline(&'a self, request: &'a ReadRequest) -> Step<Documents> {
        let (reader, plan) = self.read(request, None, Gives::Documents)?;
        let mut stages = emit::stages(&plan, &reader.access)?;
        // It cannot know its server, so it goes by the config.
        if !Options::parse(request.options.get())?.in_transaction {
            let is_sharded = |name: &str| Some(reader.access.sharding.may_be_sharded(name));
            stages.extend(router::keeping_lookups_on_shards(&stages, &is_sharded));
        }
        Ok(stages.into())
    }

    pub(super) fn explain_plan(&'a self, request: &'a ReadRequest) -> Step<String> {
        let (reader, plan) = self.read(request, None, Gives::Documents)?;
        Ok(outline::tree(&plan, &reader.access))
    }

    pub(super) fn next_command(&'a self, request: &'a GuardedRead) -> Step<NextCommand> {
        let (reader, plan) = self.read(&request.read, Some(request), request.gives)?;
        reader.next_command(&request.read.user.collection, plan, &mut self.lookups())
    }

    pub(super) fn access_filter(&'a self, request: &'a AccessFilterRequest) -> Step<AccessFilter> {
        let (collection, mut access) = self.access(&request.user, request.is_collated)?;
        let action = Action::parse(&request.action.0, "action")?;
        let resolved = reached_by(action, collection, &mut access, &mut self.lookups())?;
        Ok(AccessFilter {
            filter: Doc(resolved.to_enclosed_query()),
            compares_text: resolved.compares_text(),
        })
    }

    /// An object with a filter for each collection that has one. It plans the read first, so a refused one sends nothing.
    pub(super) fn prefilters(&'a self, request: &'a GuardedRead) -> Step<Doc> {
        let searched = self.read(&request.read, Some(request), Gives::Documents)?.0.searched_by_vector;
        // The index knows no collation.
        let (_, mut access) = self.access(&request.read.user, false)?;
        let mut lookups = self.lookups();
        let mut filters = Vec::new();
        for collection in searched.into_iter().unique_by(|collection| &collection.name) {
            let resolved = reached_by(Action::Read, collection, &mut access, &mut lookups)?;
            // The index has the fields of the policy as it was compiled, without the user's keys.
            let indexed = prefilter::fields(self.policy.collection(&collection.name, "collection")?);
            match prefilter::of(&resolved, &indexed, self.slots) {
                // No filter says "nothing" without naming a field of the index. The roles turn every document away.
                Filter::Const(_) => {}
                filter => filters.push((collection.name.clone(), filter.to_query())),
            }
        }
        Ok(Doc(Value::Doc(filters)))
    }

    pub(super) fn prefilter_fields(&self, request: &CollectionRequest) -> Step<Vec<String>> {
        Ok(prefilter::fields(self.policy.collection(&self.find_collection(request)?, "collection")?))
    }

    fn read(
        &'a self,
        request: &'a ReadRequest,
        guarded: Option<&'a GuardedRead>,
        gives: Gives,
    ) -> Result<(Reader<'a>, Plan)> {
        let options = Options::parse(request.options.get())?;
        let (collection, access) = self.access(&request.user, options.is_collated)?;
        let mut reader = Reader::new(access, options, guarded);
        let plan = reader.plan(collection, request.query.get(), gives)?;
        Ok((reader, plan))
    }
}
