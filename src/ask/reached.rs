//! Fetches a document, and every target that could give somebody a role on it.

use super::Question;
use crate::access::lookups::Step;
use crate::budget::Budget;
use crate::config::{Relation, Role};
use crate::error::{Code, Error, Result, child};
use crate::expression::keys::{keys_of, part_name};
use crate::expression::mapped;
use crate::filter::bind::Unknowns;
use crate::filter::evaluate::Matcher;
use crate::filter::payload::Payload;
use crate::filter::walk::Part;
use crate::filter::{Comparator, Filter, Test};
use crate::judge::in_batches;
use crate::judge::stored::require_defined;
use crate::path;
use crate::plan::emit::stage::{each_of, one_row, replace_with};
use crate::plan::emit::tree::{following, is_link};
use crate::plan::inline::keep_roots;
use crate::plan::inline::tree::{Direction, Links, follow};
use crate::plan::row::{DOCUMENT, FOUND, NAMES, TIME, UNINDEXED};
use crate::protocol::NamedDocument;
use crate::value::order::ValueMap;
use crate::value::{Value, doc};
use bson::{Bson, Document};
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};

/// Some documents of one collection, with only the root fields that decide access.
pub struct Level<'a> {
    pub documents: Vec<Document>,
    pub hops: Vec<Hop<'a>>,
}

/// One relation, from the documents of a level.
pub struct Hop<'a> {
    pub relation: &'a Relation,
    pub targets: Level<'a>,
    /// For each document, the places of its targets. In a tree, their ancestors are among them.
    pub links: Vec<Vec<usize>>,
}

impl<'a> Question<'a> {
    /// A level with the one document, and the names of all its root fields. Nothing if there is no such document.
    pub(super) fn fetch(&mut self) -> Step<Option<(Level<'a>, Vec<String>)>> {
        let roles: Vec<&Role> = self.collection.roles.iter().collect();
        let row = doc! {
            DOCUMENT => only(roles.iter().flat_map(|role| role.roots())),
            NAMES => mapped(doc! { "$objectToArray" => "$$ROOT" }, "$$this.k".into()),
            TIME => "$$NOW",
        };
        let stages = vec![doc! { "$match" => naming(self.document)?.to_query() }, replace_with(row)];
        let mut rows = self.lookups.run_one(&self.collection.name, stages)?;
        if rows.len() > 1 {
            let message = "several documents have this _id, as two shards or a server-side view can; name one with the option shardKey";
            return Err(Code::UnsafeQuery.at("id", message).into());
        }
        let Some(row) = rows.pop() else { return Ok(None) };
        self.slots.now = row.get_datetime(TIME).ok().copied();
        let document = row.get_document(DOCUMENT).map_err(Error::internal)?.clone();
        let names = row.get_array(NAMES).into_iter().flatten().filter_map(Bson::as_str);
        Ok(Some((self.level(vec![document], &roles)?, names.map(str::to_owned).collect())))
    }

    fn level(&mut self, documents: Vec<Document>, roles: &[&'a Role]) -> Step<Level<'a>> {
        for document in &documents {
            require_defined(document, &document.keys().map(String::as_str).collect())?;
        }
        let mut asked: Vec<(&Relation, Vec<Vec<Bson>>)> = Vec::new();
        for relation in roles.iter().flat_map(|role| &role.relations) {
            if asked.iter().all(|(known, _)| *known != relation) {
                asked.push((relation, self.keys(&documents, roles, relation)?));
            }
        }
        let queries =
            asked.iter().map(|(relation, keys)| self.queries(relation, keys)).collect::<Result<Vec<_>>>()?;
        let counts: Vec<usize> = queries.iter().map(Vec::len).collect();
        let mut answers = self.lookups.run(queries.concat())?.into_iter();
        let mut hops = Vec::new();
        for ((relation, keys), count) in asked.into_iter().zip(counts) {
            let targets: Vec<Document> = answers.by_ref().take(count).flatten().flat_map(gathered).collect();
            let links = links(relation, &keys, &targets)?;
            let targets = self.level(targets, &self.policy.deciding_roles(relation))?;
            hops.push(Hop { relation, targets, links });
        }
        Ok(Level { documents, hops })
    }

    /// What a document must pass for the filter to hold for anybody, at any time.
    fn for_anybody(&self, filter: &Filter) -> Result<Filter> {
        let budget = Budget::for_plan();
        let nobody = Payload::new(&self.policy.symbols, BTreeMap::new(), &budget);
        nobody.bind(&filter.loosened(&is_open), Unknowns::all(true))
    }

    /// The keys of each document, with those of its ancestors in a tree. It has none where no role with this relation can hold.
    fn keys(&mut self, documents: &[Document], roles: &[&Role], relation: &Relation) -> Step<Vec<Vec<Bson>>> {
        let having = roles.iter().filter(|role| role.relations.contains(relation));
        let may_hold = self.for_anybody(&Filter::or(having.map(|role| role.filter.clone())))?;
        let may_hold = Matcher::new(&may_hold, self.slots)?;
        let own =
            |document| if may_hold.matches(document) { relation.keys_of(document) } else { Ok(Vec::new()) };
        let mut keys = documents.iter().map(own).collect::<Result<Vec<_>>>()?;
        if let Some((key, parent)) = relation.tree() {
            let above = self.links_above(&relation.target, (key, parent), keys.concat())?;
            let above = Links::new(&above, (parent, key));
            for own in &mut keys {
                let reached = above.reached_from(own.iter().collect());
                own.extend(reached.iter().flat_map(|link| keys_of(link, parent)).cloned().collect_vec());
            }
        }
        Ok(keys)
    }

    fn links_above(
        &mut self,
        target: &str,
        (key, parent): Direction,
        keys: Vec<Bson>,
    ) -> Step<Vec<Document>> {
        let (up, is_link) = ((parent, key), is_link(key, parent));
        if !self.sharding.allows_joins() {
            return follow(target, up, &is_link, &keys, usize::MAX, &mut self.lookups);
        }
        let query = |keys: Vec<&Bson>| {
            let start = doc! { "$literal" => keys.into_iter().collect::<Value>() };
            let found = each_of(following(target, start, up, is_link.clone(), DOCUMENT));
            (target, [one_row(), found, vec![keep_roots([key, parent].into_iter().map(path::root))]].concat())
        };
        let batches = in_batches(keys.iter().collect(), usize::MAX);
        Ok(self.lookups.run(batches.into_iter().map(query).collect())?.concat())
    }

    /// The lookups that find at least the targets with these keys that could qualify.
    fn queries(&self, relation: &'a Relation, keys: &[Vec<Bson>]) -> Result<Vec<(&'a str, Vec<Value>)>> {
        let may_qualify = self.for_anybody(&relation.target_filter)?;
        let of_roles = self.policy.deciding_roles(relation).into_iter().flat_map(Role::roots);
        // One row is much cheaper to send than thousands.
        let all = doc! { "$push" => only(of_roles.chain(relation.target_roots()).chain([UNINDEXED])) };
        let gather = doc! { "$group" => doc! { "_id" => Value::Null, FOUND => all } };
        let query = |keys: Vec<&Bson>| {
            let values = |index| match relation.single() {
                Some(_) => keys.iter().copied().collect(),
                None => keys.iter().filter_map(|key| key.as_document()?.get(part_name(index))).collect(),
            };
            let pairs = relation.pairs.iter().enumerate();
            let has_key = pairs.map(|(index, pair)| Filter::field(&pair.target, Test::In(values(index))));
            let filter = Filter::and(has_key.chain([may_qualify.clone()]));
            (relation.target.as_str(), vec![doc! { "$match" => filter.to_query() }, gather.clone()])
        };
        Ok(in_batches(keys.iter().flatten().collect(), usize::MAX).into_iter().map(query).collect())
    }
}

/// An expression for the document with only these root fields.
fn only<'r>(roots: impl Iterator<Item = &'r str>) -> Value {
    let roots: BTreeSet<&str> = roots.collect();
    match roots.iter().any(|root| path::is_pattern(root)) {
        true => "$$ROOT".into(),
        false => Value::object(roots.into_iter().map(|root| (root, format!("${root}").into()))),
    }
}

fn gathered(mut row: Document) -> impl Iterator<Item = Document> {
    let found = if let Some(Bson::Array(found)) = row.remove(FOUND) { found } else { Vec::new() };
    found.into_iter().filter_map(|one| if let Bson::Document(target) = one { Some(target) } else { None })
}

fn naming(NamedDocument { id, shard_key, .. }: &NamedDocument) -> Result<Filter> {
    const AT: &str = "options.shardKey";
    let is = |field: &str, value: &Value, at: &str| {
        value.require_usable(Code::InvalidQuery, at)?;
        let test = Filter::field(field, Test::Compare(Comparator::Eq, value.clone()));
        path::fault(field).map_or(Ok(test), |fault| Err(Code::InvalidQuery.at(at, fault)))
    };
    let mut tests = vec![is("_id", &id.0, "id")?];
    if let Some(given) = shard_key.get() {
        for (field, value) in
            given.as_doc().ok_or_else(|| given.mismatch(Code::InvalidQuery, AT, "an object"))?
        {
            tests.push(is(field, value, &child(AT, field))?);
        }
    }
    Ok(Filter::and(tests))
}

/// Whether it depends on the payload or on the time.
fn is_open(leaf: &Filter) -> bool {
    leaf.has_part(|part, _| match part {
        Part::Path(field) => field.contains(path::ANY),
        Part::Operand(value, _) => value.contains(&|v| matches!(v, Value::Placeholder(_) | Value::Now)),
        Part::Comparison(_) => true,
    })
}

/// For each list of keys, the places of the targets that have one of them.
fn links(relation: &Relation, keys: &[Vec<Bson>], targets: &[Document]) -> Result<Vec<Vec<usize>>> {
    let mut entries = Vec::new();
    for (place, target) in targets.iter().enumerate() {
        entries.extend(relation.keys_of_target(target)?.into_iter().map(|key| (key, place)));
    }
    let by_key = ValueMap::from_iter(entries);
    let places =
        |own: &Vec<Bson>| own.iter().flat_map(|key| by_key.get(key)).copied().sorted().dedup().collect();
    Ok(keys.iter().map(places).collect())
}
