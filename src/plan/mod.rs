//! Turns a choice of documents into stages, in whichever shape costs least.
//!
//! - [`per_document`] starts from the collection, and asks about each document's relations in turn.
//! - [`from_target`] gathers the keys that the user holds, and fetches the documents by them.
//! - [`joined`] is for a `$lookup` whose `foreignField` is also the relations' `localField`.

pub mod collation;
mod drivers;
mod from_target;
mod joined;
mod key_sets;
mod keyed_rows;
pub mod keys;
mod masking;
mod per_document;
pub mod rows;
mod search;
mod slices;
pub mod window;

pub use joined::JOINED;

use crate::access::Access;
use crate::access::cases::{self, Case};
use crate::filter::{Filter, RelationId, Test};
use crate::value::{Value, is_short, list};
use masking::Views;
use std::collections::BTreeSet;
use window::Window;

/// Up to this many documents, a lookup for each costs less than gathering the user's keys.
const FEW: usize = 16;
/// The same, for a page that roles without relations can fill.
const SHORT_PAGE: u64 = 25;

/// The documents to choose. Nothing in it can fail on a stored document, a compound sort aside.
#[derive(Clone)]
pub struct Selection<'a> {
    pub collection: &'a str,
    /// Holds for every chosen document, whatever its case. It has no relations.
    pub common: Filter,
    pub cases: Vec<Case>,
    pub window: Window,
    pub output: Output,
}

#[derive(Clone, PartialEq)]
pub enum Output {
    /// Each document through the mask of its case.
    Documents,
    /// `{ n }`, or nothing for no documents. The window is empty.
    Count,
    /// `{ d }`, the stored document, with a flag for each of `relations`; and as `v`, if asked for, the
    /// masked one.
    Facts { relations: BTreeSet<RelationId>, with_view: bool },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Strategy {
    Auto,
    PerDocument,
    FromTarget,
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub access: &'a Access<'a>,
    pub strategy: Strategy,
    /// `$unionWith` is refused in a transaction, and inside a `$lookup` it may not name a sharded collection.
    pub may_union: bool,
}

impl Output {
    /// The relations whose flags it needs.
    fn relations(&self, views: &Views) -> BTreeSet<RelationId> {
        match self {
            Output::Facts { relations, .. } => relations | &views.relations(),
            _ => views.relations(),
        }
    }
}

impl<'a> Selection<'a> {
    pub fn new(collection: &'a str, common: Filter, cases: Vec<Case>) -> Self {
        Selection { collection, common, cases, window: Window::default(), output: Output::Documents }
    }

    pub fn condition(&self) -> Filter {
        let chosen = match cases::condition(&self.cases) {
            // Folded away, the search would leave later stages without its score.
            Filter::Const(false) if self.common.uses("$text") => {
                Filter::Field("_id".to_owned(), Test::In(list![]))
            }
            chosen => chosen,
        };
        Filter::and([self.common.clone(), chosen])
    }

    fn views(&self, is_collated: bool) -> Views {
        match self.output {
            Output::Documents | Output::Facts { with_view: true, .. } => Views::of(&self.cases, is_collated),
            _ => Views::of(&[Case::EVERYONE], is_collated),
        }
    }

    fn relations(&self) -> BTreeSet<RelationId> {
        &self.condition().relations() | &self.output.relations(&self.views(false))
    }

    fn is_small(&self) -> bool {
        let needs_no_keys = || self.cases.iter().all(|case| !case.admits() || case.relation.is_none());
        self.common.required_values("_id").is_some_and(|ids| is_short(ids, FEW))
            || (self.window.limit.is_some_and(|limit| limit.is_at_most(SHORT_PAGE))
                && (needs_no_keys() || self.cases.iter().any(Case::always_holds)))
    }
}

impl<'a> Planner<'a> {
    /// A planner whose stages can run anywhere: in a transaction, or inside a `$lookup`.
    pub fn nested(access: &'a Access<'a>) -> Self {
        Planner { access, strategy: Strategy::Auto, may_union: false }
    }

    /// Stages for a pipeline that they begin.
    pub fn select(&self, selection: &Selection) -> Vec<Value> {
        let by_document = match self.strategy {
            _ if selection.condition() == Filter::FALSE || selection.relations().is_empty() => true,
            // A key set would merge the keys that the collation takes to be equal.
            _ if self.access.is_collated => true,
            Strategy::Auto => selection.is_small(),
            forced => forced == Strategy::PerDocument,
        };
        if by_document { self.per_document(selection) } else { self.starting_from_targets(selection) }
    }

    /// Stages that work on whatever documents of the collection come in.
    pub fn per_document(&self, selection: &Selection) -> Vec<Value> {
        let views = selection.views(self.access.is_collated);
        let mut rows = self.probed(&selection.condition(), &selection.window);
        self.probe(&mut rows, &selection.output.relations(&views));
        rows.finish(&views, &selection.output)
    }
}
