//! Finds the role of a document at hand: the one that a read would give it.

use super::stored::holding;
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole};
use crate::config::Collection;
use crate::error::{Error, Result};
use crate::expression::keys::keys_of;
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::emit::stage::{one_row, replace_with};
use crate::plan::{Planner, Strategy, emit, row};
use crate::value::doc;
use crate::value::order::ValueSet;
use crate::value::slots::Slots;
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};

/// A lookup spells its keys out twice, and must stay well under 16 MB.
const KEY_BYTES_PER_LOOKUP: usize = 4_000_000;

/// A document, with what is known so far of its relations.
#[derive(Clone, Default)]
pub struct Subject {
    pub document: Document,
    pub related: BTreeMap<RelationId, bool>,
    /// For each relation that [`Judge::look_up`] found to hold: the keys for which it does not.
    pub foreign_keys: BTreeMap<RelationId, Vec<Bson>>,
}

impl Subject {
    /// `flag` reads a row of [`crate::plan::Output::Facts`].
    pub fn new(document: Document, roles: &[BoundRole], flag: impl Fn(&str) -> Option<bool>) -> Subject {
        let known = |id| Some((id, flag(&row::flag(id))?));
        let related = roles.iter().filter_map(|role| known(role.relation?)).collect();
        Subject { document, related, foreign_keys: BTreeMap::new() }
    }

    pub fn from_row(mut row: Document, roles: &[BoundRole]) -> Result<Subject> {
        let Some(Bson::Document(document)) = row.remove(row::DOCUMENT) else {
            return Err(Error::internal("a row has no document"));
        };
        Ok(Subject::new(document, roles, |name| row.get_bool(name).ok()))
    }

    /// A relation holds by any one key. But where the key also grants access, as a membership's `orgID`
    /// does, a second key in an array would open what the user has no role on.
    pub fn adds_foreign_key(&self, bound: &BoundRole, before: &Document) -> bool {
        let relation = bound.role.relation.as_ref().filter(|_| !bound.role.granting_roots.is_empty());
        let foreign = bound.relation.and_then(|id| self.foreign_keys.get(&id));
        relation.zip(foreign).is_some_and(|(relation, foreign)| {
            let old: ValueSet = keys_of(before, &relation.local_path).into_iter().collect();
            foreign.iter().any(|key| !old.contains(key))
        })
    }
}

pub struct Judge<'a> {
    access: &'a Access<'a>,
    /// With the server's time, where a role needs that.
    pub slots: Slots<'a>,
    roles: Vec<(Matcher, Option<RelationId>)>,
    /// All of the user's keys, as rows, for the relations that are not to be looked up any more.
    gathered: BTreeMap<RelationId, Vec<Document>>,
}

impl<'a> Judge<'a> {
    pub fn new(access: &'a Access<'a>, roles: &[BoundRole], slots: Slots<'a>) -> Result<Self> {
        let role = |bound: &BoundRole| Ok((Matcher::new(&bound.filter, slots)?, bound.relation));
        Ok(Judge {
            access,
            slots,
            roles: roles.iter().map(role).collect::<Result<_>>()?,
            gathered: BTreeMap::new(),
        })
    }

    /// Takes all of the user's keys under these relations now, and answers later questions from them.
    pub fn gather(&mut self, relations: BTreeSet<RelationId>, lookups: &mut Lookups) -> Step<()> {
        let query = |id: &RelationId| {
            let keys = emit::stages(&Planner::nested(self.access).keys(*id, &[]), self.access)?;
            Ok((self.access.relation(*id).config.target.as_str(), keys))
        };
        let answers = lookups.run(relations.iter().map(query).collect::<Result<_>>()?)?;
        self.gathered.extend(relations.into_iter().zip(answers));
        Ok(())
    }

    /// The index of the subject's role, or else the relations that must be looked up to tell.
    pub fn role_of(&self, subject: &Subject) -> Result<Option<usize>, Vec<RelationId>> {
        let mut open = Vec::new();
        for (index, (matcher, relation)) in self.roles.iter().enumerate() {
            let holds = relation.map_or(Some(true), |id| subject.related.get(&id).copied());
            if holds == Some(false) || !matcher.matches(&subject.document) {
                continue;
            }
            match holds {
                Some(_) => return if open.is_empty() { Ok(Some(index)) } else { Err(open) },
                None => open.extend(*relation),
            }
        }
        if open.is_empty() { Ok(None) } else { Err(open) }
    }

    /// The relations that stand between the subject and its role.
    pub fn open_relations(&self, subject: &Subject) -> Vec<RelationId> {
        self.role_of(subject).err().unwrap_or_default()
    }

    /// For a subject whose open relations have been looked up.
    pub fn known_role(&self, subject: &Subject) -> Result<Option<usize>> {
        self.role_of(subject).map_err(|_| Error::internal("a relation was not looked up"))
    }

    /// Looks up the given relations of each subject. It asks only about their own keys, in one query for each relation.
    pub fn look_up(
        &self,
        mut subjects: Vec<(&mut Subject, Vec<RelationId>)>,
        lookups: &mut Lookups,
    ) -> Step<()> {
        let mut askers: BTreeMap<RelationId, Vec<usize>> = BTreeMap::new();
        for (index, (subject, relations)) in subjects.iter().enumerate() {
            for id in relations.iter().filter(|id| !subject.related.contains_key(id)) {
                askers.entry(*id).or_default().push(index);
            }
        }
        askers.values_mut().for_each(Vec::dedup);
        let planner = Planner { strategy: Strategy::PerDocument, ..Planner::nested(self.access) };
        let (mut asked, mut queries) = (Vec::new(), Vec::new());
        for (id, indexes) in askers.iter().filter(|(id, _)| !self.gathered.contains_key(id)) {
            let relation = self.access.relation(*id).config;
            let keys =
                indexes.iter().flat_map(|index| keys_of(&subjects[*index].0.document, &relation.local_path));
            for batch in in_batches(keys.collect()) {
                // Each lookup spells its keys out, and each answer may too.
                self.access.payload.budget.spend(2 * batch.len())?;
                asked.push(*id);
                queries.push((
                    relation.target.as_str(),
                    emit::stages(&planner.keys(*id, &[Test::In(batch.into_iter().collect())]), self.access)?,
                ));
            }
        }
        let answers = lookups.run(queries)?;
        for (id, indexes) in askers {
            let rows =
                asked.iter().zip(&answers).filter(|(about, _)| **about == id).flat_map(|(_, rows)| rows);
            let rows = rows.chain(self.gathered.get(&id).into_iter().flatten());
            let granted: ValueSet = rows.filter_map(|row| row.get("_id")).collect();
            for index in indexes {
                let subject = &mut *subjects[index].0;
                let keys = keys_of(&subject.document, &self.access.relation(id).config.local_path);
                let (held, foreign): (Vec<&Bson>, Vec<&Bson>) =
                    keys.into_iter().partition(|key| granted.contains(key));
                subject.related.insert(id, !held.is_empty());
                if !held.is_empty() && !foreign.is_empty() {
                    subject.foreign_keys.insert(id, foreign.into_iter().cloned().collect());
                }
            }
        }
        Ok(())
    }
}

/// For a document that is not stored, and so comes with no time of the server's.
pub fn with_server_time<'s>(
    slots: Slots<'s>,
    collection: &Collection,
    lookups: &mut Lookups,
) -> Step<Slots<'s>> {
    if !collection.needs.reads_clock {
        return Ok(slots);
    }
    let stages = [one_row(), vec![replace_with(doc! { row::TIME => "$$NOW" })]].concat();
    let now = lookups
        .run_one(&collection.name, stages)?
        .pop()
        .and_then(|row| row.get_datetime(row::TIME).ok().copied());
    Ok(Slots { now, ..slots })
}

/// The distinct keys, in lists that each fit one query.
fn in_batches(keys: ValueSet<'_>) -> Vec<Vec<&Bson>> {
    let mut batches: Vec<Vec<&Bson>> = Vec::new();
    let mut bytes = 0;
    for key in keys.values() {
        let size = holding("0000000", key).to_vec().map_or(0, |bytes| bytes.len());
        bytes += size;
        match batches.last_mut() {
            Some(batch) if bytes <= KEY_BYTES_PER_LOOKUP => batch.push(key),
            _ => {
                batches.push(vec![key]);
                bytes = size;
            }
        }
    }
    batches
}

/// The filter that a document passes exactly when its role is the one at `index`, given its relations.
pub fn has_role(roles: &[BoundRole], index: usize, subject: &Subject) -> Filter {
    let earlier = Filter::or(roles[..index].iter().map(BoundRole::holds)).negated();
    // A relation that was not looked up made no difference: that role's own filter had failed.
    let as_checked = |id| Some(Filter::Const(subject.related.get(&id).copied().unwrap_or(true)));
    Filter::and([roles[index].holds(), earlier]).with_relations(as_checked)
}
