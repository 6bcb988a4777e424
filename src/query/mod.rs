//! A caller's query or stages: what they read, what is safe, and how they meet the user's view.

pub mod access_filter;
mod arguments;
pub mod find;
pub mod geo;
mod guarded;
pub mod hint;
pub mod joins;
pub mod projection;
pub mod reach;
pub mod restrict;
pub mod search;
mod stages;
pub mod text;

use crate::access::Access;
use crate::access::action::Action;
use crate::access::cases::{self, Case};
use crate::budget::Weigh;
use crate::config::Collection;
use crate::error::{Code, Result};
use crate::filter::Filter;
use crate::plan::choose::{is_collation_sensitive, keep_to_join};
use crate::plan::emit::elements::{distinct_values, one_for_each};
use crate::plan::emit::stage::{barrier_without_limit, replace_with};
use crate::plan::indexes::Listing;
use crate::plan::node::FetchBy;
use crate::plan::window::Window;
use crate::plan::{Node, Output, Plan, Planner, Selection, Strategy, outline, row};
use crate::protocol::{Gives, GuardedRead, TextCheck, WireText};
use crate::value::{Value, doc};
pub use arguments::Options;
use find::Read;
use geo::Near;
use guarded::{Ahead, JoinedKeys};
use hint::Hint;
use restrict::restrict;
use search::SearchStage;
pub use stages::for_events as stages_for_events;
use text::TextSearch;

/// Plans one read, and notes what else it takes to run it.
pub struct Reader<'a> {
    pub access: Access<'a>,
    options: Options<'a>,
    guarded: Option<&'a GuardedRead>,
    /// How many `$lookup` and `$unionWith` stages enclose the pipeline at hand.
    depth: usize,
    /// Some view so far is right only under the simple collation.
    needs_simple_collation: bool,
    ahead: Option<Ahead>,
    /// The plan's start rests on what a preflight has answered.
    has_answer: bool,
    joined_keys: Option<JoinedKeys>,
    /// The plan may be one that fails before its first row where it does not fit, and is then replaced.
    may_be_tentative: bool,
    is_tentative: bool,
    hint: Hint,
    text_check: Option<TextCheck>,
    /// The collection of each `$vectorSearch`.
    pub searched_by_vector: Vec<&'a Collection>,
}

/// Where the documents of a view come from.
enum Start<'s> {
    Collection,
    /// The whole collection, in a `$unionWith`.
    Union,
    Near(Near),
    /// In a `$lookup` by fields, the server joins what the search finds.
    Search(SearchStage<'s>),
    /// A `$lookup`, by its `localField` and `foreignField`.
    Join {
        local: &'s str,
        foreign: &'s str,
        /// All of its rows may be joined at once, by a [`Node::GatheredJoin`].
        may_gather: bool,
    },
}

impl<'a> Reader<'a> {
    pub fn new(access: Access<'a>, options: Options<'a>, guarded: Option<&'a GuardedRead>) -> Self {
        Reader {
            access,
            options,
            guarded,
            depth: 0,
            needs_simple_collation: false,
            ahead: None,
            has_answer: false,
            joined_keys: None,
            may_be_tentative: false,
            is_tentative: false,
            hint: Hint::Dropped,
            text_check: None,
            searched_by_vector: Vec::new(),
        }
    }

    /// `query` is absent, a find query, or an array of stages. A count gives the row `{ n }` or none, and a `distinct`
    /// the rows `{ _id: value }`.
    pub fn plan(&mut self, collection: &'a Collection, query: Option<&Value>, gives: Gives) -> Result<Plan> {
        let budget = self.access.payload.budget;
        self.may_be_tentative = self.allows_tentative(query);
        let mut plan = match (gives, query.and_then(Value::as_array)) {
            (Gives::Documents, Some(stages)) => {
                self.stages(collection, stages, "pipeline", Start::Collection)?
            }
            (Gives::Documents, None) => {
                let (read, projection) = find::parse(query, budget)?;
                let (stages, can_fail) =
                    (projection.stages(&collection.name, self.access.sharding), !projection.is_plain());
                self.find(collection, read)?.then(Node::Stages {
                    label: "projection".to_owned(),
                    stages,
                    can_fail,
                })
            }
            (Gives::Count, _) => {
                let (read, _) = find::parse(query, budget)?;
                geo::refuse_near(&read.filter, "filter")?;
                self.view(collection, read, Start::Collection, Some("n"))?
            }
            (Gives::Estimate, _) => {
                let sees_all = cases::condition(&self.readable(collection)?) == Filter::TRUE;
                self.ahead = (sees_all && !self.options.in_transaction).then_some(Ahead::Estimate);
                return self.plan(collection, None, Gives::Count);
            }
            (Gives::Distinct, _) => {
                let mut plan = self.find(collection, find::parse(query, budget)?.0)?;
                let field = self.guarded.map_or(&Value::Null, |request| &request.field.0);
                let field = arguments::field_name(field, "key")?;
                let is_plain = self.may_be_tentative
                    && !field.contains('.')
                    && cases::shown_by_all(&self.readable(collection)?).shows_path(field);
                if let Some(stored) = plan.only_filtering().filter(|_| is_plain) {
                    (plan, self.is_tentative) = (stored.then(own_stages("group", one_for_each(field))), true);
                }
                plan.then(own_stages("distinct", distinct_values(field)))
            }
        };
        plan.nodes.extend(self.needs_simple_collation.then_some(Node::RequireSimpleCollation));
        Ok(plan)
    }

    fn find(&mut self, collection: &'a Collection, mut read: Read) -> Result<Plan> {
        let start = Near::take_from(&mut read.filter)?.map_or(Start::Collection, Start::Near);
        self.view(collection, read, start, None)
    }

    fn readable(&mut self, collection: &'a Collection) -> Result<Vec<Case>> {
        self.visible(collection, Action::Read)
    }

    fn visible(&mut self, collection: &'a Collection, permitted: Action) -> Result<Vec<Case>> {
        if collection.is_open {
            return Ok(vec![Case::EVERYONE]);
        }
        let mut cases = permitted.visible(&self.access.roles(collection)?, collection);
        if permitted != Action::Read && self.guarded.is_some_and(|request| request.is_read_only) {
            cases.clear();
        }
        self.needs_simple_collation |= !self.options.is_collated && is_collation_sensitive(&cases);
        self.access.payload.budget.spend(cases.iter().map(|case| case.when.weight()).sum())?;
        Ok(cases)
    }

    /// Charged afterwards, so that any config that compiles can plan one view. Only a later view can be refused.
    fn record(&self, plan: &Plan) {
        self.access.payload.budget.record(outline::weight(plan, &self.access));
    }

    fn planner(&self) -> Planner<'_> {
        let may_union = !self.options.in_transaction && self.depth == 0;
        // The fast paths take up some of the nesting depth that the server allows.
        let may_adapt = self.depth <= 1;
        let known_keys = self.guarded.and_then(|request| request.keys.0.as_array()).unwrap_or_default();
        let expects_no_keys = self.guarded.is_some_and(|request| request.expects_no_keys);
        let strategy = self.options.strategy;
        Planner {
            strategy,
            may_union,
            may_adapt,
            known_keys,
            expects_no_keys,
            ..Planner::nested(&self.access)
        }
    }

    /// What `read` gives on the user's view, or its count as `count_as`. Any stage may follow.
    fn view(
        &mut self,
        collection: &'a Collection,
        mut read: Read,
        start: Start,
        count_as: Option<&str>,
    ) -> Result<Plan> {
        let permitted = if self.depth == 0 { self.options.permitted } else { Action::Read };
        let mut cases = self.visible(collection, permitted)?;
        if self.depth == 0 {
            self.consult_indexes(collection, &cases, &mut read)?;
        } else if let Some(role) = cases::role_that_hides(&cases).filter(|_| read.filter.uses("$text")) {
            let reason = format!("{role} hides fields there, and its text index may cover them");
            return Err(
                Code::UnsafeQuery.at("filter.$text", format!("$text is refused in a sub-pipeline: {reason}"))
            );
        }
        match &start {
            Start::Near(near) => cases = near.admit(cases)?,
            Start::Search(search) => {
                search.require_safe(&cases::shown_by_all(&cases))?;
                self.searched_by_vector.extend(search.is_by_vector().then_some(collection));
            }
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
        let mut plan = self.select(&selection, &start)?;
        self.record(&plan);
        let changes_nothing = plan.changes_nothing();
        if let Start::Search(search) = &start {
            let reader = search.metadata_reader().filter(|_| !changes_nothing);
            plan.nodes.splice(..0, reader.map(|reader| own_stages("ask for metadata", vec![reader])));
            plan.nodes.insert(0, self.search_stage(&collection.name, search)?);
        }
        if let Some(name) = count_as.filter(|_| counts_early) {
            let stages = vec![replace_with(doc! { name => row::read(row::COUNT) })];
            plan.push(Node::Stages { label: "name the count".to_owned(), stages, can_fail: false });
            return Ok(plan);
        }
        // A limit is a barrier already.
        if selection.window.limit.is_none() && !changes_nothing {
            plan.push(match start {
                // The server would ask a search index for as many documents as a barrier's `$limit` names.
                Start::Search(_) => own_stages("barrier", vec![barrier_without_limit()]),
                _ => Node::Barrier,
            });
        }
        plan.push(Node::Filter(residual.filter));
        plan.push(Node::Window(residual.window));
        if let Start::Near(near) = start {
            plan.push(own_stages("$geoNear outputs", near.closing_stages()));
        }
        plan.nodes.extend(count_as.map(|name| own_stages("$count", vec![doc! { "$count" => name }])));
        Ok(plan)
    }

    fn search_stage(&self, collection: &str, search: &SearchStage) -> Result<Node> {
        let mut stage = search.as_given();
        if let Some(WireText(prefilters)) = self.guarded.and_then(|request| request.prefilters.as_ref()) {
            prefilters.require_usable(Code::TooLarge, "options.prefilter")?;
            let condition = prefilters.get(collection);
            self.access.payload.budget.record(condition.map_or(0, Weigh::weight));
            stage = search.prefiltered(condition)?;
        }
        Ok(own_stages(&format!("{} {collection}", search.name), vec![stage]))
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
        if let Some(search) = TextSearch::of(&read.filter, collection, cases, listing)? {
            if let Some(refusal) = search.refusal_unchecked.filter(|_| self.guarded.is_none()) {
                return Err(refusal);
            }
            wants_listing |= search.check.is_none();
            (read.filter, self.text_check) = (search.filter, search.check);
        }
        if wants_listing {
            self.ahead = Some(Ahead::ListIndexes);
        }
        Ok(())
    }

    fn select(&mut self, selection: &Selection, start: &Start) -> Result<Plan> {
        if self.depth == 0 {
            self.joined_keys = Some(JoinedKeys::of(&self.planner(), selection));
        }
        let foreign = match start {
            Start::Join { foreign, .. } => Some(*foreign),
            Start::Collection if self.reads_variables(selection) => None,
            _ => return self.select_from(selection, start),
        };
        // The server runs this view once for each row.
        let Some(listed) = self.with_joined_keys(selection)? else {
            return self.select_from(selection, start);
        };
        let mut plan = self.select_from(&listed, start)?;
        keep_to_join(&mut plan, &selection.condition().split_local().0, foreign);
        Ok(plan)
    }

    /// Whether its filter reads a variable of an enclosing `$lookup`.
    fn reads_variables(&self, selection: &Selection) -> bool {
        self.depth > 0 && selection.common.opaques().any(|opaque| opaque.reads.variables)
    }

    fn select_from(&mut self, selection: &Selection, start: &Start) -> Result<Plan> {
        // A text search or a variable is the best way in, and must come first.
        let starts_here = selection.common.uses("$text") || self.reads_variables(selection);
        let guarded = self.guarded.filter(|_| self.depth == 0 && self.ahead.is_none() && !starts_here);
        if let (Start::Collection, Some(request)) = (start, guarded) {
            return self.select_guarded(selection, request);
        }
        let mut planner = self.planner();
        // Only `pipeline()` comes to this. A probe names the targets alone, and those may be unsharded.
        if self.options.in_transaction && self.access.sharding.may_be_sharded(selection.collection) {
            planner.strategy = Strategy::PerDocument;
        }
        Ok(match start {
            Start::Near(near) => planner.nearest(selection, near.settings.clone()),
            // Probes keep the search's order and each document's score, which a fetch by keys would lose.
            Start::Search(_) => planner.per_document(selection),
            &Start::Join { local, foreign, may_gather } => {
                let plan = match may_gather {
                    _ if starts_here => None,
                    true => planner.joined_by_many(selection, FetchBy::GatheredRows(foreign.into()), foreign),
                    false => planner.joined_by_key(selection, local, foreign),
                };
                plan.unwrap_or_else(|| planner.per_document(selection))
            }
            _ if starts_here => planner.scanning(selection),
            Start::Collection => planner.select(selection),
            Start::Union => Plan::of(Node::Branch {
                collection: selection.collection.to_owned(),
                plan: planner.select(selection),
                routing: planner.routing(selection),
            }),
        })
    }
}

fn own_stages(label: &str, stages: Vec<Value>) -> Node {
    Node::Stages { label: label.to_owned(), stages, can_fail: true }
}
