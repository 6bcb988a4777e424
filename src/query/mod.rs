//! A caller's query or stages: what they read, what is safe, and how they meet the user's view.

pub mod access_filter;
pub mod find;
pub mod geo;
pub mod joins;
mod names;
pub mod projection;
pub mod restrict;
mod stages;

use crate::access::cases::{self, Case};
use crate::access::{Access, can_read};
use crate::budget::Weigh;
use crate::config::Collection;
use crate::error::{Code, Result, child, unknown};
use crate::filter::Filter;
use crate::plan::rows::{barrier, enclosed};
use crate::plan::window::Window;
use crate::plan::{Output, Planner, Selection, Strategy, collation};
use crate::value::{EMPTY, Value, doc};
use geo::Near;
use restrict::restrict;

/// The part of a query that can reach the indexes.
#[derive(Clone)]
pub struct Read {
    pub filter: Filter,
    pub window: Window,
}

#[derive(Clone, Copy)]
pub struct Options {
    pub strategy: Strategy,
    pub in_transaction: bool,
    pub is_collated: bool,
}

impl Options {
    pub fn parse(options: Option<&Value>) -> Result<Options> {
        let options = options.unwrap_or(&EMPTY);
        options.require_properties(
            Code::InvalidQuery,
            "options",
            &["inTransaction", "strategy", "collated"],
        )?;
        let strategy = match options.get("strategy").map_or(Some("auto"), Value::as_str).unwrap_or_default() {
            "auto" => Strategy::Auto,
            "perDocument" => Strategy::PerDocument,
            "fromTarget" => Strategy::FromTarget,
            other => {
                let problem = unknown("strategy", other, ["auto", "perDocument", "fromTarget"]);
                return Err(Code::InvalidQuery.at("options.strategy", problem));
            }
        };
        let flag = |name| match options.get(name) {
            None | Some(Value::Bool(_)) => Ok(options.is_true(name)),
            Some(other) => Err(other.mismatch(Code::InvalidQuery, &child("options", name), "true or false")),
        };
        Ok(Options { strategy, in_transaction: flag("inTransaction")?, is_collated: flag("collated")? })
    }
}

pub struct Reader<'a> {
    access: Access<'a>,
    options: Options,
    /// How many `$lookup` and `$unionWith` stages enclose the pipeline at hand.
    depth: usize,
    /// Some view so far is right only under the simple collation.
    needs_simple_collation: bool,
}

/// Where the documents of a view come from.
enum Source<'s> {
    Collection,
    /// The whole collection too, in a `$unionWith`.
    Union,
    Near(Near),
    /// A `$lookup`, by its `localField` and `foreignField`.
    Join(&'s str, &'s str),
}

struct View {
    stages: Vec<Value>,
    /// The stages do the join themselves. See [`crate::plan::JOINED`].
    makes_join: bool,
}

impl<'a> Reader<'a> {
    pub fn new(mut access: Access<'a>, options: Options) -> Self {
        access.is_collated = options.is_collated;
        Reader { access, options, depth: 0, needs_simple_collation: false }
    }

    /// `query` is absent, a find query, or an array of stages.
    pub fn pipeline(mut self, collection: &'a Collection, query: Option<&Value>) -> Result<Vec<Value>> {
        let stages = match query.and_then(Value::as_array) {
            Some(stages) => self.stages(collection, stages, "pipeline", Source::Collection)?.stages,
            None => {
                let (read, projection) = find::parse(query, self.access.payload.budget)?;
                [self.find(collection, read)?, projection.stages(&collection.name)].concat()
            }
        };
        Ok(self.finish(stages))
    }

    /// The row `{ n }`, or none, for the driver's `countDocuments`.
    pub fn count(mut self, collection: &'a Collection, query: Option<&Value>) -> Result<Vec<Value>> {
        let (read, _) = find::parse(query, self.access.payload.budget)?;
        geo::refuse_near(&read.filter, "filter")?;
        let stages = self.view(collection, read, Source::Collection, Some("n"))?.stages;
        Ok(self.finish(stages))
    }

    /// The rows `{ _id: value }` for the driver's `distinct`.
    pub fn distinct(
        mut self,
        collection: &'a Collection,
        query: Option<&Value>,
        key: &Value,
    ) -> Result<Vec<Value>> {
        let (read, _) = find::parse(query, self.access.payload.budget)?;
        let stages = [self.find(collection, read)?, find::distinct_values(key)?].concat();
        Ok(self.finish(stages))
    }

    fn finish(self, mut stages: Vec<Value>) -> Vec<Value> {
        stages.extend(self.needs_simple_collation.then(collation::require_simple));
        stages
    }

    fn find(&mut self, collection: &'a Collection, mut read: Read) -> Result<Vec<Value>> {
        let source = Near::take_from(&mut read.filter)?.map_or(Source::Collection, Source::Near);
        Ok(self.view(collection, read, source, None)?.stages)
    }

    fn readable(&mut self, collection: &'a Collection) -> Result<Vec<Case>> {
        let cases = cases::admitting(&self.access.roles(collection)?, can_read);
        self.needs_simple_collation |= !self.options.is_collated && collation::is_sensitive(&cases);
        self.access.payload.budget.spend(cases.iter().map(|case| case.when.weight()).sum())?;
        Ok(cases)
    }

    /// Any config that compiles can plan one view, however large. It is the next one that is refused.
    fn record(&self, stages: &[Value]) {
        self.access.payload.budget.record(stages.weight());
    }

    fn planner(&self) -> Planner<'_> {
        let may_union = !self.options.in_transaction && self.depth == 0;
        Planner { access: &self.access, strategy: self.options.strategy, may_union }
    }

    /// What `read` gives on the user's view, or its count as `count_as`. Any stage may follow.
    fn view(
        &mut self,
        collection: &'a Collection,
        read: Read,
        source: Source,
        count_as: Option<&str>,
    ) -> Result<View> {
        let mut cases = self.readable(collection)?;
        if let Source::Near(near) = &source {
            cases = near.admit(cases)?;
        }
        let (mut selection, residual) = restrict(&self.access, &collection.name, cases, read)?;
        let counts_early = count_as.is_some()
            && residual.is_empty()
            && selection.window.without_sort() == Window::default()
            && !matches!(source, Source::Near(_));
        if counts_early {
            (selection.output, selection.window) = (Output::Count, Window::default());
        }
        let mut view = self.select(&selection, &source);
        self.record(&view.stages);
        if let Some(name) = count_as.filter(|_| counts_early) {
            view.stages.push(doc! { "$replaceWith" => doc! { name => "$n" } });
            return Ok(view);
        }
        if selection.window.limit.is_none() && !view.stages.is_empty() {
            view.stages.push(barrier());
        }
        view.stages.extend(residual.stages(""));
        if let Source::Near(near) = source {
            view.stages.extend(near.closing_stages());
        }
        view.stages.extend(count_as.map(|name| doc! { "$count" => name }));
        Ok(view)
    }

    fn select(&self, selection: &Selection, source: &Source) -> View {
        let planner = self.planner();
        // A text search or a variable of an enclosing `$lookup` is the best way in, and must come first.
        let starts_here = selection.common.uses("$text")
            || (self.depth > 0 && selection.common.opaques().any(|opaque| opaque.reads.variables));
        let plain = |stages| View { stages, makes_join: false };
        match source {
            Source::Near(near) => plain(near.leading(planner.per_document(selection))),
            _ if starts_here => plain(planner.per_document(selection)),
            Source::Collection => plain(planner.select(selection)),
            Source::Union => plain(enclosed(selection.collection, planner.select(selection))),
            Source::Join(local, foreign) => match planner.joined_by_key(selection, local, foreign) {
                Some(stages) => View { stages, makes_join: true },
                None => plain(planner.per_document(selection)),
            },
        }
    }
}
