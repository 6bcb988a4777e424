//! Chooses the plan that costs least. Each file below makes one family of shapes.

mod adaptive;
mod from_target;
mod joins;
mod keys;
pub mod known_keys;
mod per_document;
pub mod preflight;

use super::indexes::Indexes;
use super::masks::{Masks, compares_names};
use super::node::{Node, Plan};
use super::selection::{Output, Selection};
use crate::access::Access;
use crate::access::cases::Case;
use crate::config::Relation;
use crate::config::thresholds::Thresholds;
use crate::filter::{Filter, RelationId};
use crate::value::is_short;
pub use joins::keep_to_join;
use known_keys::KnownKeys;

/// Up to this many documents, a probe for each costs less than gathering the user's keys.
const FEW: usize = 16;
/// The same, for a page that roles without relations can fill.
const SHORT_PAGE: u64 = 25;

#[derive(Clone, Copy, PartialEq)]
pub enum Strategy {
    Auto,
    PerDocument,
    FromTarget,
}

/// Which command of a read is being planned.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Pipeline,
    Preflight,
    /// The pipeline, after preflights that had no answer.
    Retry,
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub access: &'a Access<'a>,
    pub strategy: Strategy,
    /// `$unionWith` is refused in a transaction, and inside a `$lookup` it may not name a sharded collection.
    pub may_union: bool,
    /// A plan that chooses at run time is larger, and nests deeper.
    pub may_adapt: bool,
    pub phase: Phase,
    /// Those of the selection's collection, where they are known.
    pub indexes: Option<&'a Indexes>,
    pub known_keys: KnownKeys<'a>,
    /// The user is likely to have no keys, so the cheapest question comes first.
    pub expects_no_keys: bool,
    /// Set where the call needs keys for this selection alone. A preflight may then leave out the keys that
    /// it cannot need.
    pub sole_selection: Option<&'a Selection<'a>>,
}

impl<'a> Planner<'a> {
    /// A planner whose plans can run anywhere: in a transaction, or inside a `$lookup`.
    pub fn nested(access: &'a Access<'a>) -> Self {
        let (strategy, phase) = (Strategy::Auto, Phase::Pipeline);
        Planner {
            access,
            strategy,
            may_union: false,
            may_adapt: false,
            phase,
            indexes: None,
            known_keys: &[],
            expects_no_keys: false,
            sole_selection: None,
        }
    }

    fn relation(&self, id: RelationId) -> &'a Relation {
        self.access.relation(id).config
    }

    fn thresholds(&self) -> Thresholds {
        let usual = self.access.policy.thresholds;
        match self.phase {
            Phase::Retry => usual.raised(),
            // Every user pays for each step down a tree, so a preflight takes one and leaves more to the
            // retry. Under a collation it takes all, since the retry could only probe each document.
            Phase::Preflight if !self.access.is_collated => {
                Thresholds { levels: usual.levels.min(1), ..usual }
            }
            _ => usual,
        }
    }

    /// Whether a server error only means that there is no answer. In a transaction, it would abort the transaction.
    fn may_fail(&self) -> bool {
        self.phase == Phase::Preflight && self.may_union
    }

    /// The planner for a relation's targets.
    fn for_keys(&self) -> Self {
        Planner { strategy: self.strategy, ..Planner::nested(self.access) }
    }

    /// A plan for a pipeline that it begins.
    pub fn select(&self, selection: &Selection) -> Plan {
        if self.probes(selection) { self.scanning(selection) } else { self.starting_from_targets(selection) }
    }

    pub fn routing(&self, selection: &Selection) -> Filter {
        self.access.sharding.routing(selection.collection, &selection.condition())
    }

    fn probes(&self, selection: &Selection) -> bool {
        // A key set would merge the keys that the collation takes to be equal.
        let must_probe = self.access.is_collated || !self.access.sharding.allows_joins();
        match self.strategy {
            _ if must_probe || needs_no_lookup(selection) => true,
            Strategy::Auto => self.selects_few(selection),
            forced => forced == Strategy::PerDocument,
        }
    }

    /// Whether so few documents need a probe that gathering the user's keys would cost more.
    fn selects_few(&self, selection: &Selection) -> bool {
        let Selection { common, cases, window, .. } = selection;
        let needs_no_keys = || cases.iter().all(|case| !case.admits() || case.relation.is_none());
        let is_short_page = window.limit.is_some_and(|limit| limit.is_at_most(SHORT_PAGE));
        names_few(selection, "_id")
            || (is_short_page && (needs_no_keys() || cases.iter().any(Case::always_holds)))
            || self.indexes.is_some_and(|indexes| indexes.select_few(common))
    }

    /// Whether the cost of gathering keys depends on the user, so that a plan should adapt.
    fn may_gather_many(&self, selection: &Selection) -> bool {
        let is_narrowed = |id| match (self.relation(id).local_path(), self.relation(id).tree()) {
            (Some("_id"), None) => selection.common.required_values("_id").is_some(),
            (local, _) => local.is_some_and(|local| names_few(selection, local)),
        };
        self.may_choose(selection) && !selection.relations().into_iter().all(is_narrowed)
    }

    fn may_choose(&self, selection: &Selection) -> bool {
        self.may_adapt && self.strategy == Strategy::Auto && !self.probes(selection)
    }

    /// Whether the list of indexes could change the plan.
    pub fn could_use_indexes(&self, selection: &Selection) -> bool {
        let is_shaped =
            selection.condition().split_local().0 != Filter::TRUE || !selection.window.sort.is_empty();
        is_shaped && self.may_gather_many(selection)
    }
}

/// Whether a collation could change what a plan makes of these cases.
pub fn is_collation_sensitive(cases: &[Case]) -> bool {
    cases.iter().any(|case| {
        !case.holds().is_local()
            || case.when.compares_text()
            || case.then != Filter::Const(case.admits())
            || (case.admits() && (compares_names(&case.mask) || !case.added_masks.is_empty()))
    })
}

fn needs_no_lookup(selection: &Selection) -> bool {
    selection.condition() == Filter::FALSE || selection.relations().is_empty()
}

/// Whether the caller's filter names a few values, one of which `field` must have.
fn names_few(selection: &Selection, field: &str) -> bool {
    selection.common.required_values(field).is_some_and(|values| is_short(values, FEW))
}

/// The last node of a plan whose rows hold the chosen documents.
fn output_node(output: &Output, masks: Masks) -> Node {
    match output {
        Output::Count => Node::Count { by: None },
        Output::Documents if masks.hide_nothing() => Node::Unwrap,
        Output::Documents => Node::Mask { masks, is_last: false },
        Output::CheckRows { relations, with_view } => {
            Node::Mark { relations: relations.clone(), is_for_check: true, view: with_view.then_some(masks) }
        }
    }
}
