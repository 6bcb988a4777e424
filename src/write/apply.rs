//! Works out the document after an update, as the server will. Where it cannot be sure, it refuses.
//!
//! The errors here never quote a stored value, as the server's own would.

use super::positional::{as_names, concrete_paths};
use super::update::{Operation, Operator, Update};
use crate::error::{Code, Error, Result};
use crate::filter::{Filter, path};
use crate::value::order::{as_i64, compare, rank};
use crate::value::slots::Slots;
use bson::{Bson, DateTime, Document, Timestamp};

/// The server refuses to pad an array with more nulls than this.
const MOST_PADDING: usize = 1_500_000;

pub struct Applier<'a> {
    pub update: &'a Update<'a>,
    /// The statement's filter, which decides what `$` stands for.
    pub filter: &'a Filter,
    pub slots: Slots<'a>,
}

impl Operation<'_> {
    pub fn fails(&self, reason: &str) -> Error {
        Code::InvalidQuery.at(&self.at, format!("the update cannot be applied: {reason}"))
    }

    pub fn is_unknown(&self, reason: &str) -> Error {
        let message =
            format!("the check needs the result of this update, which cannot be worked out: {reason}");
        Code::UnknownOutcome.at(&self.at, message)
    }
}

impl Applier<'_> {
    pub fn apply<'o>(
        &self,
        before: &Document,
        operations: impl Iterator<Item = &'o Operation<'o>>,
    ) -> Result<Document> {
        let mut after = Bson::Document(before.clone());
        for operation in operations {
            if let Some(source) = operation.source {
                rename(&mut after, source, operation)?;
                continue;
            }
            for parts in concrete_paths(self, before, operation)? {
                let parts = as_names(&parts);
                match self.result(operation, get(&after, &parts))? {
                    Some(value) => {
                        set(&mut after, &parts, value).map_err(|reason| operation.fails(reason))?
                    }
                    None => unset(&mut after, &parts),
                }
            }
        }
        if let Bson::Document(after) = after {
            Ok(after)
        } else {
            Err(Error::internal("the root was replaced"))
        }
    }

    /// The new value, or `None` for none.
    fn result(&self, operation: &Operation, old: Option<&Bson>) -> Result<Option<Bson>> {
        let operand = self.slots.resolve(operation.operand)?;
        Ok(Some(match (operation.operator, old) {
            (Operator::Unset, _) => return Ok(None),
            (Operator::Min, Some(old)) if compare(old, &operand).is_le() => old.clone(),
            (Operator::Max, Some(old)) if compare(old, &operand).is_ge() => old.clone(),
            (Operator::Set | Operator::SetOnInsert | Operator::Min | Operator::Max | Operator::Rename, _) => {
                operand
            }
            (Operator::Inc | Operator::Mul, _) => arithmetic(operation, old, &operand)?,
            (Operator::CurrentDate, _) => now(operation, &operand)?,
            (Operator::Pull | Operator::PullAll | Operator::Pop, None) => return Ok(None),
            (_, None) => Bson::Array(self.changed_array(operation, operand, Vec::new())?),
            (_, Some(Bson::Array(items))) => {
                Bson::Array(self.changed_array(operation, operand, items.clone())?)
            }
            (_, Some(_)) => return Err(operation.fails("the field is not an array")),
        }))
    }
}

fn arithmetic(operation: &Operation, old: Option<&Bson>, operand: &Bson) -> Result<Bson> {
    let adds = operation.operator == Operator::Inc;
    let zero = Bson::Int32(0);
    if [old.unwrap_or(&zero), operand].iter().any(|value| rank(value) != rank(&zero)) {
        return Err(operation.fails("the field and the operand must be numbers"));
    }
    let old = match old {
        None if adds => return Ok(operand.clone()),
        old => old.unwrap_or(&zero),
    };
    if let (Some(a), Some(b)) = (as_i64(old), as_i64(operand)) {
        let result = if adds { a.checked_add(b) } else { a.checked_mul(b) };
        let result = result.ok_or_else(|| operation.fails("the result overflows"))?;
        let is_narrow = old.as_i32().is_some() && operand.as_i32().is_some();
        return Ok(i32::try_from(result).ok().filter(|_| is_narrow).map_or(Bson::Int64(result), Bson::Int32));
    }
    let double = |value: &Bson| value.as_f64().or(as_i64(value).map(|n| n as f64));
    match (double(old), double(operand)) {
        (Some(a), Some(b)) => Ok(Bson::Double(if adds { a + b } else { a * b })),
        _ => Err(operation.is_unknown("arithmetic on Decimal128; use $set")),
    }
}

fn now(operation: &Operation, operand: &Bson) -> Result<Bson> {
    let now = DateTime::now();
    match (operand, operand.as_document().and_then(|fields| fields.get_str("$type").ok())) {
        (Bson::Boolean(_), _) | (_, Some("date")) => Ok(Bson::DateTime(now)),
        (_, Some("timestamp")) => {
            Ok(Bson::Timestamp(Timestamp { time: (now.timestamp_millis() / 1000) as u32, increment: 1 }))
        }
        _ => Err(operation.fails("expected true, { $type: \"date\" } or { $type: \"timestamp\" }")),
    }
}

fn rename(root: &mut Bson, source: &str, operation: &Operation) -> Result<()> {
    let [from, to] = [source, operation.path].map(|field| field.split('.').collect::<Vec<_>>());
    let Some(value) = get(root, &from).cloned() else { return Ok(()) };
    let crosses_array =
        |parts: &[&str]| (1..parts.len()).any(|end| matches!(get(root, &parts[..end]), Some(Bson::Array(_))));
    if crosses_array(&from) || crosses_array(&to) {
        return Err(operation.fails("$rename cannot reach into an array"));
    }
    set(root, &to, value).map_err(|reason| operation.fails(reason))?;
    unset(root, &from);
    Ok(())
}

/// The value at a path of names and positions. Unlike a query, it does not search arrays.
pub fn get<'a>(root: &'a Bson, parts: &[&str]) -> Option<&'a Bson> {
    parts.iter().try_fold(root, |holder, part| match holder {
        Bson::Document(fields) => fields.get(part),
        Bson::Array(items) => items.get(path::position(part)?),
        _ => None,
    })
}

pub fn set(root: &mut Bson, parts: &[&str], value: Bson) -> Result<(), &'static str> {
    let mut place = root;
    for part in parts {
        let fresh = || Bson::Document(Document::new());
        place = match (place, path::position(part)) {
            (Bson::Document(fields), _) => fields.entry(*part).or_insert_with(fresh),
            (Bson::Array(items), Some(index)) if index <= items.len() + MOST_PADDING => {
                if index >= items.len() {
                    items.resize(index, Bson::Null);
                    items.push(fresh());
                }
                &mut items[index]
            }
            _ => return Err("the path leads through a value that cannot hold it"),
        };
    }
    *place = value;
    Ok(())
}

fn unset(holder: &mut Bson, parts: &[&str]) {
    let Some((part, rest)) = parts.split_first() else { return *holder = Bson::Null };
    let inner = match holder {
        Bson::Document(fields) if rest.is_empty() => return drop(fields.remove(part)),
        Bson::Document(fields) => fields.get_mut(part),
        Bson::Array(items) => path::position(part).and_then(|index| items.get_mut(index)),
        _ => None,
    };
    if let Some(inner) = inner {
        unset(inner, rest);
    }
}
