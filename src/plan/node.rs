//! The plan: what happens, in order. Each node says what rows it takes and what rows it gives.
//!
//! | rows      | what one holds                                                                    |
//! | --------- | --------------------------------------------------------------------------------- |
//! | documents | a document and nothing else: stored until [`Node::Mask`], the user's view after it |
//! | flagged   | a stored document, and for some relations whether they hold                       |
//! | key sets  | the user's keys under some relations. There is one such row. Until it is complete, |
//! |           | its sets may lack keys that matter                                                |
//! | sifted    | the candidates that pass, and the keys that the user holds among theirs. One row, or none |
//! | keyed     | the key sets, and a stored document                                               |
//! | groups    | a number of documents, and the values that they share in some root fields         |
//! | counts    | a number of documents                                                             |
//! | facts     | a flagged row for a write's check, perhaps with the document's view               |
//! | keys      | one value of a relation's field                                                   |

use super::masks::Masks;
use super::window::{Count, Window};
use crate::config::Relation;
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
    /// → documents. Those that a search index finds, in its order. `stage` is the whole `$search` or `$vectorSearch`.
    SearchIndex { collection: String, stage: Value },
    /// → key sets. Inside a caller's join, `joins_on` is its `localField`, which the row then carries too.
    GatherKeys { collection: String, joins_on: Option<String>, sets: Vec<KeySet> },
    /// → documents. A caller's join on a field that some roles hide. `showing` is given the documents that
    /// match. All of `hiding` lack the field in the view, so they join to a local value that is null or missing.
    JoinOnHidden { local: String, collection: String, foreign: String, showing: Plan, hiding: Plan },

    /// → documents `{ _id: key }`. Those of `keys` that the user holds in a tree, had it only the targets that pass `among`.
    HeldInTree { relation: RelationId, keys: Value, among: Filter, targets: Plan },

    // Choosing at run time.
    /// → key sets, which are complete if each relation has few keys.
    GatherFewKeys { sets: Vec<(FewKeys, KeyLookup)> },
    /// Key sets → key sets. A row that is not complete is replaced by the one that the plan makes of an empty row.
    IfIncomplete { collection: String, plan: Plan },
    /// Key sets → the same, if the row is complete.
    KeepComplete,
    /// Key sets → key sets. If the sifted `candidates` are the answer, the row is complete. It then names them, and has
    /// only the keys that they need.
    TryCandidates { collection: String, candidates: Plan, sets: Vec<(RelationId, KeyLookup)> },
    /// Key sets → complete key sets, with all of the user's keys.
    GatherAllKeys { collection: String, sets: Vec<KeySet> },
    /// Key sets → documents. Where the row is complete, those that `documents` makes of what its keys find. Otherwise a
    /// mark for JavaScript. Few keys need no slices, so `documents` can be the whole read; but it must not be able to fail.
    FetchIfComplete { collection: String, relation: RelationId, documents: Plan },
    /// Documents → sifted.
    BatchProbe(Box<BatchProbe>),
    /// Documents or keyed → the same, without those whose keys under these relations were not among the candidates'.
    /// Such a document has changed or arrived since, and a relation that bans or hides it could be overlooked.
    /// Keyed rows know those keys. For documents they are given.
    KeepSifted(Vec<(RelationId, Option<Value>)>),
    /// → one survey row or none, for JavaScript: the keys of each relation, if they are few.
    ReportFewKeys { sets: Vec<FewKeys> },
    /// Sifted → the same kind of row: the `_id`s that pass, the keys held, and the keys of `checked` that were asked about.
    ReportSifted { held: Vec<RelationId>, checked: Vec<RelationId> },

    // Finding documents by keys.
    /// Key sets → key sets. Adds the `_id`s of the documents that one route finds. With `unless_sifted`, it
    /// adds none where candidates were the answer.
    CollectIds {
        collection: String,
        by: Option<ByKeys>,
        documents: Plan,
        sort_can_fail: bool,
        unless_sifted: bool,
    },
    /// Key sets → keyed.
    Fetch(Fetch),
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
    /// The same, behind a search index. The server would ask that for as many documents as a barrier's `$limit` names.
    SearchBarrier,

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
    /// Documents → keys: each of a target's, under a relation that has several fields or none.
    CombinedKeys(RelationId),
    /// A list of keys → the same, with those of all their descendants in the relation's tree.
    Descendants(RelationId),
    /// Keys → one document that lists them, each once; or none for no keys.
    KeyList { may_repeat: bool },
    /// Keys → documents `{ _id: key }`, one for each distinct key.
    DistinctKeys,

    // The caller's own stages. Only the user's view may reach them.
    /// Documents → documents. Stages that see nothing but what comes in. `label` names them for a reader.
    Stages { label: String, stages: Vec<Value> },
    /// Documents → documents. A projection that only keeps or drops fields.
    Project(Vec<Value>),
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
pub struct Fetch {
    pub collection: String,
    pub by: FetchBy,
    /// Is given what `by` finds.
    pub documents: Plan,
    pub lookup: KeyLookup,
    /// A document with several keys may come more than once. Otherwise each comes once.
    pub may_repeat: bool,
}

/// A relation's keys, unless the user has `too_many` targets.
#[derive(Clone)]
pub struct FewKeys {
    pub relation: RelationId,
    /// The hop before: `targets` is given only the documents that its keys find.
    pub through: Option<Box<FewKeys>>,
    /// Gives qualifying targets, and stops at `too_many`.
    pub targets: Plan,
    pub too_many: Count,
    /// In a tree, the keys are few only if it ends within this many steps down.
    pub levels: u64,
}

/// Judges a batch of candidates, with one `$lookup` for each relation. No expression of the caller's meets them.
#[derive(Clone)]
pub struct BatchProbe {
    /// The size of a full batch. After one there may be more.
    pub batch: Count,
    /// Each is given the targets of the batch's keys. It gives those that qualify, as documents or sifted.
    pub probes: Vec<Probe>,
    pub condition: Filter,
    /// The root fields to keep of those that pass, besides `_id`.
    pub roots: BTreeSet<String>,
    /// This many that pass are the answer, even if there may be more.
    pub enough: Option<Count>,
    pub lookup: KeyLookup,
}

#[derive(Clone)]
pub struct Probe {
    pub relation: RelationId,
    /// Is given the targets that share a key with the document, and gives at most one that qualifies. In a tree it is
    /// also given their ancestors, and gives all that qualify.
    pub targets: Plan,
}

#[derive(Clone)]
pub struct KeySet {
    pub relation: RelationId,
    pub from: KeysFrom,
    /// The search that it is prepared for.
    pub lookup: KeyLookup,
}

#[derive(Clone)]
pub enum KeysFrom {
    /// The lists of keys that this plan gives, which runs on the target. Only with a fetch can there be several.
    Targets(Plan),
    /// The keys of the documents that pass `filter`, or else of those that the caller's join finds, for which
    /// `targets` finds a target as in a [`Probe`].
    Documents { filter: Option<Filter>, targets: Plan },
}

/// The documents that have, at `field`, a key of one of these relations.
#[derive(Clone)]
pub struct ByKeys {
    pub relations: Vec<RelationId>,
    /// Absent for relations without fields: a user who holds their one key finds every document.
    pub field: Option<String>,
    /// The keys have several fields, and `field` is only the first. So the relation need not hold for what is found.
    pub is_partial: bool,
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
pub enum KeyLookup {
    Linear,
    /// The key set is sorted first, which pays for many documents.
    Binary,
}

impl FewKeys {
    /// The relation whose targets are read first.
    pub fn start(&self) -> RelationId {
        self.through.as_ref().map_or(self.relation, |hop| hop.start())
    }
}

impl ByKeys {
    pub fn of(id: RelationId, relation: &Relation) -> ByKeys {
        let field = relation.pairs.first().map(|pair| pair.local.clone());
        ByKeys { relations: vec![id], field, is_partial: relation.pairs.len() > 1 }
    }

    /// The relation that holds for every document that is found, if one does.
    pub fn sole_relation(&self) -> Option<RelationId> {
        if let ([only], false) = (&self.relations[..], self.is_partial) { Some(*only) } else { None }
    }
}
