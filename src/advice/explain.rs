//! `explainAccess`: why one document has the role that it has. The planner's own stages decide the
//! relations, and the write check's evaluator decides the filters.

use crate::access::cases::Case;
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole, can_delete, can_read};
use crate::config::permissions::UPDATE;
use crate::config::{Collection, Role};
use crate::error::{Code, Result};
use crate::expression::keys::keys_of;
use crate::filter::bind::OnUnknown;
use crate::filter::evaluate::Matcher;
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::plan::row::TIME;
use crate::plan::window::Window;
use crate::plan::{Output, Planner, Selection, emit};
use crate::protocol::replies::{Explanation, RoleExplanation};
use crate::value::Value;
use crate::value::slots::Slots;
use crate::write::judge::Subject;
use bson::Document;
use std::collections::BTreeSet;

pub struct Explainer<'a, 'l> {
    pub access: Access<'a>,
    pub slots: Slots<'a>,
    pub lookups: Lookups<'l>,
}

impl<'a> Explainer<'a, '_> {
    pub fn explain(&mut self, collection: &'a Collection, id: &Value) -> Step<Explanation> {
        id.require_usable(Code::InvalidQuery, "_id")?;
        let roles = self.access.roles(collection)?;
        let subject = self.one(
            &collection.name,
            Filter::field("_id", Test::Compare(Comparator::Eq, id.clone())),
            &roles,
        )?;
        let mut winner: Option<&Role> = None;
        let mut entries = Vec::new();
        for bound in roles.iter() {
            let failure = match &subject {
                Some(subject) => self.failure(bound, subject)?,
                None => Some("no document has this _id".to_owned()),
            };
            let matched = failure.is_none();
            let reason = failure.unwrap_or_else(|| match winner {
                Some(earlier) => format!("it holds, but \"{}\" comes first", earlier.label()),
                None if can_read(bound.role) => "it is the first role that holds".to_owned(),
                None => "it is the first role that holds, and it can read nothing".to_owned(),
            });
            winner = winner.or(matched.then_some(bound.role));
            entries.extend(bound.role.name.clone().map(|role| RoleExplanation { role, matched, reason }));
        }

        let stored: Vec<&String> = subject.iter().flat_map(|subject| subject.document.keys()).collect();
        let read =
            stored.iter().filter(|name| winner.is_some_and(|role| can_read(role) && !role.mask.hides(name)));
        let named = winner.iter().flat_map(|role| role.permissions.fields.keys());
        let mut seen = BTreeSet::from(["_id"]);
        let known = stored.iter().copied().chain(collection.schema_keys.iter().flatten()).chain(named);
        let update = known.filter(|name| {
            seen.insert(name) && winner.is_some_and(|role| role.permissions.allows_in(UPDATE, name))
        });
        Ok(Explanation {
            role: winner.and_then(|role| role.name.clone()),
            roles: entries,
            read: read.copied().cloned().collect(),
            update: update.cloned().collect(),
            delete: winner.is_some_and(can_delete),
        })
    }

    /// One stored document that passes `filter`, with the relations of `roles` looked up.
    fn one(&mut self, collection: &str, filter: Filter, roles: &[BoundRole]) -> Step<Option<Subject>> {
        let selection = Selection {
            window: Window::FIRST,
            output: Output::Facts {
                relations: roles.iter().filter_map(|role| role.relation).collect(),
                with_view: false,
            },
            ..Selection::new(collection, filter, vec![Case::EVERYONE])
        };
        let stages = emit::stages(&Planner::nested(&self.access).scanning(&selection), &self.access)?;
        let row = self.lookups.run_one(collection, stages)?.pop();
        self.slots.now = self.slots.now.or(row.as_ref().and_then(|row| row.get_datetime(TIME).ok().copied()));
        Ok(row.map(|row| Subject::from_row(row, roles)).transpose()?)
    }

    /// Why the role does not hold, if it does not.
    fn failure(&mut self, bound: &BoundRole<'a>, subject: &Subject) -> Step<Option<String>> {
        if let Some(condition) =
            self.failed_condition(&bound.role.filter, bound.role.on_unknown(), &subject.document)?
        {
            return Ok(Some(format!("filter fails at {condition}")));
        }
        let failed = bound.relation.filter(|id| subject.related.get(id) != Some(&true));
        failed.map(|id| self.failed_hop(id, &subject.document)).transpose()
    }

    fn failed_condition(
        &self,
        filter: &Filter,
        on_unknown: OnUnknown,
        document: &Document,
    ) -> Result<Option<String>> {
        for part in filter.conjuncts() {
            let bound = self.access.payload.bind(part, on_unknown)?;
            if !Matcher::new(&bound, self.slots)?.matches(document) {
                let note = if bound == Filter::FALSE {
                    ", which no document can pass with this payload"
                } else {
                    ""
                };
                return Ok(Some(format!("{}{note}", self.access.policy.describe(part))));
            }
        }
        Ok(None)
    }

    /// Follows one target, the one that comes closest, to where it fails.
    fn failed_hop(&mut self, id: RelationId, document: &Document) -> Step<String> {
        let relation = self.access.relation(id).config;
        let hop = format!("{} -> {}.{}", relation.local_path, relation.target, relation.target_path);
        let keys = keys_of(document, &relation.local_path);
        if keys.is_empty() {
            return Ok(format!("{hop}: {} is missing, null or empty", relation.local_path));
        }
        let linked = Filter::field(&relation.target_path, Test::In(keys.into_iter().collect()));
        let roles = self.access.bind_roles(self.access.policy.deciding_roles(relation))?;
        let passing = Filter::and([linked.clone(), self.access.relation(id).target_filter.clone()]);
        let Some(target) = self.one(&relation.target, passing, &roles)? else {
            let target = self.one(&relation.target, linked, &[])?;
            let condition = target
                .map(|target| {
                    self.failed_condition(&relation.target_filter, relation.on_unknown, &target.document)
                })
                .transpose()?;
            return Ok(match condition.flatten() {
                Some(condition) => format!("{hop}: targetFilter fails at {condition}"),
                None => format!("{hop}: no document of {} has that key", relation.target),
            });
        };
        let mut failures = Vec::new();
        for bound in &roles {
            match self.failure(bound, &target)? {
                None => {
                    return Ok(format!(
                        "{hop}: its role there is \"{}\", which targetRoles does not name",
                        bound.role.label()
                    ));
                }
                Some(failure) if relation.accepts(bound.role) => {
                    failures.push(format!("\"{}\" ({failure})", bound.role.label()))
                }
                Some(_) => {}
            }
        }
        Ok(format!("{hop}: no role of targetRoles holds there: {}", failures.join(", ")))
    }
}
