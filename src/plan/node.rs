//! The plan: what happens, in order. Each node says what rows it takes and what rows it gives.
//!
//! | rows      | what one holds                                                                     |
//! | --------- | ---------------------------------------------------------------------------------- |
//! | documents | a document and nothing else: stored until [`Node::Mask`], the user's view after it |
//! | marked    | a stored document, and for some relations a mark that says whether they hold       |
//! | keyed     | a stored document, and the user's key sets under some relations                    |
//! | counts    | a number of documents. It can stand in for the document of a keyed or marked row   |

use super::masks::Masks;
use super::window::{Count, Window};
use crate::access::Access;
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
    // Starts. A `routing` holds for all of their documents, and tells a router which shards to ask.
    /// → documents. The collection, by whichever index serves the filter and the window that follow.
    Scan(String),
    /// → keyed.
    Fetch(Fetch),
    /// → one row or none, with each relation's keys if they are few. See [`super::row::LISTS`].
    KeysPreflight { few_keys: Vec<FewKeys>, routing: Filter },
    /// → one row or none, with the `_id`s that pass and the keys that the user holds. Under the relations
    /// `rechecked`, it also lists the keys that were asked about.
    BatchPreflight { batch: Box<BatchProbe>, rechecked: Vec<RelationId> },
    /// → documents. If the keys are few, what `documents` makes of those that they find. Otherwise
    /// [`super::row::GAVE_UP`]. `documents` may then meet hidden documents, so it must not be able to fail.
    FetchIfFew { collection: String, few: FewKeys, documents: Plan },
    /// → documents. A caller's join on a field that some roles hide. `showing` is given the documents that
    /// match. All of `hiding` lack the field in the view, so they join to a local value that is null or missing.
    JoinOnHidden { local: String, collection: String, foreign: String, showing: Plan, hiding: Plan },
    /// → documents `{ _id: key }`. Those of `keys` that the user holds in a tree of the targets that pass `among`.
    HeldInTree { relation: RelationId, keys: Value, among: Filter, targets: Plan },
    /// → the rows of the plan. It is the whole of a `$unionWith`, where some stages must be kept a level down.
    Branch { collection: String, plan: Plan, routing: Filter },

    // Relations.
    /// Documents or marked → marked. Looks for one target of each document, under each relation. Each plan is
    /// given the targets that share a key with the document, and gives at most one that qualifies. In a tree it is also
    /// given their ancestors, and gives all that qualify.
    Probe(Vec<(RelationId, Plan)>),
    /// Documents or marked → marked. The relation holds for the documents that pass the filter, which lists the user's keys.
    MarkByKeys(RelationId, Filter),
    /// Documents, marked or keyed → marked, for these relations only. It drops the key sets, which a sort
    /// would count against its memory once for each row. A row for a write's check also gets the server's
    /// time, and with `view` a masked copy.
    Mark { relations: BTreeSet<RelationId>, is_for_check: bool, view: Option<Masks> },
    /// Documents → those whose keys are all in these lists, which a preflight's batch asked about. Any other document
    /// has changed since, and a ban on its new key would be missed.
    Recheck(Vec<(RelationId, Value)>),
    /// Documents → the rows of `targets`. That is given the targets that match any of the documents in the
    /// relation's first field.
    TargetsOf { relation: RelationId, targets: Plan },
    /// Targets → one document that lists their keys, or none. The keys pass `tests`, and in a tree the descendants' are
    /// added. With `one_per_row`, documents `{ _id: key }` instead.
    Keys { relation: RelationId, tests: Vec<Test>, one_per_row: bool },

    // Choosing rows.
    /// Documents, marked or keyed → the same. A relation in it is read from the marks or the key sets.
    Filter(Filter),
    /// Documents or marked → the same, sorted, skipped and limited.
    Window(Window),
    /// Marked, with a view → marked, without it: those whose view passes the filter, within the window.
    ChooseByView { filter: Filter, window: Window },
    /// Any rows → the same, followed by those of each branch.
    Union { collection: String, branches: Vec<Plan> },
    /// Any rows → the same. No later filter can be moved ahead of it, to where it could fail on a hidden document.
    Barrier,
    /// Any rows → the same. Under a collation, the whole pipeline fails before it reads anything.
    RequireSimpleCollation,

    // Outputs.
    /// Documents, marked or keyed → documents, as stored.
    Unwrap,
    /// Documents, marked or keyed → documents, each through its mask. `is_last` says that no stage can follow.
    Mask { masks: Masks, is_last: bool },
    /// Documents, marked or counts → counts: one for each value of the root fields `by`, or one in all.
    Count { by: Option<BTreeSet<String>> },
    /// Marked → marked, whose documents have only these root fields.
    KeepRoots(Vec<String>),
    /// Documents → documents with only `_id`.
    Ids,

    // The caller's own stages. Only the user's view may reach them.
    /// Documents or counts → documents. Stages that see nothing but what comes in. `label` names them for a reader.
    Stages { label: String, stages: Vec<Value>, can_fail: bool },
    /// Documents → documents. A `$geoNear` or `$graphLookup`, which reads only the documents that pass `filter`.
    /// That goes among its `settings`, as `property`.
    Restricted { name: &'static str, from: String, settings: Fields, property: &'static str, filter: Filter },
    /// Documents → documents. A `$lookup` of `view`, or of the stored documents where the roles ask nothing.
    Join { from: String, on: Option<(String, String)>, variables: Fields, view: Option<Plan>, into: String },
    /// Documents → documents. The same by fields, where `view` starts with a fetch by [`FetchBy::GatheredRows`]. It is
    /// tentative: it fails before its first row if the rows or their keys are many. `unwinding` is the operand of the
    /// caller's `$unwind` of `into`, if that comes next.
    GatheredJoin { local: String, view: Plan, into: String, unwinding: Option<Value> },
    /// Documents → one document, with the results of each plan under its name.
    Facet(Vec<(String, Plan)>),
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

/// Tests a batch of documents with one `$lookup` for each relation. They may be hidden, so no expression of the
/// caller's meets them.
#[derive(Clone)]
pub struct BatchProbe {
    /// Gives the batch.
    pub documents: Plan,
    /// The size of a full batch. After one there may be more.
    pub size: Count,
    pub probes: Vec<(RelationId, BatchTargets)>,
    pub condition: Filter,
    /// A root field to keep of those that pass, besides `_id`.
    pub kept_root: Option<String>,
    /// This many that pass are the answer, even if there may be more.
    pub enough: Option<Count>,
    pub key_lookup: KeyLookup,
}

/// Is given the targets of a batch's keys, and gives those that qualify.
#[derive(Clone)]
pub enum BatchTargets {
    Local(Plan),
    /// They have relations of their own.
    Related(Box<BatchProbe>),
}

/// Gathers the user's keys into one row, and fetches documents from there.
#[derive(Clone)]
pub struct Fetch {
    pub collection: String,
    pub routing: Filter,
    /// The first fast path. It is empty where there is no batch.
    pub few_keys: Vec<FewKeys>,
    /// The second. If neither has an answer, the key sets get all of the user's keys.
    pub batch: Option<Box<BatchProbe>>,
    pub sets: Vec<KeySet>,
    pub by: FetchBy,
    /// Is given what `by` finds.
    pub documents: Plan,
    pub key_lookup: KeyLookup,
}

#[derive(Clone)]
pub struct KeySet {
    pub relation: RelationId,
    /// Gives lists of keys. It runs on the target collection, unless it scans another.
    pub targets: Plan,
    /// With this, the set has only keys of the documents that pass it and that a caller's join finds. `targets` is
    /// then as in a [`Node::Probe`], or is given the targets of all those keys and lists theirs.
    pub of_documents: Option<Filter>,
    /// A later node tests documents against it. Otherwise it only fetches them.
    pub is_looked_up: bool,
    /// Drops a document that has got a new key since `of_documents` was read. A ban on that key would be
    /// missed.
    pub is_rechecked: bool,
}

#[derive(Clone)]
pub enum FetchBy {
    Keys(ByKeys),
    /// The `_id`s that a batch probe gives, or else those that these access paths find.
    Ids {
        paths: Vec<(ByKeys, Plan)>,
        sort_can_fail: bool,
    },
    /// The caller's `localField` and `foreignField`.
    Join(String, String),
    /// The caller's `foreignField`. The key sets are made once, for all the rows of a [`Node::GatheredJoin`].
    GatheredRows(String),
}

/// The documents that have, at `field`, a key of one of these relations. Without relations, the whole collection.
#[derive(Clone, Default)]
pub struct ByKeys {
    pub relations: Vec<RelationId>,
    /// Absent for relations without fields: a user who holds their one key finds every document.
    pub field: Option<String>,
    /// The keys have several parts, and `field` is only the first. So the relation need not hold for what is found.
    pub is_partial: bool,
}

/// How a document's keys are looked for in a key set.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyLookup {
    Linear,
    /// The key set is sorted first, which pays for many documents.
    Binary,
}

impl Fetch {
    pub fn new(collection: &str, routing: Filter, sets: Vec<KeySet>, by: FetchBy, documents: Plan) -> Fetch {
        let (collection, key_lookup) = (collection.to_owned(), KeyLookup::Linear);
        Fetch { collection, routing, few_keys: Vec::new(), batch: None, sets, by, documents, key_lookup }
    }

    /// The relations under which a document's keys must have been in the batch. One that only fetches is left
    /// out: it can hide nothing, and a count may lack its field.
    pub fn rechecked(&self) -> Vec<RelationId> {
        let is_tested = |set: &&KeySet| set.is_looked_up || matches!(self.by, FetchBy::Ids { .. });
        let sets = self.sets.iter().filter(is_tested).filter(|_| self.batch.is_some());
        sets.map(|set| set.relation).collect()
    }

    /// How the relation's key set is to be ordered.
    pub fn lookup_of(&self, id: RelationId) -> KeyLookup {
        let is_looked_up = self.sets.iter().any(|set| set.relation == id && set.is_looked_up);
        if is_looked_up { self.key_lookup } else { KeyLookup::Linear }
    }
}

impl KeySet {
    pub fn of(relation: RelationId, targets: Plan) -> KeySet {
        KeySet { relation, targets, of_documents: None, is_looked_up: false, is_rechecked: false }
    }
}

impl FetchBy {
    pub fn sole_relation(&self) -> Option<RelationId> {
        if let FetchBy::Keys(by) = self { by.sole_relation() } else { None }
    }
}

impl FewKeys {
    /// The collection that is read first.
    pub fn start<'s>(&'s self, access: &'s Access) -> &'s str {
        match &self.through {
            Some(hop) => hop.start(access),
            None => self.targets.scanned().unwrap_or(&access.relation(self.relation).config.target),
        }
    }
}

impl ByKeys {
    pub fn of(id: RelationId, relation: &Relation) -> ByKeys {
        let field = relation.pairs.first().map(|pair| pair.local.clone());
        ByKeys { relations: vec![id], field, is_partial: relation.is_combined() }
    }

    pub fn is_whole_collection(&self) -> bool {
        self.relations.is_empty()
    }

    /// Holds for the documents that have such a key.
    pub fn has_key(&self) -> Filter {
        let any = || Filter::or(self.relations.iter().copied().map(Filter::Related));
        if self.is_whole_collection() { Filter::TRUE } else { any() }
    }

    /// The relation that holds for every document that is found, if one does.
    pub fn sole_relation(&self) -> Option<RelationId> {
        if let ([only], false) = (&self.relations[..], self.is_partial) { Some(*only) } else { None }
    }
}
