//! Why a role does not hold for a document. The planner's own stages decide the relations, and `Matcher` the filters.

use super::explain::Explainer;
use super::lookalikes::{Side, note, scalars, stored_side, with_lookalikes};
use crate::access::lookups::Step;
use crate::access::{BoundRelation, BoundRole};
use crate::error::Result;
use crate::expression::keys::keys_of;
use crate::filter::bind::Unknowns;
use crate::filter::evaluate::Matcher;
use crate::filter::walk::Part;
use crate::filter::{Filter, RelationId, Test};
use crate::judge::Joined;
use crate::value::Value;
use bson::Document;

/// How far up a tree to look for a value of the wrong type.
const MOST_ANCESTORS: usize = 32;

/// The first condition that a document fails, if any, and a note on types if there is cause for one.
type Failed = Option<(String, Option<String>)>;

impl<'a> Explainer<'a> {
    /// Why the role does not hold. Nothing if it does.
    pub(super) fn failure(&mut self, bound: &BoundRole<'a>, joined: &Joined) -> Step<Option<String>> {
        let both = (&joined.document, &joined.document);
        for relation in &bound.role.relations {
            if self.failed_condition(&relation.key_is_known(), bound.unknowns, both)?.is_some() {
                let hop = relation.label();
                return Ok(Some(format!("{hop}: it is unknown, since the key is missing or has a null")));
            }
        }
        if let Some((condition, note)) = self.failed_condition(&bound.role.filter, bound.unknowns, both)? {
            return Ok(Some(format!("filter fails at {condition}{}", note.unwrap_or_default())));
        }
        let unwanted = bound.absent.iter().find(|id| joined.is_related(**id));
        let lacking = bound.relations.iter().find(|id| !joined.is_related(**id));
        let Some(id) = unwanted.or(lacking) else { return Ok(None) };
        let relation = self.access.relation(*id).config;
        let reason = match relation.is_absent {
            true => format!("a document of {} passes targetFilter, or might", relation.target),
            false => self.failed_hop(*id, &joined.document)?,
        };
        Ok(Some(format!("{}: {reason}", relation.label())))
    }

    /// `outer` is the document that `$$DOC` reads.
    fn failed_condition(
        &self,
        filter: &Filter,
        unknowns: Unknowns,
        (document, outer): (&Document, &Document),
    ) -> Result<Failed> {
        let bind = |part, unknowns| self.access.payload.bind(part, unknowns).map(|one| one.with_outer(outer));
        let holds = |bound: &Filter| Matcher::new(bound, self.slots).map(|one| one.matches(document));
        for part in filter.conjuncts() {
            let bound = bind(part, unknowns)?;
            if holds(&bound)? {
                continue;
            }
            let remark = match holds(&bind(part, Unknowns { in_document: true, ..unknowns })?)? {
                true => ", which is unknown: a value is null, missing, or of a type that it cannot take",
                false if bound == Filter::FALSE => ", which no document can pass with this payload",
                false => "",
            };
            let note = part.leaves().into_iter().find_map(|leaf| note(&self.sides(leaf, document)));
            return Ok(Some((format!("{}{remark}", self.access.policy.describe(part)), note)));
        }
        Ok(None)
    }

    fn failed_target_filter(&self, id: RelationId, target: &Document) -> Result<Failed> {
        let relation = self.access.relation(id);
        self.failed_condition(&relation.config.target_filter, relation.unknowns, (target, target))
    }

    /// What one test compares.
    fn sides(&self, leaf: &Filter, document: &Document) -> Vec<Side> {
        let symbols = &self.access.policy.symbols;
        let side = |operand: &Value| {
            if let Value::Field(field) = operand {
                return stored_side(document, field);
            }
            let name =
                operand.placeholders().next().map(|index| format!("%%{}", symbols.placeholders[index]));
            let value =
                self.access.payload.fill_with_nulls(operand).and_then(|filled| self.slots.resolve(&filled));
            (name.unwrap_or("the role's value".to_owned()), value.iter().flat_map(scalars).collect())
        };
        let mut sides = Vec::new();
        leaf.walk(&mut |part, _| match part {
            Part::Path(field) => sides.push(stored_side(document, field)),
            Part::Operand(operand, _) => sides.push(side(operand)),
            Part::Comparison(index) => sides.extend(symbols.comparisons[index].operands().map(side)),
        });
        sides
    }

    /// Follows one target, the one that comes closest, to where it fails.
    fn failed_hop(&mut self, id: RelationId, document: &Document) -> Step<String> {
        let bound = self.access.relation(id);
        let (relation, unknowns, roles) = (bound.config, bound.unknowns, bound.target_roles.clone());
        if let Some(pair) = relation.pairs.iter().find(|pair| keys_of(document, &pair.local).is_empty()) {
            return Ok(format!("{} is missing, null or empty", pair.local));
        }
        let passing = Filter::and([relation.links_to(document), bound.target_filter.clone()]);
        let correlated = Filter::and([passing.clone(), bound.links_to(document)]);
        let Some(target) = self.find_joined(&relation.target, correlated, Filter::TRUE, &roles)? else {
            if let Some(correlation) = &relation.correlation
                && let Some(target) = self.find(&relation.target, passing)?
            {
                let failed = self.failed_condition(correlation, unknowns, (&target, document))?;
                return Ok(format!("targetFilter fails at {}", failed.unwrap_or_default().0));
            }
            return self.no_target(id, document);
        };
        let mut failures = Vec::new();
        for bound in roles.iter() {
            let (role, is_accepted) = (bound.role, relation.accepts(bound.role));
            match self.failure(bound, &target)? {
                None if is_accepted && role.is_united => {}
                None => return Ok(format!("its role there is {role}, which targetRoles does not name")),
                Some(failure) => failures.extend(is_accepted.then(|| format!("{role} ({failure})"))),
            }
        }
        let above = if relation.tree().is_some() { ", or on any ancestor" } else { "" };
        Ok(format!("no role of targetRoles holds there{above}: {}", failures.join(", ")))
    }

    fn no_target(&mut self, id: RelationId, document: &Document) -> Step<String> {
        let relation = self.access.relation(id).config;
        let Some(linked) = self.find(&relation.target, relation.links_to(document))? else {
            let pairs: Vec<_> =
                relation.pairs.iter().map(|pair| (pair.local.as_str(), pair.target.as_str())).collect();
            let note = self.note_on_keys(&relation.target, &pairs, document)?.unwrap_or_default();
            let lack = if pairs.is_empty() { "exists" } else { "has that key" };
            return Ok(format!("no document of {} {lack}{note}", relation.target));
        };
        let (condition, mut note) = self.failed_target_filter(id, &linked)?.unwrap_or_default();
        if note.is_none() {
            note = self.note_on_filter(id, document)?;
        }
        if note.is_none() {
            note = self.note_on_ancestors(id, linked)?;
        }
        let above = if relation.tree().is_some() { ", and no ancestor passes it" } else { "" };
        Ok(format!("targetFilter fails at {condition}{above}{}", note.unwrap_or_default()))
    }

    /// Looks for a target whose key differs only in type. Each pair is a field of `document` and one of the target.
    pub(super) fn note_on_keys(
        &mut self,
        target: &str,
        pairs: &[(&str, &str)],
        document: &Document,
    ) -> Step<Option<String>> {
        let loosely =
            |(local, field): &(&str, &str)| Filter::field(field, with_lookalikes(keys_of(document, local)));
        let found = self.find(target, Filter::and(pairs.iter().map(loosely)))?;
        let side =
            |name: String, document, field| (name, keys_of(document, field).into_iter().cloned().collect());
        Ok(found.as_ref().and_then(|found| {
            pairs.iter().find_map(|(local, field)| {
                note(&[
                    side(local.to_string(), document, local),
                    side(format!("{target}.{field}"), found, field),
                ])
            })
        }))
    }

    /// Looks for a target that fails `targetFilter` only by a type. Many can share a key, and it is seldom the first.
    fn note_on_filter(&mut self, id: RelationId, document: &Document) -> Step<Option<String>> {
        let BoundRelation { config: relation, unknowns, .. } = *self.access.relation(id);
        let bound = self.access.payload.bind(&relation.target_filter, unknowns)?;
        let loose = bound.substitute(&|leaf| {
            let Filter::Field(field, test) = leaf else { return None };
            Some(Filter::field(field, with_lookalikes(&self.slots.resolve_all(test.listed_values()?).ok()?)))
        });
        let meant = self.find(&relation.target, Filter::and([relation.links_to(document), loose]))?;
        let Some(meant) = meant else { return Ok(None) };
        Ok(self.failed_target_filter(id, &meant)?.and_then(|(_, note)| note))
    }

    fn note_on_ancestors(&mut self, id: RelationId, mut child: Document) -> Step<Option<String>> {
        let relation = self.access.relation(id).config;
        let Some((key, parent)) = relation.tree() else { return Ok(None) };
        for _ in 0..MOST_ANCESTORS {
            let is_parent = Filter::field(key, Test::In(keys_of(&child, parent).into_iter().collect()));
            let Some(ancestor) = self.find(&relation.target, is_parent)? else {
                return self.note_on_keys(&relation.target, &[(parent, key)], &child);
            };
            child = ancestor;
            if let Some((_, Some(note))) = self.failed_target_filter(id, &child)? {
                return Ok(Some(note));
            }
        }
        Ok(None)
    }
}
