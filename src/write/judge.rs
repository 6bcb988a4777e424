//! Finds the role of a document at hand: the one that a read would give it.

use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole};
use crate::error::{Error, Result};
use crate::filter::emit::relation_flag;
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::Planner;
use crate::plan::keys::keys_of;
use crate::value::order::{compare, equal};
use crate::value::slots::Slots;
use bson::{Bson, Document};
use std::collections::BTreeMap;

/// A lookup spells its keys out twice, and must stay well under 16 MB.
const KEY_BYTES_PER_LOOKUP: usize = 4_000_000;

/// A document, with what is known so far of its relations.
pub struct Subject {
    pub document: Document,
    pub related: BTreeMap<RelationId, bool>,
}

impl Subject {
    /// From a row of [`crate::plan::Output::Facts`].
    pub fn from_row(mut row: Document, roles: &[BoundRole]) -> Result<Subject> {
        let Some(Bson::Document(document)) = row.remove("d") else {
            return Err(Error::internal("a row has no document"));
        };
        let flag = |id| Some((id, row.get_bool(relation_flag(id)).ok()?));
        Ok(Subject { document, related: roles.iter().filter_map(|role| flag(role.relation?)).collect() })
    }
}

pub struct Judge<'a> {
    access: &'a Access<'a>,
    roles: Vec<(Matcher, Option<RelationId>)>,
}

impl<'a> Judge<'a> {
    pub fn new(access: &'a Access<'a>, roles: &[BoundRole], slots: Slots) -> Result<Self> {
        let role = |bound: &BoundRole| Ok((Matcher::new(&bound.filter, slots)?, bound.relation));
        Ok(Judge { access, roles: roles.iter().map(role).collect::<Result<_>>()? })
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

    /// The role of each subject. It asks only about their own keys, in one query for each relation.
    pub fn roles_of(&self, subjects: &mut [Subject], lookups: &mut Lookups) -> Step<Vec<Option<usize>>> {
        let mut askers: BTreeMap<RelationId, Vec<usize>> = BTreeMap::new();
        for (index, subject) in subjects.iter().enumerate() {
            self.role_of(subject)
                .err()
                .into_iter()
                .flatten()
                .for_each(|id| askers.entry(id).or_default().push(index));
        }
        let planner =
            Planner { strategy: crate::plan::Strategy::PerDocument, ..Planner::nested(self.access) };
        let (mut asked, mut queries) = (Vec::new(), Vec::new());
        for (id, indexes) in &askers {
            let relation = self.access.relation(*id).config;
            let keys =
                indexes.iter().flat_map(|index| keys_of(&subjects[*index].document, &relation.local_path));
            for batch in in_batches(keys.collect()) {
                asked.push(*id);
                queries.push((
                    relation.target.as_str(),
                    planner.keys(*id, &[Test::In(batch.into_iter().collect())]),
                ));
            }
        }
        let answers = lookups.run(queries)?;
        for (id, indexes) in askers {
            let rows =
                asked.iter().zip(&answers).filter(|(about, _)| **about == id).flat_map(|(_, rows)| rows);
            let mut granted: Vec<&Bson> = rows.filter_map(|row| row.get("_id")).collect();
            granted.sort_by(|a, b| compare(a, b));
            for index in indexes {
                let subject = &mut subjects[index];
                let keys = keys_of(&subject.document, &self.access.relation(id).config.local_path);
                let holds =
                    keys.iter().any(|key| granted.binary_search_by(|known| compare(known, key)).is_ok());
                subject.related.insert(id, holds);
            }
        }
        let settled =
            |subject: &Subject| self.role_of(subject).map_err(|_| Error::internal("a relation is unsettled"));
        Ok(subjects.iter().map(settled).collect::<Result<_>>()?)
    }
}

/// The distinct keys, in lists that each fit one query.
fn in_batches(mut keys: Vec<&Bson>) -> Vec<Vec<&Bson>> {
    keys.sort_by(|a, b| compare(a, b));
    keys.dedup_by(|a, b| equal(a, b));
    let mut batches: Vec<Vec<&Bson>> = Vec::new();
    let mut bytes = 0;
    for key in keys {
        let size = super::arrays::holding("0000000", key).to_vec().map_or(0, |bytes| bytes.len());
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
