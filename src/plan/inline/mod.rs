//! Runs plans where the server allows no `$lookup`: in a transaction on a sharded cluster.
//!
//! Such a plan probes each document. The keys that the user holds are fetched by commands of their own, in the same
//! transaction, and then stand in the plan as lists. They are all of the user's keys or only those of the documents asked
//! for, whichever are fewer: each is tried up to a limit, which grows until one of them ends within it.

pub mod tree;

use super::Planner;
use super::emit::{self, tree::is_link};
use super::node::{Node, Plan};
use super::window::{Count, Window};
use crate::access::Access;
use crate::access::lookups::{Lookups, Step, Stop};
use crate::error::{Code, Error};
use crate::expression::keys::{ONLY_KEY, keys_of};
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::value::order::ValueSet;
use crate::value::{Value, doc, is_short};
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};
use tree::follow;

/// In documents. A list of more keys than this would not fit in a command.
const HIGHEST_LIMIT: usize = 500_000;
const GROWTH: usize = 16;
/// For a filter that names up to this many documents, their keys are asked for at once.
const FEW_IDS: usize = 16;

/// Why an attempt has ended without a result.
enum Halt {
    /// A command has given more documents than the limit.
    OverLimit,
    Stopped(Stop),
}

impl<E: Into<Stop>> From<E> for Halt {
    fn from(stop: E) -> Halt {
        Halt::Stopped(stop.into())
    }
}

type Limited<T> = Result<T, Halt>;

/// The stages of a plan that starts on `collection`.
pub fn stages(collection: &str, plan: Plan, access: &Access, lookups: &mut Lookups) -> Step<Vec<Value>> {
    if access.sharding.allows_joins() {
        return Ok(emit::stages(&plan, access)?);
    }
    Inliner::new(access, lookups).with_growing_limit(|inliner| inliner.stages(collection, &plan))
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
        let keys = inliner.with_growing_limit(|inliner| inliner.in_tree(plan))?;
        if keys.is_none() {
            let stages = inliner.with_growing_limit(|inliner| inliner.stages(target(*id), plan))?;
            queries.push((target(*id), stages));
        }
        answers.push(keys.map(|keys| keys.into_iter().map(|key| bson::doc! { "_id": key }).collect()));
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
            match attempt(self) {
                Ok(result) => return Ok(result),
                Err(Halt::Stopped(stop)) => return Err(stop),
                Err(Halt::OverLimit) => {}
            }
        }
        let message = "in a transaction on a sharded cluster, a command must list this user's keys, and they are too \
            many; narrow the filter, or make the call outside the transaction";
        Err(Code::TooLarge.at("", message).into())
    }

    fn stages(&mut self, collection: &str, plan: &Plan) -> Limited<Vec<Value>> {
        let mut inlined = self.plan(collection, plan)?;
        if !self.access.sharding.is_unsharded(collection) {
            sort_before_limit(&mut inlined);
        }
        Ok(emit::stages(&inlined, self.access)?)
    }

    fn plan(&mut self, collection: &str, plan: &Plan) -> Limited<Plan> {
        let (mut inlined, mut lists) = (Plan::default(), BTreeMap::new());
        for node in &plan.nodes {
            let resolved = |filter: &Filter| filter.with_relations(|id| lists.get(&id).cloned());
            let node = match node {
                Node::Probe(probes) => {
                    for &(id, _) in probes {
                        let (held, asked) = self.keys(collection, plan, id)?;
                        inlined.nodes.extend(asked.map(|keys| Node::Recheck(vec![(id, keys)])));
                        let held = held.iter().map(Value::from).collect();
                        lists.insert(id, self.access.has_one_of(id, held, collection)?);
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
                other => self.inner_plans(collection, other.clone())?,
            };
            inlined.push(node);
        }
        Ok(inlined)
    }

    /// The node, with the plans inlined that a caller's stages can have.
    fn inner_plans(&mut self, enclosing: &str, mut node: Node) -> Limited<Node> {
        let (collection, plans) = match &mut node {
            Node::Join { from, view: Some(view), .. } => (from.as_str(), vec![view]),
            Node::JoinOnHidden { collection, showing, hiding, .. } => (&**collection, vec![showing, hiding]),
            Node::Facet(facets) => (enclosing, facets.iter_mut().map(|(_, plan)| plan).collect()),
            _ => return Ok(node),
        };
        for plan in plans {
            *plan = self.plan(collection, plan)?;
        }
        Ok(node)
    }

    /// The keys that the user holds. Unless those are all of the user's, also the keys that were asked about.
    fn keys(&mut self, collection: &str, plan: &Plan, id: RelationId) -> Limited<(Vec<Bson>, Option<Value>)> {
        let first_filter = match &plan.nodes[..] {
            [Node::Scan(_), Node::Filter(filter), ..] | [Node::Filter(filter), ..] => filter,
            _ => &Filter::TRUE,
        };
        // The commands for the documents' keys have neither the caller's collation nor their variables.
        let may_narrow = !self.access.is_collated;
        if !(may_narrow && first_filter.required_values("_id").is_some_and(|ids| is_short(ids, FEW_IDS))) {
            match self.all_keys(id) {
                Err(Halt::OverLimit) if may_narrow => {}
                all => return Ok((all?, None)),
            }
        }
        let filter = first_filter.loosened(&|leaf| matches!(leaf, Filter::Opaque(_)));
        let relation = self.access.relation(id).config;
        let documents = Plan::of(Node::Filter(filter)).then(Node::Window(self.past_limit()));
        let mut keys = Vec::new();
        for document in self.read(collection, &documents, relation.local_roots())? {
            keys.extend(relation.keys_of(&document)?);
        }
        let asked: Vec<Value> =
            ValueSet::from_iter(&keys).values().iter().copied().map(Value::from).collect();
        let among = Planner::nested(self.access).held_among(id, asked.clone(), Filter::TRUE);
        let held = match self.in_tree(&among)? {
            Some(keys) => keys,
            None => {
                let stages = self.stages(&relation.target, &among)?;
                ids(self.lookups.run_one(&relation.target, stages)?)
            }
        };
        // The server spells out only so many keys of several fields, and has this one in place of more.
        let stand_in = relation.is_combined().then(|| (!ONLY_KEY).into());
        Ok((held, Some(asked.into_iter().chain(stand_in).collect())))
    }

    fn all_keys(&mut self, id: RelationId) -> Limited<Vec<Bson>> {
        if self.all_keys.get(&id).is_none_or(|known| known.as_ref().is_err_and(|limit| *limit < self.limit)) {
            // This stays if the keys pass the limit.
            self.all_keys.insert(id, Err(self.limit));
            let keys = self.read_all_keys(id)?;
            self.all_keys.insert(id, Ok(keys));
        }
        self.all_keys[&id].clone().or(Err(Halt::OverLimit))
    }

    /// Those of the qualifying targets, and in a tree those of their descendants.
    fn read_all_keys(&mut self, id: RelationId) -> Limited<Vec<Bson>> {
        let (planner, relation) = (Planner::nested(self.access), self.access.relation(id).config);
        if relation.correlation.is_some() {
            let plan = planner.keys(id).then(Node::Window(self.past_limit()));
            return self.read(&relation.target, &plan, [].into_iter()).map(ids);
        }
        let targets = planner.first_targets(id, Filter::TRUE, self.past_limit());
        let roots = relation.pairs.iter().map(|pair| path::root(&pair.target));
        let mut keys = Vec::new();
        for target in self.read(&relation.target, &targets, roots)? {
            keys.extend(relation.keys_of_target(&target)?);
        }
        if let Some((key, parent)) = relation.tree() {
            let restriction = is_link(key, parent);
            let links =
                follow(&relation.target, (key, parent), &restriction, &keys, self.limit, self.lookups)?;
            keys.extend(self.within_limit(links)?.iter().flat_map(|link| keys_of(link, key)).cloned());
        }
        Ok(distinct(&keys))
    }

    fn past_limit(&self) -> Window {
        Window::first(Count::of(self.limit as u64 + 1))
    }

    fn within_limit(&self, documents: Vec<Document>) -> Limited<Vec<Document>> {
        if documents.len() <= self.limit { Ok(documents) } else { Err(Halt::OverLimit) }
    }

    /// The plan's documents, with only these root fields.
    fn read<'r>(
        &mut self,
        collection: &str,
        plan: &Plan,
        roots: impl Iterator<Item = &'r str>,
    ) -> Limited<Vec<Document>> {
        let mut stages = self.stages(collection, plan)?;
        stages.push(keep_roots(roots));
        let documents = self.lookups.run_one(collection, stages)?;
        self.within_limit(documents)
    }
}

fn ids(rows: Vec<Document>) -> Vec<Bson> {
    rows.into_iter().filter_map(|mut row| row.remove("_id")).collect()
}

fn distinct<'k>(keys: impl IntoIterator<Item = &'k Bson>) -> Vec<Bson> {
    ValueSet::from_iter(keys).values().iter().copied().cloned().collect()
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
