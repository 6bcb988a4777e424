//! A caller's query or stages: what they read, what is safe, and how they meet the user's view.

pub mod access_filter;
pub mod find;
pub mod geo;
mod guarded;
pub mod hint;
pub mod joins;
mod names;
mod positional;
pub mod projection;
pub mod restrict;
pub mod search;
mod stages;
pub mod text;

use crate::access::cases::{self, Case};
use crate::access::{Access, can_read};
use crate::budget::Weigh;
use crate::config::Collection;
use crate::error::{Code, Result, child, unknown};
use crate::filter::Filter;
use crate::plan::choose::is_collation_sensitive;
use crate::plan::indexes::Listing;
use crate::plan::window::Window;
use crate::plan::{Node, Output, Plan, Planner, Selection, Strategy, display, emit};
use crate::protocol::{GuardedRead, IndexHint, Lookup, NextCommand, Survey, TextCheck, WireText};
use crate::value::{EMPTY, Value, doc};
use find::Read;
use geo::Near;
use guarded::Ahead;
use hint::Hint;
use restrict::restrict;
use search::SearchStage;
pub use stages::for_events as stages_for_events;
use text::TextSearch;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub strategy: Strategy,
    pub in_transaction: bool,
    pub is_collated: bool,
    /// As `listIndexes` gives it.
    text_index: Option<&'a Value>,
}

impl<'a> Options<'a> {
    pub fn parse(options: Option<&'a Value>) -> Result<Self> {
        let options = options.unwrap_or(&EMPTY);
        options.require_properties(
            Code::InvalidQuery,
            "options",
            &["inTransaction", "strategy", "collated", "textIndex"],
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
        let text_index = options.get("textIndex");
        let is_index =
            |index: &Value| ["key", "weights"].iter().all(|p| index.get(p).and_then(Value::as_doc).is_some());
        if let Some(other) = text_index.filter(|index| !is_index(index)) {
            return Err(other.mismatch(
                Code::InvalidQuery,
                "options.textIndex",
                "a text index, as listIndexes gives it",
            ));
        }
        Ok(Options {
            strategy,
            in_transaction: flag("inTransaction")?,
            is_collated: flag("collated")?,
            text_index,
        })
    }
}

pub struct Reader<'a> {
    access: Access<'a>,
    options: Options<'a>,
    /// How many `$lookup` and `$unionWith` stages enclose the pipeline at hand.
    depth: usize,
    /// Some view so far is right only under the simple collation.
    needs_simple_collation: bool,
    guarded: Option<&'a GuardedRead>,
    ahead: Option<Ahead>,
    hint: Hint,
    text_check: Option<TextCheck>,
    /// The collections that a `$vectorSearch` reads.
    searched_by_vector: Vec<&'a Collection>,
}

/// Where the documents of a view come from.
enum Start<'s> {
    Collection,
    /// The whole collection too, in a `$unionWith`.
    Union,
    Near(Near),
    /// In a `$lookup` by fields, the server joins what the search finds.
    Search(SearchStage<'s>),
    /// A `$lookup`, by its `localField` and `foreignField`.
    Join(&'s str, &'s str),
}

struct View {
    plan: Plan,
    /// The plan does the join itself, from [`crate::plan::row::JOINED_VARIABLE`].
    makes_join: bool,
}

/// The plan of a whole read.
pub struct PlannedRead<'a> {
    access: Access<'a>,
    plan: Plan,
    ahead: Option<Ahead>,
    /// The last one that was sent.
    survey: Option<Survey>,
    hint: Hint,
    text_check: Option<TextCheck>,
    pub searched_by_vector: Vec<&'a Collection>,
}

impl PlannedRead<'_> {
    pub fn next_command(&self) -> Result<NextCommand> {
        Ok(match &self.ahead {
            Some(Ahead::ListIndexes) => NextCommand::ListIndexes,
            Some(Ahead::Estimate) => NextCommand::Estimate,
            Some(Ahead::Survey(survey, planned, attempt)) => {
                // A hint cannot reach the sub-pipeline in which an attempt fetches.
                let attempt = attempt.as_ref().filter(|_| self.hint == Hint::Dropped);
                if let Some(plan) = attempt.and_then(|attempt| attempt.around(&self.plan)) {
                    return Ok(NextCommand::Attempt {
                        survey: *survey,
                        pipeline: emit::stages(&plan, &self.access)?.into(),
                    });
                }
                let pipeline = emit::stages(&planned.plan, &self.access)?.into();
                let lookup = Lookup { collection: planned.collection.clone(), pipeline };
                NextCommand::Survey { survey: *survey, lookup, is_on_target: planned.is_on_target }
            }
            None if self.survey.is_some() && self.plan.gives_nothing() && self.hint != Hint::Unknown => {
                NextCommand::Nothing
            }
            None => NextCommand::Pipeline {
                pipeline: emit::stages(&self.plan.finished(), &self.access)?.into(),
                hint: self
                    .hint
                    .to_send(self.plan.scans() && self.survey != Some(Survey::Candidates))
                    .map(IndexHint),
                text_check: self.text_check.clone(),
            },
        })
    }

    pub fn stages(&self) -> Result<Vec<Value>> {
        emit::stages(&self.plan, &self.access)
    }

    pub fn tree(&self) -> String {
        display::tree(&self.plan, &self.access)
    }
}

impl<'a> Reader<'a> {
    pub fn new(access: Access<'a>, options: Options<'a>) -> Self {
        let (hint, text_check) = (Hint::Dropped, None);
        Reader {
            access,
            options,
            depth: 0,
            needs_simple_collation: false,
            guarded: None,
            ahead: None,
            hint,
            text_check,
            searched_by_vector: Vec::new(),
        }
    }

    pub fn guarded(self, request: &'a GuardedRead) -> Self {
        Reader { guarded: Some(request), ..self }
    }

    /// `query` is absent, a find query, or an array of stages.
    pub fn pipeline(mut self, collection: &'a Collection, query: Option<&Value>) -> Result<PlannedRead<'a>> {
        let plan = match query.and_then(Value::as_array) {
            Some(stages) => self.stages(collection, stages, "pipeline", Start::Collection)?.plan,
            None => {
                let (read, projection) = find::parse(query, self.access.payload.budget)?;
                let stages = projection.stages(&collection.name);
                let last = if projection.is_plain() {
                    Node::Project(stages)
                } else {
                    own_stages("projection", stages)
                };
                self.find(collection, read)?.then(last)
            }
        };
        Ok(self.finish(plan))
    }

    /// The row `{ n }`, or none, for the driver's `countDocuments`.
    pub fn count(mut self, collection: &'a Collection, query: Option<&Value>) -> Result<PlannedRead<'a>> {
        let (read, _) = find::parse(query, self.access.payload.budget)?;
        geo::refuse_near(&read.filter, "filter")?;
        let plan = self.view(collection, read, Start::Collection, Some("n"))?.plan;
        Ok(self.finish(plan))
    }

    /// For the driver's `estimatedDocumentCount`.
    pub fn estimate(mut self, collection: &'a Collection) -> Result<PlannedRead<'a>> {
        let sees_all = cases::condition(&self.readable(collection)?) == Filter::TRUE;
        self.ahead = (sees_all && !self.options.in_transaction).then_some(Ahead::Estimate);
        self.count(collection, None)
    }

    /// The rows `{ _id: value }` for the driver's `distinct`.
    pub fn distinct(
        mut self,
        collection: &'a Collection,
        query: Option<&Value>,
        key: &Value,
    ) -> Result<PlannedRead<'a>> {
        let (read, _) = find::parse(query, self.access.payload.budget)?;
        let plan = self
            .find(collection, read)?
            .then(own_stages("distinct", emit::elements::distinct_values(names::field_name(key, "key")?)));
        Ok(self.finish(plan))
    }

    fn finish(self, mut plan: Plan) -> PlannedRead<'a> {
        if self.needs_simple_collation {
            plan.push(Node::RequireSimpleCollation);
        }
        let Reader { access, ahead, hint, text_check, searched_by_vector, .. } = self;
        PlannedRead {
            access,
            plan,
            ahead,
            survey: self.guarded.and_then(|request| request.survey),
            hint,
            text_check,
            searched_by_vector,
        }
    }

    fn find(&mut self, collection: &'a Collection, mut read: Read) -> Result<Plan> {
        let start = Near::take_from(&mut read.filter)?.map_or(Start::Collection, Start::Near);
        Ok(self.view(collection, read, start, None)?.plan)
    }

    fn readable(&mut self, collection: &'a Collection) -> Result<Vec<Case>> {
        let cases = cases::admitting(&self.access.roles(collection)?, can_read);
        self.needs_simple_collation |= !self.options.is_collated && is_collation_sensitive(&cases);
        self.access.payload.budget.spend(cases.iter().map(|case| case.when.weight()).sum())?;
        Ok(cases)
    }

    /// Any config that compiles can plan one view, however large. It is the next one that is refused.
    fn record(&self, plan: &Plan) {
        self.access.payload.budget.record(plan.weight());
    }

    fn planner(&self) -> Planner<'_> {
        let may_union = !self.options.in_transaction && self.depth == 0;
        // Its steps take up some of the depth that the server allows.
        let may_adapt = self.depth <= 1;
        Planner { strategy: self.options.strategy, may_union, may_adapt, ..Planner::nested(&self.access) }
    }

    /// What `read` gives on the user's view, or its count as `count_as`. Any stage may follow.
    fn view(
        &mut self,
        collection: &'a Collection,
        mut read: Read,
        start: Start,
        count_as: Option<&str>,
    ) -> Result<View> {
        let mut cases = self.readable(collection)?;
        if self.depth == 0 {
            self.consult_indexes(collection, &cases, &mut read)?;
        } else if read.filter.uses("$text") && !cases::shown_by_all(&cases).shows_everything() {
            let role = cases::role_that(&cases, |mask| !mask.shows_everything());
            let reason = format!("{role} hides fields there, and its text index may cover them");
            return Err(
                Code::UnsafeQuery.at("filter.$text", format!("$text is refused in a sub-pipeline: {reason}"))
            );
        }
        match &start {
            Start::Near(near) => cases = near.admit(cases)?,
            Start::Search(search) => self.admit_search(collection, &cases, search)?,
            _ => {}
        }
        let (mut selection, residual) = restrict(&self.access, &collection.name, cases, read)?;
        let counts_early = count_as.is_some()
            && residual.is_empty()
            && selection.window.without_sort() == Window::default()
            && !matches!(start, Start::Near(_));
        if counts_early {
            (selection.output, selection.window) = (Output::Count, Window::default());
        }
        let mut view = self.select(&selection, &start)?;
        let plan = &mut view.plan;
        self.record(plan);
        if let Some(name) = count_as.filter(|_| counts_early) {
            plan.push(Node::NameCount(name.to_owned()));
            return Ok(view);
        }
        // A limit is a barrier already.
        if selection.window.limit.is_none() && !plan.changes_nothing() && !plan.only_searches() {
            plan.push(if matches!(start, Start::Search(_)) { Node::SearchBarrier } else { Node::Barrier });
        }
        plan.push(Node::Filter(residual.filter));
        plan.push(Node::Window(residual.window));
        if let Start::Near(near) = start {
            plan.push(own_stages("$geoNear outputs", near.closing_stages()));
        }
        plan.push(own_stages("$count", count_as.map(|name| doc! { "$count" => name }).into_iter().collect()));
        Ok(view)
    }

    fn admit_search(
        &mut self,
        collection: &'a Collection,
        cases: &[Case],
        search: &SearchStage,
    ) -> Result<()> {
        search.require_safe(&cases::shown_by_all(cases))?;
        if search.is_by_vector() && !self.searched_by_vector.iter().any(|known| known.name == collection.name)
        {
            self.searched_by_vector.push(collection);
        }
        Ok(())
    }

    fn search_stage(&self, collection: &str, search: &SearchStage) -> Result<Value> {
        let Some(WireText(prefilters)) = self.guarded.and_then(|request| request.prefilters.as_ref()) else {
            return Ok(search.as_given());
        };
        prefilters.require_usable(Code::TooLarge, "options.prefilter")?;
        let condition = prefilters.get(collection);
        self.access.payload.budget.record(condition.map_or(0, Weigh::weight));
        search.prefiltered(condition)
    }

    /// Judges what depends on the indexes of the collection that the read runs on: its hint, and a search for text.
    fn consult_indexes(&mut self, collection: &Collection, cases: &[Case], read: &mut Read) -> Result<()> {
        let listing = match (self.guarded, self.options.text_index) {
            (Some(request), _) => Listing::new(&request.indexes.0, request.has_fresh_indexes),
            (None, Some(index)) => Listing::Fresh(std::slice::from_ref(index)),
            (None, None) => Listing::Unavailable,
        };
        if let Some(hint) = self.guarded.and_then(|request| request.hint.get()) {
            self.hint = Hint::judge(Some(hint), listing, &cases::shown_by_all(cases));
        }
        let mut wants_listing = self.hint == Hint::Undecided && !self.options.in_transaction;
        if let Some(TextSearch { filter, check, refusal_unchecked }) =
            TextSearch::of(&read.filter, collection, cases, listing)?
        {
            if let Some(refusal) = refusal_unchecked.filter(|_| self.guarded.is_none()) {
                return Err(refusal);
            }
            wants_listing |= check.is_none();
            (read.filter, self.text_check) = (filter, check);
        }
        if wants_listing {
            self.ahead = Some(Ahead::ListIndexes);
        }
        Ok(())
    }

    fn select(&mut self, selection: &Selection, start: &Start) -> Result<View> {
        let planner = self.planner();
        // A text search or a variable of an enclosing `$lookup` is the best way in, and must come first.
        let starts_here = selection.common.uses("$text")
            || (self.depth > 0 && selection.common.opaques().any(|opaque| opaque.reads.variables));
        let plan = match start {
            Start::Near(near) => planner.nearest(selection, near.settings()),
            Start::Search(search) => {
                let mut plan = planner.searching(selection, self.search_stage(selection.collection, search)?);
                if let Some(reader) = search.metadata_reader().filter(|_| !plan.only_searches()) {
                    plan.nodes.insert(1, own_stages("ask for metadata", vec![reader]));
                }
                plan
            }
            Start::Join(local, foreign) => {
                match (!starts_here).then(|| planner.joined_by_key(selection, local, foreign)).flatten() {
                    Some(plan) => return Ok(View { plan, makes_join: true }),
                    None => planner.per_document(selection),
                }
            }
            _ if starts_here => planner.scanning(selection),
            Start::Collection => match self.guarded.filter(|_| self.depth == 0 && self.ahead.is_none()) {
                Some(request) => {
                    let (plan, ahead) = guarded::select(planner, selection, request)?;
                    self.ahead = ahead;
                    plan
                }
                None => planner.select(selection),
            },
            Start::Union => Plan::of(Node::Branch {
                collection: selection.collection.to_owned(),
                plan: planner.select(selection),
            }),
        };
        Ok(View { plan, makes_join: false })
    }
}

fn own_stages(label: &str, stages: Vec<Value>) -> Node {
    Node::Stages { label: label.to_owned(), stages }
}
