//! The plan: what happens, in order. Each node says what rows it takes and what rows it gives.
//!
//! | rows      | what one holds                                                                    |
//! | --------- | --------------------------------------------------------------------------------- |
//! | documents | a document and nothing else: stored until [`Node::Mask`], the user's view after it |
//! | flagged   | a stored document, and for some relations whether they hold                       |
//! | key sets  | all of the user's keys under some relations. There is one such row                |
//! | keyed     | the key sets, and a stored document                                               |
//! | groups    | a number of documents, and the values that they share in some root fields         |
//! | counts    | a number of documents                                                             |
//! | facts     | a flagged row for a write's check, perhaps with the document's view               |
//! | keys      | one value of a relation's field                                                   |

use super::masks::Masks;
use super::window::Window;
use crate::budget::Weigh;
use crate::filter::{Filter, RelationId, Test};
use crate::value::{Fields, Value};
use std::collections::BTreeSet;

/// The rows of each node go into the next. A plan that has no start takes the documents that the
/// enclosing node finds.
#[derive(Clone, Default)]
pub struct Plan {
    pub nodes: Vec<Node>,
}

#[derive(Clone)]
pub enum Node {
    // Starts.
    /// → documents. The collection, by whichever index serves the filter and the window that follow.
    Scan { collection: String },
    /// → documents. Those that pass `filter`, nearest first. `settings` are those of `$geoNear`.
    Near { collection: String, settings: Fields, filter: Filter },
    /// → key sets. Inside a caller's join, `joins_on` is its `localField`, which the row then carries too.
    GatherKeys { collection: String, joins_on: Option<String>, sets: Vec<KeySet> },
    /// → documents. A caller's join on a field that some roles hide. `showing` is given the documents that
    /// match. All of `hiding` lack the field in the view, so they join to a local value that is null or missing.
    JoinOnHidden { local: String, collection: String, foreign: String, showing: Plan, hiding: Plan },

    // Finding documents by keys.
    /// Key sets → key sets. Adds the `_id`s of the documents that one route finds.
    CollectIds { collection: String, by: Option<ByKeys>, documents: Plan, sort_can_fail: bool },
    /// Key sets → keyed. `documents` is given what `by` finds, and each is given once.
    Fetch { collection: String, by: FetchBy, documents: Plan, search: Search },
    /// Keyed → flagged. The key sets must go before a sort, which would count them once for each row.
    Flag(BTreeSet<RelationId>),
    /// Documents or flagged → flagged. Looks for one target of each document, under each relation.
    Probe(Vec<Probe>),

    // Choosing rows.
    /// Any rows that hold a document → the same. A relation in it is read from the flags or the key sets.
    Filter(Filter),
    /// Documents, flagged or facts → the same, sorted, skipped and limited.
    Window(Window),
    /// Any rows → the same, followed by those of each branch.
    Union { collection: String, branches: Vec<Plan> },
    /// → the rows of the plan. It is the whole of a `$unionWith`, where some stages must be kept a level down.
    Branch { collection: String, plan: Plan },
    /// Any rows → the same. No later filter can be moved ahead of it, to where it could fail on a hidden document.
    Barrier,

    // Outputs.
    /// Documents, flagged or keyed → documents, as stored.
    Unwrap,
    /// Documents, flagged or keyed → documents, each through its mask.
    Mask(Masks),
    /// Documents → groups, by these root fields. It ends the plan of a [`Node::Fetch`], whose rows are then counted.
    GroupForCount(BTreeSet<String>),
    /// Documents, flagged or counts → one count, or none for no rows.
    Count,
    /// A count → a document with that number in this field.
    NameCount(String),
    /// Documents or flagged → facts.
    Facts { relations: BTreeSet<RelationId>, view: Option<Masks> },
    /// Facts with a view → facts without one: those whose view passes the filter, within the window.
    ChooseByView { filter: Filter, window: Window },
    /// Facts → facts whose documents have only these root fields.
    KeepRoots(Vec<String>),
    /// Documents → documents with only `_id`.
    Ids,
    /// Documents → keys: each value at `field` that passes `tests`, with repeats, and with values that are no keys.
    Values { field: String, tests: Vec<Test> },
    /// Keys → documents `{ _id: key }`, one for each distinct key.
    DistinctKeys,

    // The caller's own stages. Only the user's view may reach them.
    /// Documents → documents. Stages that see nothing but what comes in. `label` names them for a reader.
    Stages { label: String, stages: Vec<Value> },
    /// Documents → documents. A `$lookup` of `view`, or of the stored documents where the roles ask nothing.
    Join { from: String, on: Option<(String, String)>, variables: Fields, view: Option<Plan>, into: String },
    /// Documents → documents. A `$graphLookup` with these settings, among the documents that pass `filter`.
    GraphJoin { from: String, settings: Fields, filter: Filter },
    /// Documents → one document, with the results of each plan under its name.
    Facet(Vec<(String, Plan)>),

    /// Any rows → the same. Under a collation, the whole pipeline fails before it reads anything.
    RequireSimpleCollation,
}

#[derive(Clone)]
pub struct Probe {
    pub relation: RelationId,
    /// Is given the targets that share a key with the document, and gives at most one that qualifies.
    pub targets: Plan,
}

#[derive(Clone)]
pub struct KeySet {
    pub relation: RelationId,
    pub from: KeysFrom,
    /// The search that it is prepared for.
    pub search: Search,
}

#[derive(Clone)]
pub enum KeysFrom {
    /// The keys rows of this plan, which runs on the target.
    Targets(Plan),
    /// The keys of the documents that pass `filter`, or else of those that the caller's join finds, for which
    /// `targets` finds a target as in a [`Probe`].
    Documents { filter: Option<Filter>, targets: Plan },
}

/// The documents that have, at `field`, a key of one of these relations.
#[derive(Clone)]
pub struct ByKeys {
    pub relations: Vec<RelationId>,
    pub field: String,
}

#[derive(Clone)]
pub enum FetchBy {
    /// The whole collection.
    Nothing,
    Keys(ByKeys),
    /// Those that [`Node::CollectIds`] has named.
    Ids,
    /// The caller's join.
    Join {
        local: String,
        foreign: String,
    },
}

/// How a document's keys are looked for in a key set.
#[derive(Clone, Copy, PartialEq)]
pub enum Search {
    Linear,
    /// The key set is sorted first, which pays for many documents.
    Binary,
}

impl ByKeys {
    /// The relation that holds for every document that is found, if one does.
    pub fn sole_relation(&self) -> Option<RelationId> {
        if let [only] = self.relations[..] { Some(only) } else { None }
    }
}

impl Plan {
    pub fn of(node: Node) -> Plan {
        Plan::default().then(node)
    }

    /// Leaves out a node that would do nothing.
    pub fn push(&mut self, node: Node) {
        let does_nothing = match &node {
            Node::Filter(filter) => *filter == Filter::TRUE,
            Node::Window(window) => *window == Window::default(),
            Node::Probe(probes) => probes.is_empty(),
            Node::Stages { stages, .. } => stages.is_empty(),
            _ => false,
        };
        if !does_nothing {
            self.nodes.push(node);
        }
    }

    pub fn then(mut self, node: Node) -> Plan {
        self.push(node);
        self
    }

    pub fn followed_by(mut self, later: Plan) -> Plan {
        self.nodes.extend(later.nodes);
        self
    }

    /// Whether it gives the stored documents as they come.
    pub fn changes_nothing(&self) -> bool {
        self.nodes.iter().all(|node| match node {
            Node::Branch { plan, .. } => plan.changes_nothing(),
            other => matches!(other, Node::Scan { .. } | Node::Unwrap),
        })
    }
}

/// About the weight of its stages. The caller's own are not counted, since the request's size bounds them.
impl Weigh for Plan {
    fn weight(&self) -> usize {
        /// The expressions that find, cut or search the keys of one relation.
        const KEY_WORK: usize = 600;
        let of_filter = |filter: &Filter| filter.weight() + KEY_WORK * filter.relations().len();
        let of_masks = |masks: &Masks| -> usize {
            let branches =
                masks.branches.iter().map(|(test, mask)| 4 * of_filter(test) + 30 * mask.exceptions.len());
            branches.sum::<usize>() + 30 * masks.fallback.exceptions.len()
        };
        let of_node = |node: &Node| match node {
            Node::Near { filter, .. } | Node::Filter(filter) | Node::ChooseByView { filter, .. } => {
                of_filter(filter)
            }
            Node::GatherKeys { sets, .. } => {
                let of_set = |set: &KeySet| match &set.from {
                    KeysFrom::Targets(targets) | KeysFrom::Documents { targets, .. } => {
                        KEY_WORK + targets.weight()
                    }
                };
                sets.iter().map(of_set).sum()
            }
            Node::JoinOnHidden { showing, hiding, .. } => KEY_WORK + showing.weight() + hiding.weight(),
            Node::CollectIds { documents, .. } | Node::Fetch { documents, .. } => {
                2 * KEY_WORK + documents.weight()
            }
            Node::Flag(relations) => KEY_WORK * relations.len(),
            Node::Probe(probes) => probes.iter().map(|probe| KEY_WORK + probe.targets.weight()).sum(),
            Node::Union { branches, .. } => branches.weight(),
            Node::Branch { plan, .. } => plan.weight(),
            Node::Mask(masks) | Node::Facts { view: Some(masks), .. } => of_masks(masks),
            // Each view inside these is weighed when it is planned.
            Node::Join { .. } | Node::GraphJoin { .. } | Node::Facet(_) | Node::Stages { .. } => 20,
            Node::Scan { .. }
            | Node::Window(_)
            | Node::Barrier
            | Node::Unwrap
            | Node::GroupForCount(_)
            | Node::Count
            | Node::NameCount(_)
            | Node::Facts { view: None, .. }
            | Node::KeepRoots(_)
            | Node::Ids
            | Node::Values { .. }
            | Node::DistinctKeys
            | Node::RequireSimpleCollation => 20,
        };
        self.nodes.iter().map(of_node).sum()
    }
}
