//! Works out the document after an update, as the server will. Where it cannot be sure, it says so.
//!
//! The errors here never quote a stored value, as the server's own would.

use super::paths::{get, into_document, set, split};
use super::{Operation, Operator, Update};
use crate::budget::{Budget, Weigh};
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::filter::evaluate::Matcher;
use crate::judge::stored::{holds_text, values_in};
use crate::path;
use crate::value::order::{as_i64, compare, rank};
use crate::value::slots::Slots;
use bson::{Bson, DateTime, Document, Timestamp};

/// Comparisons and moves, for one document. More is left to the server.
pub const MOST_STEPS: usize = 5_000_000;
pub const LEADING_ZEROS: &str = "write an array position as a plain number, without leading zeros";

pub struct Applier<'a> {
    pub update: &'a Update<'a>,
    /// The statement's filter, which decides what `$` stands for.
    pub filter: &'a Filter,
    pub slots: Slots<'a>,
    pub is_collated: bool,
    /// For the values that it makes.
    pub values: &'a Budget,
    pub steps: Budget,
}

impl Operation<'_> {
    pub fn fails(&self, reason: &str) -> Error {
        Code::InvalidQuery.at(&self.at, format!("the update cannot be applied: {reason}"))
    }

    pub fn needs_server(&self, reason: &str) -> Error {
        let message =
            format!("the check needs the result of this update, which cannot be worked out: {reason}");
        Code::UnknownOutcome.at(&self.at, message)
    }
}

impl Applier<'_> {
    pub fn take_steps(&self, operation: &Operation, steps: usize) -> Result<()> {
        self.steps.spend(steps).map_err(|_| operation.needs_server("it takes too many steps"))
    }

    /// Fails under a collation if the operation `compares_text`.
    pub fn require_no_collation(
        &self,
        operation: &Operation,
        compares_text: impl Fn() -> bool,
    ) -> Result<()> {
        match self.is_collated && compares_text() {
            true => Err(operation.needs_server("it compares strings under a collation")),
            false => Ok(()),
        }
    }

    /// For a filter that will be tried on each of `items`.
    pub fn matcher(&self, operation: &Operation, filter: &Filter, items: &[Bson]) -> Result<Matcher> {
        let size = 1 + items.iter().map(values_in).sum::<usize>();
        self.take_steps(operation, size.saturating_mul(filter.weight().div_ceil(4)))?;
        self.require_no_collation(operation, || filter.compares_text())?;
        Matcher::new(filter, self.slots).map_err(|error| operation.needs_server(&error.message))
    }

    /// `before` has at least the root fields whose old value matters to `operations`.
    pub fn apply<'o>(&self, before: &Document, operations: &[&'o Operation<'o>]) -> Result<Document> {
        let mut after = Bson::Document(before.clone());
        // Positions are those of the stored document, whatever an earlier operation has done to it.
        let paths = operations.iter().map(|operation| self.concrete_paths(&after, operation));
        for (operation, paths) in operations.iter().zip(paths.collect::<Result<Vec<_>>>()?) {
            if let Some(source) = operation.source {
                self.rename(&mut after, source, operation)?;
                continue;
            }
            let operand = self.slots.resolve(operation.operand)?;
            let size = values_in(&operand);
            for parts in paths {
                let parts: Vec<&str> = parts.iter().map(String::as_str).collect();
                self.values.spend(size)?;
                match self.result(operation, operand.clone(), get(&after, &parts))? {
                    Some(value) => set(&mut after, &parts, value, self.values, &|why| operation.fails(why))?,
                    None => self.unset(&mut after, &parts, operation)?,
                }
            }
        }
        Ok(into_document(after))
    }

    fn rename(&self, root: &mut Bson, source: &str, operation: &Operation) -> Result<()> {
        let [from, to] = [source, operation.path].map(split);
        let is_under = |parts: &[&str], test: fn(&Bson) -> bool| {
            (1..parts.len()).filter_map(|end| get(root, &parts[..end])).any(test)
        };
        let Some(value) = get(root, &from).cloned() else {
            // The server passes over a missing source, but not one that lies under a scalar or an array.
            if is_under(&from, |holder| holder.as_document().is_none()) {
                return Err(operation.fails("the source lies under a value that is no object"));
            }
            return Ok(());
        };
        if [&from, &to].iter().any(|parts| is_under(parts, |holder| holder.as_array().is_some())) {
            return Err(operation.fails("$rename cannot reach into an array"));
        }
        set(root, &to, value, self.values, &|why| operation.fails(why))?;
        self.unset(root, &from, operation)
    }

    fn unset(&self, holder: &mut Bson, parts: &[&str], operation: &Operation) -> Result<()> {
        let Some((part, rest)) = parts.split_first() else {
            *holder = Bson::Null;
            return Ok(());
        };
        let inner = match holder {
            Bson::Document(fields) if rest.is_empty() => {
                let moved = fields.remove(part).map_or(0, |_| fields.len());
                return self.take_steps(operation, moved);
            }
            Bson::Document(fields) => fields.get_mut(part),
            Bson::Array(items) => path::position(part).and_then(|index| items.get_mut(index)),
            _ => None,
        };
        inner.map_or(Ok(()), |inner| self.unset(inner, rest, operation))
    }

    /// The new value, or `None` for none.
    fn result(&self, operation: &Operation, operand: Bson, old: Option<&Bson>) -> Result<Option<Bson>> {
        use Operator::*;
        let compares = matches!(operation.operator, Min | Max | AddToSet | Pull | PullAll);
        self.require_no_collation(operation, || compares && holds_text(&operand))?;
        Ok(Some(match (operation.operator, old) {
            (Unset, _) => return Ok(None),
            (Min, Some(old)) if compare(old, &operand).is_le() => old.clone(),
            (Max, Some(old)) if compare(old, &operand).is_ge() => old.clone(),
            (Set | SetOnInsert | Min | Max | Rename, _) => operand,
            (Inc | Mul, _) => arithmetic(operation, old, &operand)?,
            (Bit, _) => bitwise(operation, old, &operand)?,
            (CurrentDate, _) => now(operation, &operand)?,
            (Pull | PullAll | Pop, None) => return Ok(None),
            (_, None) => self.changed_array(operation, operand, Vec::new())?,
            (_, Some(Bson::Array(items))) => self.changed_array(operation, operand, items.clone())?,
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
        return Ok(integer(result.ok_or_else(|| operation.fails("the result overflows"))?, [old, operand]));
    }
    let double = |value: &Bson| value.as_f64().or(as_i64(value).map(|n| n as f64));
    match (double(old), double(operand)) {
        (Some(a), Some(b)) => {
            let result = if adds { a + b } else { a * b };
            // To the server, a zero that only changes its sign has not changed.
            Ok(Bson::Double(old.as_f64().filter(|old| *old == result).unwrap_or(result)))
        }
        _ => Err(operation.needs_server("arithmetic on Decimal128; use $set")),
    }
}

fn bitwise(operation: &Operation, old: Option<&Bson>, operand: &Bson) -> Result<Bson> {
    let wrong =
        || operation.fails("$bit takes and, or or xor, and the field and the operand must be integers");
    let steps = operand.as_document().filter(|steps| !steps.is_empty()).ok_or_else(wrong)?;
    steps.iter().try_fold(old.cloned().unwrap_or(Bson::Int32(0)), |value, (name, bits)| {
        let result = match (name.as_str(), as_i64(&value).zip(as_i64(bits))) {
            ("and", Some((a, b))) => a & b,
            ("or", Some((a, b))) => a | b,
            ("xor", Some((a, b))) => a ^ b,
            _ => return Err(wrong()),
        };
        Ok(integer(result, [&value, bits]))
    })
}

/// It has 32 bits where both operands have, and it fits.
fn integer(result: i64, operands: [&Bson; 2]) -> Bson {
    let is_narrow = operands.iter().all(|operand| operand.as_i32().is_some());
    i32::try_from(result).ok().filter(|_| is_narrow).map_or(Bson::Int64(result), Bson::Int32)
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
