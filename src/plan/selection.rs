//! The documents that a plan is to give.

use super::masks::Masks;
use super::window::Window;
use crate::access::cases::{self, Case};
use crate::filter::{Filter, RelationId, Test};
use crate::value::list;
use std::collections::BTreeSet;

/// Nothing in it can fail on a stored document, a compound sort aside.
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
    /// Their number, or nothing for none. The window is empty.
    Count,
    /// Each stored document with a mark for each of `relations`, and if asked for, its masked copy.
    CheckRows { relations: BTreeSet<RelationId>, with_view: bool },
}

impl Output {
    /// The relations whose marks it needs.
    pub(super) fn relations(&self, masks: &Masks) -> BTreeSet<RelationId> {
        match self {
            Output::CheckRows { relations, .. } => relations | &masks.relations(),
            _ => masks.relations(),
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

    pub(super) fn masks(&self) -> Masks {
        match self.output {
            Output::Documents | Output::CheckRows { with_view: true, .. } => Masks::of(&self.cases),
            _ => Masks::of(&[Case::EVERYONE]),
        }
    }

    /// All that a plan must decide, to choose the documents and to give its output.
    pub fn relations(&self) -> BTreeSet<RelationId> {
        &self.condition().relations() | &self.output.relations(&self.masks())
    }

    /// Whether it is safe to miss that the relation holds, because the user then only sees less. A plan that
    /// takes keys from the documents reads them before it fetches the documents, so a concurrent write can
    /// make it miss one.
    pub(super) fn can_overlook(&self, id: RelationId) -> bool {
        let shows_most = |index: usize| {
            let case = &self.cases[index];
            case.then == Filter::TRUE
                && (!case.added_masks.is_empty()
                    || cases::masks(&self.cases[index..]).all(|mask| case.mask.covers(mask)))
        };
        let decides = |case: &Case| case.relation == Some(id) || case.when.relations().contains(&id);
        !matches!(self.output, Output::CheckRows { .. })
            && self.cases.iter().all(|case| !case.then.relations().contains(&id) && !case.negates(id))
            && (0..self.cases.len()).filter(|index| decides(&self.cases[*index])).all(shows_most)
    }
}
