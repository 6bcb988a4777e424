//! Follows `parentField` with one command for each level, as [`crate::plan::emit::tree`] does with `$graphLookup`.

use super::{Inliner, Limited, keep_roots, within_limit};
use crate::access::lookups::{Lookups, Step};
use crate::error::Error;
use crate::expression::keys::keys_of;
use crate::filter::{Filter, RelationId, Test};
use crate::path;
use crate::plan::emit::tree::is_link;
use crate::plan::node::{Node, Plan};
use crate::value::order::{ValueSet, compare};
use crate::value::slots::NO_SLOTS;
use crate::value::{Value, doc, list};
use bson::{Bson, Document};
use std::collections::BTreeSet;

/// From the values at the first path of one document to the documents that have one at the second.
pub type Direction<'d> = (&'d str, &'d str);

impl Inliner<'_, '_> {
    /// The documents of a plan that follows a tree, and nothing for any other plan.
    pub(super) fn in_tree(&mut self, plan: &Plan) -> Limited<Option<Vec<Document>>> {
        let keys = match plan.nodes.split_last() {
            Some((Node::HeldInTree { relation, keys, among, targets }, [])) => {
                within_limit!(self.held_in_tree(*relation, keys, among, targets))
            }
            Some((Node::Keys { relation, .. }, _))
                if self.access.relation(*relation).config.tree().is_some() =>
            {
                within_limit!(self.all_keys(*relation))
            }
            _ => return Ok(Some(None)),
        };
        Ok(Some(Some(keys.into_iter().map(|key| bson::doc! { "_id": key }).collect())))
    }

    pub(super) fn descendants(
        &mut self,
        target: &str,
        (key, parent): Direction,
        given: &[Bson],
    ) -> Limited<Vec<Bson>> {
        let links = follow(target, (key, parent), &is_link(key, parent), given, self.limit, self.lookups)?;
        let keys = links.iter().flat_map(|link| keys_of(link, key)).cloned();
        Ok((links.len() <= self.limit).then(|| keys.collect()))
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
        let mut stages = within_limit!(self.stages(&relation.target, &given));
        stages.push(keep_roots([path::root(key)].into_iter()));
        let given = self.lookups.run_one(&relation.target, stages)?;

        let given: Vec<&Bson> = given.iter().flat_map(|target| keys_of(target, key)).collect();
        let below = Links::new(&links, (key, parent)).reached_from(given.clone());
        let held: ValueSet = below.into_iter().flat_map(|link| keys_of(link, key)).chain(given).collect();
        Ok(Some(asked.iter().filter(|key| held.contains(key)).cloned().collect()))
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
        let next: ValueSet =
            found.iter().flat_map(|link| keys_of(link, from)).filter(|key| !known.contains(key)).collect();
        frontier = next.values().iter().copied().cloned().collect();
        links.extend(found);
    }
    Ok(links)
}

/// The documents that [`follow`] has found, to be followed again in memory.
pub struct Links<'l> {
    links: &'l [Document],
    from: &'l str,
    /// Each value that leads to a link, in order, with that link's place.
    entries: Vec<(&'l Bson, usize)>,
}

impl<'l> Links<'l> {
    pub fn new(links: &'l [Document], (from, to): Direction<'l>) -> Self {
        let each = links
            .iter()
            .enumerate()
            .flat_map(|(place, link)| keys_of(link, to).into_iter().map(move |key| (key, place)));
        let mut entries: Vec<_> = each.collect();
        entries.sort_by(|a, b| compare(a.0, b.0));
        Links { links, from, entries }
    }

    pub fn reached_from(&self, mut open: Vec<&'l Bson>) -> Vec<&'l Document> {
        let mut reached = BTreeSet::new();
        while let Some(value) = open.pop() {
            let first = self.entries.partition_point(|(key, _)| compare(key, value).is_lt());
            for (_, place) in self.entries[first..].iter().take_while(|(key, _)| compare(key, value).is_eq())
            {
                if reached.insert(*place) {
                    open.extend(keys_of(&self.links[*place], self.from));
                }
            }
        }
        reached.into_iter().map(|place| &self.links[place]).collect()
    }
}
