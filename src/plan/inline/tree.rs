//! Follows `parentField` with one command for each level, as [`crate::plan::emit::tree`] does with `$graphLookup`.

use super::{Inliner, Limited, distinct, keep_roots};
use crate::access::lookups::{Lookups, Step};
use crate::error::Error;
use crate::expression::keys::keys_of;
use crate::filter::{Filter, RelationId, Test};
use crate::path;
use crate::plan::emit::tree::is_link;
use crate::plan::node::{Node, Plan};
use crate::value::order::{ValueMap, ValueSet};
use crate::value::slots::NO_SLOTS;
use crate::value::{Value, doc, list};
use bson::{Bson, Document};
use std::collections::BTreeSet;

/// From the values at the first path of one document to the documents that have one at the second.
pub type Direction<'d> = (&'d str, &'d str);

impl Inliner<'_, '_> {
    /// The keys that a plan gives if it follows a tree, and nothing for any other plan.
    pub(super) fn in_tree(&mut self, plan: &Plan) -> Limited<Option<Vec<Bson>>> {
        let is_tree = |id: &RelationId| self.access.relation(*id).config.tree().is_some();
        match &plan.nodes[..] {
            [Node::HeldInTree { relation, keys, among, targets }] => {
                self.held_in_tree(*relation, keys, among, targets).map(Some)
            }
            [.., Node::Keys { relation, .. }] if is_tree(relation) => self.all_keys(*relation).map(Some),
            _ => Ok(None),
        }
    }

    fn held_in_tree(
        &mut self,
        id: RelationId,
        asked: &Value,
        among: &Filter,
        targets: &Plan,
    ) -> Limited<Vec<Bson>> {
        let relation = self.access.relation(id).config;
        let (key, parent) =
            relation.tree().ok_or_else(|| Error::internal("a relation without parentField is followed"))?;
        let asked = asked.as_array().unwrap_or_default();
        let asked = NO_SLOTS.resolve_all(asked)?;
        let restriction = doc! { "$and" => list![is_link(key, parent), among.to_query()] };
        let links = follow(&relation.target, (parent, key), &restriction, &asked, usize::MAX, self.lookups)?;

        let on_the_way = asked.iter().chain(links.iter().flat_map(|link| keys_of(link, parent)));
        let given = Plan::of(Node::Filter(Filter::field(key, Test::In(on_the_way.collect()))))
            .followed_by(targets.clone());
        let mut stages = self.stages(&relation.target, &given)?;
        stages.push(keep_roots([path::root(key)].into_iter()));
        let given = self.lookups.run_one(&relation.target, stages)?;

        let given: Vec<&Bson> = given.iter().flat_map(|target| keys_of(target, key)).collect();
        let below = Links::new(&links, (key, parent)).reached_from(given.clone());
        let held: ValueSet = below.into_iter().flat_map(|link| keys_of(link, key)).chain(given).collect();
        Ok(asked.iter().filter(|key| held.contains(key)).cloned().collect())
    }
}

/// What `$graphLookup` would find, with only `_id` and the two paths. It stops once that is more than `limit`.
pub fn follow(
    collection: &str,
    (from, to): Direction,
    restriction: &Value,
    start: &[Bson],
    limit: usize,
    lookups: &mut Lookups,
) -> Step<Vec<Document>> {
    let (mut links, mut asked, mut frontier) = (Vec::<Document>::new(), Vec::new(), start.to_vec());
    while !frontier.is_empty() && links.len() <= limit {
        let is_next = Filter::field(to, Test::In(frontier.iter().collect())).to_query();
        let mut stages = vec![doc! { "$match" => doc! { "$and" => list![is_next, restriction] } }];
        if limit < usize::MAX {
            // See [`super::sort_before_limit`].
            stages.extend([doc! { "$sort" => doc! { "_id" => 1 } }, doc! { "$limit" => limit + 1 }]);
        }
        stages.push(keep_roots([from, to].into_iter().map(path::root)));
        let found = lookups.run_one(collection, stages)?;
        asked.append(&mut frontier);
        let known: ValueSet = asked.iter().collect();
        let next = found.iter().flat_map(|link| keys_of(link, from));
        frontier = distinct(next.filter(|key| !known.contains(key)));
        links.extend(found);
    }
    Ok(links)
}

/// The documents that [`follow`] has found, to be followed again in memory.
pub struct Links<'l> {
    links: &'l [Document],
    from: &'l str,
    /// For each value, the places of the links that it leads to.
    places: ValueMap<&'l Bson, usize>,
}

impl<'l> Links<'l> {
    pub fn new(links: &'l [Document], (from, to): Direction<'l>) -> Self {
        let leading_to = |(place, link)| keys_of(link, to).into_iter().map(move |key| (key, place));
        Links { links, from, places: links.iter().enumerate().flat_map(leading_to).collect() }
    }

    pub fn reached_from(&self, mut open: Vec<&'l Bson>) -> Vec<&'l Document> {
        let mut reached = BTreeSet::new();
        while let Some(value) = open.pop() {
            for place in self.places.get(value) {
                if reached.insert(*place) {
                    open.extend(keys_of(&self.links[*place], self.from));
                }
            }
        }
        reached.into_iter().map(|place| &self.links[place]).collect()
    }
}
