//! Runs plans where the server allows no `$lookup`: in a transaction on a sharded cluster.
//!
//! Such a plan probes each document. The keys that the user holds are fetched by commands of their own, in the same
//! transaction, and then stand in the plan as lists. They are all of the user's keys or only those of the documents asked
//! for, whichever are fewer: each is tried up to a limit, which grows until one of them ends within it.

pub mod tree;

use super::Planner;
use super::emit;
use super::node::{Node, Plan};
use super::window::{Count, Window};
use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::error::{Code, Error};
use crate::expression::keys::ONLY_KEY;
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::value::order::ValueSet;
use crate::value::{Value, doc, is_short};
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};

/// In documents. A list of more keys than this would not fit in a command.
const HIGHEST_LIMIT: usize = 500_000;
const GROWTH: usize = 16;
/// For a filter that names up to this many documents, their keys are asked for at once.
const FEW_IDS: usize = 16;

/// Nothing where a command has given more documents than the limit.
type Limited<T> = Step<Option<T>>;

/// Takes the value of a [`Limited`], or gives up as well.
macro_rules! within_limit {
    ($limited:expr) => {
        match $limited? {
            Some(value) => value,
            None => return Ok(None),
        }
    };
}
use within_limit;

/// The stages of a plan that starts on `collection`.
pub fn stages(collection: &str, plan: Plan, access: &Access, lookups: &mut Lookups) -> Step<Vec<Value>> {
    match access.sharding.allows_joins() {
        true => Ok(emit::stages(&plan, access)?),
        false => {
            Inliner::new(access, lookups).with_growing_limit(|inliner| inliner.stages(collection, &plan))
        }
    }
}

/// The documents of each plan, which runs on the target of its relation.
pub fn run(
    plans: Vec<(RelationId, Plan)>,
    access: &Access,
    lookups: &mut Lookups,
) -> Step<Vec<Vec<Document>>> {
    let target = |id: RelationId| access.relation(id).config.target.as_str();
    if access.sharding.allows_joins() {
        let query = |(id, plan)| Ok((target(id), emit::stages(&plan, access)?));
        return lookups.run(plans.into_iter().map(query).collect::<Result<_, Error>>()?);
    }
    let mut inliner = Inliner::new(access, lookups);
    // What takes one command is asked for at once, and fills the gaps.
    let (mut answers, mut queries) = (Vec::new(), Vec::new());
    for (id, plan) in &plans {
        answers.push(inliner.with_growing_limit(|inliner| inliner.in_tree(plan))?);
        if let Some(None) = answers.last() {
            queries.push((
                target(*id),
                inliner.with_growing_limit(|inliner| inliner.stages(target(*id), plan))?,
            ));
        }
    }
    let mut others = lookups.run(queries)?.into_iter();
    Ok(answers.into_iter().filter_map(|answer| answer.or_else(|| others.next())).collect())
}

struct Inliner<'i, 'l> {
    access: &'i Access<'i>,
    lookups: &'i mut Lookups<'l>,
    limit: usize,
    /// All of the user's keys, or the limit that they are known to pass.
    all_keys: BTreeMap<RelationId, Result<Vec<Bson>, usize>>,
}

impl<'i, 'l> Inliner<'i, 'l> {
    fn new(access: &'i Access<'i>, lookups: &'i mut Lookups<'l>) -> Self {
        Inliner { access, lookups, limit: 0, all_keys: BTreeMap::new() }
    }

    fn with_growing_limit<T>(&mut self, attempt: impl Fn(&mut Self) -> Limited<T>) -> Step<T> {
        let first = (self.access.policy.thresholds.targets as usize).max(1);
        let grown = |limit: &usize| (*limit < HIGHEST_LIMIT).then(|| (limit * GROWTH).min(HIGHEST_LIMIT));
        for limit in std::iter::successors(Some(first), grown) {
            self.limit = limit;
            if let Some(result) = attempt(self)? {
                return Ok(result);
            }
        }
        let message = "in a transaction on a sharded cluster, a command must list this user's keys, and they are too \
            many; narrow the filter, or make the call outside the transaction";
        Err(Code::TooLarge.at("", message).into())
    }

    fn stages(&mut self, collection: &str, plan: &Plan) -> Limited<Vec<Value>> {
        let mut inlined = within_limit!(self.plan(collection, plan));
        if !self.access.sharding.is_unsharded(collection) {
            sort_before_limit(&mut inlined);
        }
        Ok(Some(emit::stages(&inlined, self.access)?))
    }

    fn plan(&mut self, collection: &str, plan: &Plan) -> Limited<Plan> {
        let (mut inlined, mut lists) = (Plan::default(), BTreeMap::new());
        for node in &plan.nodes {
            let resolved = |filter: &Filter| filter.with_relations(|id| lists.get(&id).cloned());
            let node = match node {
                Node::Probe(probes) => {
                    for (id, _) in probes {
                        let (held, asked) = within_limit!(self.keys(collection, plan, *id));
                        inlined.push(Node::Recheck(asked.map(|keys| (*id, keys)).into_iter().collect()));
                        lists.insert(
                            *id,
                            self.access.has_one_of(
                                *id,
                                held.iter().map(Value::from).collect(),
                                collection,
                            )?,
                        );
                    }
                    continue;
                }
                Node::Filter(filter) => Node::Filter(resolved(filter)),
                Node::Mask { masks, is_last } => {
                    Node::Mask { masks: masks.with_tests(resolved), is_last: *is_last }
                }
                Node::Mark { relations, is_for_check, view } => {
                    let mark = |id: &RelationId| Node::MarkByKeys(*id, resolved(&Filter::Related(*id)));
                    inlined.nodes.extend(relations.iter().map(mark));
                    let view = view.as_ref().map(|masks| masks.with_tests(resolved));
                    Node::Mark { relations: relations.clone(), is_for_check: *is_for_check, view }
                }
                other => {
                    let mut node = other.clone();
                    for (collection, inner) in inner_plans(&mut node, collection) {
                        *inner = within_limit!(self.plan(&collection, inner));
                    }
                    node
                }
            };
            inlined.push(node);
        }
        Ok(Some(inlined))
    }

    /// Those that the user holds, and the ones that were asked about unless that is all.
    fn keys(&mut self, collection: &str, plan: &Plan, id: RelationId) -> Limited<(Vec<Bson>, Option<Value>)> {
        let first_filter = match &plan.nodes[..] {
            [Node::Scan(_), Node::Filter(filter), ..] | [Node::Filter(filter), ..] => filter,
            _ => &Filter::TRUE,
        };
        // The commands for the documents' keys have neither the caller's collation nor their variables.
        let may_narrow = !self.access.is_collated;
        if !(may_narrow && first_filter.required_values("_id").is_some_and(|ids| is_short(ids, FEW_IDS))) {
            match self.all_keys(id)? {
                None if may_narrow => {}
                all => return Ok(all.map(|keys| (keys, None))),
            }
        }
        let filter = first_filter.loosened(&|leaf| matches!(leaf, Filter::Opaque(_)));
        let relation = self.access.relation(id).config;
        let documents = Plan::of(Node::Filter(filter)).then(Node::Window(self.past_limit()));
        let mut keys = Vec::new();
        for document in within_limit!(self.read(collection, &documents, relation.local_roots())) {
            keys.extend(relation.keys_of(&document)?);
        }
        let asked: Vec<Value> =
            keys.iter().collect::<ValueSet>().values().iter().copied().map(Value::from).collect();
        let among = Planner::nested(self.access).held_among(id, asked.clone(), Filter::TRUE);
        let rows = match within_limit!(self.in_tree(&among)) {
            Some(rows) => rows,
            None => {
                let stages = within_limit!(self.stages(&relation.target, &among));
                self.lookups.run_one(&relation.target, stages)?
            }
        };
        let held = rows.into_iter().filter_map(|mut row| row.remove("_id")).collect();
        // The server spells out only so many keys of several fields, and has this one in place of more.
        let stand_in = relation.is_combined().then(|| (!ONLY_KEY).into());
        Ok(Some((held, Some(asked.into_iter().chain(stand_in).collect()))))
    }

    fn all_keys(&mut self, id: RelationId) -> Limited<Vec<Bson>> {
        if self.all_keys.get(&id).is_none_or(|known| known.as_ref().is_err_and(|passed| *passed < self.limit))
        {
            let (planner, relation) = (Planner::nested(self.access), self.access.relation(id).config);
            let keys = if relation.correlation.is_some() {
                let plan = planner.keys(id).then(Node::Window(self.past_limit()));
                let rows = self.read(&relation.target, &plan, [].into_iter())?;
                rows.map(|rows| rows.into_iter().filter_map(|mut row| row.remove("_id")).collect())
            } else {
                self.keys_from(id, &planner.first_targets(id, Filter::TRUE, self.past_limit()))?
            };
            self.all_keys.insert(id, keys.ok_or(self.limit));
        }
        Ok(self.all_keys[&id].clone().ok())
    }

    /// Those of the targets that a plan gives, and in a tree those of their descendants.
    fn keys_from(&mut self, id: RelationId, targets: &Plan) -> Limited<Vec<Bson>> {
        let relation = self.access.relation(id).config;
        let roots = relation.pairs.iter().map(|pair| path::root(&pair.target));
        let mut keys = Vec::new();
        for target in within_limit!(self.read(&relation.target, targets, roots)) {
            keys.extend(relation.keys_of_target(&target)?);
        }
        if let Some(tree) = relation.tree() {
            keys.extend(within_limit!(self.descendants(&relation.target, tree, &keys)));
        }
        Ok(Some(keys.iter().collect::<ValueSet>().values().iter().copied().cloned().collect()))
    }

    fn past_limit(&self) -> Window {
        Window::first(Count::of(self.limit as u64 + 1))
    }

    /// The plan's documents, with only these root fields.
    fn read<'r>(
        &mut self,
        collection: &str,
        plan: &Plan,
        roots: impl Iterator<Item = &'r str>,
    ) -> Limited<Vec<Document>> {
        let mut stages = within_limit!(self.stages(collection, plan));
        stages.push(keep_roots(roots));
        let documents = self.lookups.run_one(collection, stages)?;
        Ok((documents.len() <= self.limit).then_some(documents))
    }
}

/// A router that has enough documents interrupts the shards that are still looking, and that aborts the transaction. To
/// merge them in order, it must wait for all.
fn sort_before_limit(plan: &mut Plan) {
    for node in &mut plan.nodes {
        match node {
            Node::Window(window) | Node::ChooseByView { window, .. } if !window.sort.is_empty() => return,
            Node::Window(window) | Node::ChooseByView { window, .. } if window.limit.is_some() => {
                return window.sort = Window::by_id().sort;
            }
            // A search has an order of its own, and the caller's stages are as on the driver.
            Node::Restricted { .. } | Node::Stages { .. } | Node::Join { .. } | Node::Facet(_) => return,
            _ => {}
        }
    }
}

pub fn keep_roots<'r>(roots: impl Iterator<Item = &'r str>) -> Value {
    let roots: BTreeSet<&str> = roots.chain(["_id"]).collect();
    doc! { "$project" => Value::object(roots.into_iter().map(|root| (root, 1.into()))) }
}

/// Those that a caller's stages can have, each with the collection that it reads.
fn inner_plans<'n>(node: &'n mut Node, enclosing: &str) -> Vec<(String, &'n mut Plan)> {
    match node {
        Node::Join { from, view, .. } => view.iter_mut().map(|view| (from.clone(), view)).collect(),
        Node::JoinOnHidden { collection, showing, hiding, .. } => {
            vec![(collection.clone(), showing), (collection.clone(), hiding)]
        }
        Node::Facet(facets) => facets.iter_mut().map(|(_, plan)| (enclosing.to_owned(), plan)).collect(),
        _ => Vec::new(),
    }
}
