//! Reads.

use super::Context;
use crate::access::lookups::Step;
use crate::config::Collection;
use crate::error::Result;
use crate::plan::emit::collation;
use crate::protocol::*;
use crate::query::search::prefilter;
use crate::query::{Options, PlannedRead, Reader, access_filter, joins};
use crate::value::Value;

impl<'a> Context<'a> {
    pub(super) fn ask_collation(&self, _: &NoRequest) -> Step<Documents> {
        Ok(collation::ask().into())
    }

    pub(super) fn variables(&self, request: &VariablesRequest) -> Step<Doc> {
        Ok(Doc(Value::Doc(joins::variables(&request.variables.0, "options.let")?)))
    }

    pub(super) fn pipeline(&'a self, request: &'a ReadRequest) -> Step<Documents> {
        Ok(self.planned(request)?.stages()?.into())
    }

    pub(super) fn explain_plan(&'a self, request: &'a ReadRequest) -> Step<String> {
        Ok(self.planned(request)?.tree())
    }

    pub(super) fn next_command(&'a self, request: &'a GuardedRead) -> Step<NextCommand> {
        let (collection, reader) = self.reader(&request.read)?;
        let (reader, query) = (reader.guarded(request), request.read.query.get());
        let planned = match request.gives {
            Gives::Documents => reader.pipeline(collection, query),
            Gives::Count => reader.count(collection, query),
            Gives::Estimate => reader.estimate(collection),
            Gives::Distinct => reader.distinct(collection, query, &request.field.0),
        };
        Ok(planned?.next_command()?)
    }

    pub(super) fn access_filter(&'a self, request: &'a AccessFilterRequest) -> Step<AccessFilter> {
        let (collection, mut access) = self.access(&request.user, request.is_collated)?;
        let action = request.action.0.as_str().unwrap_or_default();
        access_filter::access_filter(&mut access, collection, action, &mut self.lookups())
    }

    /// It plans the read first, so a refused one sends nothing.
    pub(super) fn prefilters(&'a self, request: &'a GuardedRead) -> Step<Doc> {
        let (collection, reader) = self.reader(&request.read)?;
        let searched =
            reader.guarded(request).pipeline(collection, request.read.query.get())?.searched_by_vector;
        let (_, mut access) = self.access(&request.read.user, false)?;
        Ok(Doc(prefilter::prefilters(&mut access, &searched, self.slots, &mut self.lookups())?))
    }

    pub(super) fn prefilter_fields(&self, request: &CollectionRequest) -> Step<Vec<String>> {
        Ok(prefilter::fields(self.policy.collection(&self.find_collection(request)?, "collection")?))
    }

    fn reader(&'a self, request: &'a ReadRequest) -> Result<(&'a Collection, Reader<'a>)> {
        let options = Options::parse(request.options.get())?;
        let (collection, access) = self.access(&request.user, options.is_collated)?;
        Ok((collection, Reader::new(access, options)))
    }

    fn planned(&'a self, request: &'a ReadRequest) -> Result<PlannedRead<'a>> {
        let (collection, reader) = self.reader(request)?;
        reader.pipeline(collection, request.query.get())
    }
}
