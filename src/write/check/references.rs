//! A collection's `references`: each value that a write adds at such a path must name a document that the
//! user can read.
//!
//! The values are taken from what the caller gave, and not from the result. A hidden value that stays is then
//! never judged.

use super::row::{Referred, Row};
use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::error::Result;
use crate::expression::keys::can_be_key;
use crate::filter::RelationId;
use crate::judge::held_among;
use crate::path::{self, is_positional};
use crate::protocol::Issue;
use crate::value::order::ValueSet;
use crate::write::Write;
use crate::write::update::paths::{get, is_array, may_be_position, split, visit_values};
use crate::write::update::{Operation, Operator, Update};
use bson::Bson;
use std::collections::{BTreeMap, BTreeSet};

/// The values at the path of these names, apart from nulls.
fn values_in<'v>(value: &'v Bson, names: &[&str]) -> Vec<&'v Bson> {
    let mut values = Vec::new();
    visit_values(value, names, &mut Vec::new(), &mut |value, _, _| values.push(value));
    values.retain(|value| **value != Bson::Null);
    values
}

fn path_of<'a>(access: &Access<'a>, id: RelationId) -> &'a str {
    &access.relation(id).config.pairs[0].local
}

/// For an insert, a replacement or a pipeline. `given` has the value that it gives a root field, if any.
pub fn referred_by<'v>(
    access: &Access,
    ids: &[RelationId],
    given: impl Fn(&str) -> Option<&'v Bson>,
) -> Referred {
    let mut referred = Referred::new();
    for id in ids {
        let names = split(path_of(access, *id));
        let Some(root) = given(names[0]) else { continue };
        referred.extend(values_in(root, &names[1..]).into_iter().map(|value| (*id, value.clone())));
    }
    referred
}

/// For each write, the refusal of each reference under which a value names no such document.
pub fn refusals(access: &Access, writes: Vec<Referred>, lookups: &mut Lookups) -> Step<Vec<Vec<Issue>>> {
    let mut asked: BTreeMap<RelationId, Vec<&Bson>> = BTreeMap::new();
    for (id, value) in writes.iter().flatten().filter(|(_, value)| can_be_key(value)) {
        asked.entry(*id).or_default().push(value);
    }
    let asked = asked.into_iter().map(|(id, values)| (id, ValueSet::from_iter(values)));
    let held = held_among(asked, access, lookups)?;
    let found: BTreeMap<_, ValueSet> =
        held.iter().map(|(id, rows)| (*id, rows.iter().filter_map(|row| row.get("_id")).collect())).collect();
    let is_missing =
        |(id, value): &&(RelationId, Bson)| !found.get(id).is_some_and(|ids| ids.contains(value));
    // One text for a hidden document and for none.
    let issue = "it must be the _id of a document that the user may refer to";
    let of_write = |referred: &Referred| {
        let failing: BTreeSet<_> = referred.iter().filter(is_missing).map(|(id, _)| *id).collect();
        failing.into_iter().map(|id| Issue::of_field(path_of(access, id), issue)).collect()
    };
    Ok(writes.iter().map(of_write).collect())
}

impl Write<'_> {
    pub(super) fn note_referred(&self, update: &Update, row: &mut Row) -> Result<()> {
        for id in &self.references {
            let field = path_of(&self.access, *id);
            let issue = "a reference must be given whole, as by $set or $push";
            for operation in update.changes().filter(|operation| operation.may_set(field)) {
                match self.added_by(operation, &split(field), row)? {
                    Some(values) => row.effect.referred.extend(values.into_iter().map(|value| (*id, value))),
                    None => row.effect.issues.push(Issue::of_field(field, issue)),
                }
            }
        }
        Ok(())
    }

    /// The values that the operation adds at the path of `names`. Nothing where it makes a value that its
    /// caller has not spelled out.
    fn added_by(&self, operation: &Operation, names: &[&str], row: &mut Row) -> Result<Option<Vec<Bson>>> {
        let Some(below) = names.get(operation.names().len()..) else { return Ok(None) };
        let parts = split(operation.path);
        let positions = parts[1..].iter().rev().take_while(|part| may_be_position(part)).count();
        let mut seen = |root| {
            row.effect.require_unchanged([root]);
            row.stored.charge(root)?;
            row.stored.view(&row.effective.mask, [root]).map(Bson::Document)
        };
        // On anything but an array, a number makes an object.
        let holder = &parts[..parts.len() - positions];
        let is_by_number = positions == 1 && !is_positional(parts[holder.len()]);
        if below.is_empty() && is_by_number && !is_array(&seen(parts[0])?, holder) {
            return Ok(None);
        }
        let operand = self.slots.resolve(operation.operand)?;
        let mut given = match (operation.operator, operation.source) {
            (Operator::Set | Operator::Min | Operator::Max, _) => operand,
            (Operator::Push | Operator::AddToSet, _) => {
                let each = operand.as_document().and_then(|fields| fields.get("$each"));
                each.cloned().unwrap_or_else(|| vec![operand].into())
            }
            (_, Some(source)) => {
                get(&seen(path::root(source))?, &split(source)).cloned().unwrap_or(Bson::Null)
            }
            _ if below.is_empty() => return Ok(None),
            _ => Bson::Null,
        };
        // An array that is set as an element is no list of references, and names nothing.
        for _ in (0..positions).filter(|_| below.is_empty()) {
            given = vec![given].into();
        }
        Ok(Some(values_in(&given, below).into_iter().cloned().collect()))
    }

    pub(super) fn check_references(&self, rows: &mut [Row], lookups: &mut Lookups) -> Step<()> {
        if self.references.is_empty() {
            return Ok(());
        }
        let mut rows: Vec<&mut Row> = rows.iter_mut().filter(|row| !row.is_refused()).collect();
        rows.iter_mut().try_for_each(|row| self.spare_seen(row))?;
        let referred = rows.iter_mut().map(|row| std::mem::take(&mut row.effect.referred)).collect();
        let issues = refusals(&self.access, referred, lookups)?;
        rows.into_iter().zip(issues).for_each(|(row, issues)| row.effect.issues.extend(issues));
        Ok(())
    }

    /// A value that the user can already read at the path is not judged. A precondition then keeps it there.
    fn spare_seen(&self, Row { stored, effective, effect, .. }: &mut Row) -> Result<()> {
        for id in effect.referred.iter().map(|(id, _)| *id).collect::<BTreeSet<_>>() {
            let (names, count) = (split(path_of(&self.access, id)), effect.referred.len());
            stored.charge(names[0])?;
            let view = Bson::Document(stored.view(&effective.mask, [names[0]])?);
            let seen: ValueSet = values_in(&view, &names).into_iter().collect();
            effect.referred.retain(|(own, value)| *own != id || !seen.contains(value));
            effect.require_unchanged((effect.referred.len() < count).then_some(names[0]));
        }
        Ok(())
    }
}
