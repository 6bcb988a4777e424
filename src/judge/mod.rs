//! Finds the roles of a document at hand: those that a read would give it.

mod ancestors;
mod effective_roles;
mod held_keys;
pub mod own_target;
pub mod stored;

pub use effective_roles::EffectiveRoles;
pub use held_keys::{held_among, in_batches};

use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole};
use crate::config::{Collection, Relation};
use crate::error::{Error, Result};
use crate::filter::RelationId;
use crate::filter::evaluate::Matcher;
use crate::plan::emit::stage::{one_row, replace_with};
use crate::plan::{Planner, inline, row};
use crate::protocol::Wanted;
use crate::value::doc;
use crate::value::order::ValueSet;
use crate::value::slots::{Slots, read_documents};
use bson::{Bson, Document};
use held_keys::{HeldKeys, by_local_key};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// A document, with what is known so far of its relations.
#[derive(Clone)]
pub struct Joined {
    pub document: Document,
    pub related: BTreeMap<RelationId, bool>,
    /// For each relation that [`Judge::look_up`] found to hold: the keys for which it does not.
    pub unmatched_keys: BTreeMap<RelationId, Vec<Bson>>,
}

impl From<Document> for Joined {
    fn from(document: Document) -> Joined {
        Joined { document, related: BTreeMap::new(), unmatched_keys: BTreeMap::new() }
    }
}

impl Joined {
    /// `flag` reads a row of [`crate::plan::Output::CheckRows`].
    pub fn new(document: Document, roles: &[BoundRole], flag: impl Fn(&str) -> Option<bool>) -> Joined {
        let known = |id: RelationId| Some((id, flag(&row::mark(id))?));
        let related = roles.iter().flat_map(BoundRole::looked_up).filter_map(known).collect();
        Joined { document, related, unmatched_keys: BTreeMap::new() }
    }

    pub fn from_row(mut row: Document, roles: &[BoundRole]) -> Result<Joined> {
        let Some(Bson::Document(document)) = row.remove(row::DOCUMENT) else {
            return Err(Error::internal("a row has no document"));
        };
        Ok(Joined::new(document, roles, |name| row.get_bool(name).ok()))
    }

    pub fn is_related(&self, id: RelationId) -> bool {
        self.related.get(&id) == Some(&true)
    }

    /// Whether each of the role's relations is known to be as the role wants it.
    pub fn has_relations_of(&self, bound: &BoundRole) -> bool {
        bound.wanted().all(|(id, finds)| self.related.get(&id) == Some(&finds))
    }
}

pub struct Judge<'a> {
    pub access: &'a Access<'a>,
    pub collection: &'a Collection,
    pub roles: Rc<[BoundRole<'a>]>,
    /// With the server's time, where a role needs that.
    pub slots: Slots<'a>,
    filters: Rc<[Matcher]>,
    /// All of the user's keys, for the relations that are not to be looked up any more.
    gathered: HeldKeys,
    by_roles: RefCell<BTreeMap<Vec<usize>, Rc<EffectiveRoles<'a>>>>,
}

impl<'a> Judge<'a> {
    /// `filters` are the [`matchers`] of these roles, for the same payload and the same time.
    pub fn new(
        access: &'a Access<'a>,
        collection: &'a Collection,
        roles: Rc<[BoundRole<'a>]>,
        slots: Slots<'a>,
        filters: Rc<[Matcher]>,
    ) -> Self {
        let (gathered, by_roles) = Default::default();
        Judge { access, collection, roles, slots, filters, gathered, by_roles }
    }

    /// For documents that come with no time of the server's: new ones, and those of change events.
    pub fn at_server_time<'p: 'a>(
        access: &'a mut Access<'p>,
        collection: &'p Collection,
        slots: Slots<'a>,
        lookups: &mut Lookups,
    ) -> Step<Self> {
        let roles = access.roles(collection)?;
        let slots = with_server_time(slots, collection, lookups)?;
        Ok(Judge::new(access, collection, roles.clone(), slots, matchers(&roles, slots)?))
    }

    /// For results that the server has just worked out. A time that it put into them must not lie in the future.
    pub fn update_time(&mut self, lookups: &mut Lookups) -> Step<()> {
        if self.collection.needs.reads_clock {
            self.slots = with_server_time(self.slots, self.collection, lookups)?;
            self.filters = matchers(&self.roles, self.slots)?;
        }
        Ok(())
    }

    /// Fetches all of the user's keys under these relations now, and answers later lookups from them.
    pub fn gather(&mut self, relations: BTreeSet<RelationId>, lookups: &mut Lookups) -> Step<()> {
        let plans = relations.iter().map(|id| (*id, Planner::nested(self.access).keys(*id)));
        let answers = inline::run(plans.collect(), self.access, lookups)?;
        self.gathered.extend(relations.into_iter().zip(answers));
        Ok(())
    }

    /// The indexes of the roles that hold and count, or else the relations that must be looked up to tell.
    fn roles_of(&self, joined: &Joined) -> Result<Vec<usize>, Vec<RelationId>> {
        let (mut held, mut open) = (Vec::new(), Vec::new());
        for (index, (bound, filter)) in self.roles.iter().zip(self.filters.iter()).enumerate() {
            let fails = |(id, finds): (_, bool)| joined.related.get(&id) == Some(&!finds);
            let counts = match (&bound.role.denial, held.first()) {
                (_, None) => true,
                (None, _) => bound.role.is_united,
                (Some(denial), Some(first)) => denial.from <= *first,
            };
            if !counts || bound.wanted().any(fails) || !filter.matches(&joined.document) {
                continue;
            }
            if !joined.has_relations_of(bound) {
                open.extend(bound.looked_up().filter(|id| !joined.related.contains_key(id)));
            } else if bound.role.is_united && bound.role.is_ban {
                return Ok(vec![index]);
            } else {
                held.push(index);
            }
        }
        if open.is_empty() { Ok(held) } else { Err(open) }
    }

    /// The relations that must still be looked up to tell its roles.
    pub fn open_relations(&self, joined: &Joined) -> Vec<RelationId> {
        self.roles_of(joined).err().unwrap_or_default()
    }

    /// For a document whose open relations have been looked up.
    pub fn effective_roles(&self, joined: &Joined) -> Result<Rc<EffectiveRoles<'a>>> {
        let held = self.roles_of(joined).map_err(|_| Error::internal("a relation was not looked up"))?;
        let new = |held: &Vec<usize>| Rc::new(EffectiveRoles::among(&self.roles, held));
        Ok(self.by_roles.borrow_mut().entry(held).or_insert_with_key(new).clone())
    }

    /// Finds a relation of the role under which the document gains a key that the user does not hold. A
    /// relation holds by any one key. But where keys also grant access, as a membership's `orgID` does, each
    /// of them must be the user's.
    pub fn gains_unmatched_key(
        &self,
        role: usize,
        joined: &Joined,
        before: &Document,
    ) -> Result<Option<&'a Relation>> {
        for id in &self.roles[role].relations {
            let relation = self.access.relation(*id).config;
            let Some(unmatched) = joined.unmatched_keys.get(id) else { continue };
            let old = relation.keys_of(before)?;
            let old: ValueSet = old.iter().collect();
            if !self.collection.granting_roots(relation).is_empty()
                && unmatched.iter().any(|key| !old.contains(key))
            {
                return Ok(Some(relation));
            }
        }
        Ok(None)
    }

    /// Looks up the `wanted` relations of each document, which is given with its index. It asks only about
    /// their own keys, in one query for each relation.
    pub fn look_up(
        &self,
        documents: &mut [Joined],
        wanted: impl Fn(usize, &Joined) -> Vec<RelationId>,
        lookups: &mut Lookups,
    ) -> Step<()> {
        let budget = self.access.payload.budget;
        let mut all_keys: BTreeMap<RelationId, BTreeMap<usize, Vec<Bson>>> = BTreeMap::new();
        for (index, joined) in documents.iter().enumerate() {
            for id in wanted(index, joined).into_iter().filter(|id| !joined.related.contains_key(id)) {
                let relation = self.access.relation(id).config;
                let keys = relation.keys_of(&joined.document)?;
                // Combined keys can far outnumber the values that they are made of.
                budget.spend(if relation.is_combined() { keys.len().saturating_sub(1) } else { 0 })?;
                all_keys.entry(id).or_default().insert(index, keys);
            }
        }
        let asked = all_keys.iter().filter(|(id, _)| !self.gathered.contains_key(id));
        let asked = asked.map(|(id, keys)| (*id, keys.values().flatten().collect()));
        let answers = held_among(asked, self.access, lookups)?;
        for (id, keys_by_document) in all_keys {
            let relation = self.access.relation(id);
            let rows = answers.get(&id).or(self.gathered.get(&id)).into_iter().flatten();
            let held = by_local_key(relation, rows);
            for (index, keys) in keys_by_document {
                let document = &documents[index].document;
                let on_key = relation.correlation.as_ref().map(|one| one.on_key.with_outer(document));
                let on_key = on_key.map(|filter| Matcher::new(&filter, self.slots)).transpose()?;
                let passes = |whole: &&Bson| match &on_key {
                    Some(test) => whole.as_document().is_some_and(|parts| test.matches(parts)),
                    None => true,
                };
                let (matched, unmatched): (Vec<_>, Vec<_>) =
                    keys.into_iter().partition(|key| held.get(key).any(passes));
                documents[index].related.insert(id, !matched.is_empty());
                if !matched.is_empty() && !unmatched.is_empty() {
                    documents[index].unmatched_keys.insert(id, unmatched);
                }
            }
        }
        Ok(())
    }
}

pub fn matchers(roles: &[BoundRole], slots: Slots) -> Result<Rc<[Matcher]>> {
    roles.iter().map(|bound| Matcher::new(&bound.filter, slots)).collect()
}

fn with_server_time<'s>(slots: Slots<'s>, collection: &Collection, lookups: &mut Lookups) -> Step<Slots<'s>> {
    if !collection.needs.reads_clock {
        return Ok(slots);
    }
    let stages = [one_row(), vec![replace_with(doc! { row::TIME => "$$NOW" })]].concat();
    let answer = read_documents(lookups.ask(vec![Wanted::Evaluation { evaluate: stages.into() }])?[0])?.pop();
    Ok(Slots { now: answer.and_then(|row| row.get_datetime(row::TIME).ok().copied()), ..slots })
}
