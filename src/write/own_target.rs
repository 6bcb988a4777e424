//! Documents that are their own relation's target, such as the membership row that makes its user an admin.
//!
//! A lookup finds targets as they are before the write. This works out what it would find afterwards.

use super::judge::{Judge, Subject};
use crate::access::cases;
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole, live};
use crate::config::{Collection, Relation};
use crate::error::Result;
use crate::expression::keys::keys_of;
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::{Planner, emit};
use crate::value::Value;
use crate::value::order::ValueSet;
use crate::value::slots::Slots;
use bson::Document;

/// A relation whose target is the collection that is written.
struct OwnRelation<'a> {
    id: RelationId,
    config: &'a Relation,
    target_filter: Matcher,
    target_roles: Matcher,
}

pub struct OwnTargets<'a> {
    access: &'a Access<'a>,
    /// In the order of their roles, so each comes after those that its `targetRoles` depend on.
    own: Vec<OwnRelation<'a>>,
    all: Vec<RelationId>,
}

impl OwnRelation<'_> {
    /// Whether `target` would be a target of `document`, its own role aside.
    fn links(&self, document: &Document, target: &Document) -> bool {
        let keys: ValueSet = keys_of(target, &self.config.target_path).into_iter().collect();
        keys_of(document, &self.config.local_path).iter().any(|key| keys.contains(key))
            && self.target_filter.matches(target)
    }

    fn qualifies_itself(&self, subject: &Subject) -> bool {
        let related = |id| subject.related.get(&id) == Some(&true);
        self.links(&subject.document, &subject.document)
            && self.target_roles.matches_given(&subject.document, &related)
    }
}

impl<'a> OwnTargets<'a> {
    pub fn new(
        access: &'a Access<'a>,
        collection: &Collection,
        roles: &[BoundRole],
        slots: Slots,
    ) -> Result<Self> {
        let mut targets = OwnTargets { access, own: Vec::new(), all: Vec::new() };
        for id in live(roles).filter_map(|bound| bound.relation) {
            if targets.all.contains(&id) {
                continue;
            }
            targets.all.push(id);
            let relation = access.relation(id);
            if relation.config.target == collection.name {
                targets.own.push(OwnRelation {
                    id,
                    config: relation.config,
                    target_filter: Matcher::new(&relation.target_filter, slots)?,
                    target_roles: Matcher::new(&cases::condition(&relation.target_cases), slots)?,
                });
            }
        }
        Ok(targets)
    }

    fn concerns(&self, before: Option<&Document>, after: &Document) -> bool {
        self.own.iter().any(|own| before.into_iter().chain([after]).any(|target| own.links(after, target)))
    }

    /// What must be looked up for a changed document, before [`OwnTargets::as_changed`].
    pub fn relations_to_look_up(
        &self,
        judge: &Judge,
        before: Option<&Document>,
        after: &Subject,
    ) -> Vec<RelationId> {
        if self.concerns(before, &after.document) { self.all.clone() } else { judge.open_relations(after) }
    }

    /// For each document before and after a write: the latter with its relations as they will then be, if it
    /// is or becomes its own target.
    pub fn as_changed(
        &self,
        changes: &[(Option<&Document>, &Subject)],
        lookups: &mut Lookups,
    ) -> Step<Vec<Option<Subject>>> {
        let mut changed: Vec<_> = changes
            .iter()
            .map(|(before, after)| self.concerns(*before, &after.document).then(|| (*after).clone()))
            .collect();
        for own in &self.own {
            let (mut doubtful, mut queries) = (Vec::new(), Vec::new());
            for (subject, (before, _)) in changed.iter_mut().zip(changes) {
                let Some(subject) = subject else { continue };
                let was_target = before.filter(|before| own.links(&subject.document, before));
                if own.qualifies_itself(subject) {
                    subject.related.insert(own.id, true);
                } else if let Some(before) =
                    was_target.filter(|_| subject.related.get(&own.id) == Some(&true))
                {
                    queries.push((
                        own.config.target.as_str(),
                        self.other_target(own, before, &subject.document)?,
                    ));
                    doubtful.push(subject);
                }
            }
            for (subject, others) in doubtful.into_iter().zip(lookups.run(queries)?) {
                subject.related.insert(own.id, !others.is_empty());
            }
        }
        Ok(changed)
    }

    fn other_target(&self, own: &OwnRelation, before: &Document, after: &Document) -> Result<Vec<Value>> {
        let keys = keys_of(after, &own.config.local_path).into_iter().collect();
        let is_other = Filter::field("_id", Test::Ne(before.get("_id").into()));
        let linked = Filter::field(&own.config.target_path, Test::In(keys));
        emit::stages(
            &Planner::nested(self.access).any_target(own.id, Filter::and([linked, is_other])),
            self.access,
        )
    }
}
