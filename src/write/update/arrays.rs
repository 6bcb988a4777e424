//! The update operators that change an array.

use super::apply::Applier;
use super::paths::{get, split};
use super::{Operation, Operator};
use crate::error::Result;
use crate::filter::Test;
use crate::filter::parse::{caller_element_test, caller_filter};
use crate::judge::stored::{holding, holds_text, values_in};
use crate::value::order::{ValueSet, as_i64, compare, equal, first_difference, repeats};
use crate::value::{Kind, doc};
use bson::{Bson, Document};
use itertools::Itertools;

/// The server's sort keeps equal elements in order only up to this length.
const LONGEST_STABLE_SORT: usize = 16;

impl Applier<'_> {
    pub fn changed_array(&self, operation: &Operation, operand: Bson, mut items: Vec<Bson>) -> Result<Bson> {
        match operation.operator {
            Operator::Push => {
                if let Some(pattern) = modifiers(&operand).and_then(|fields| fields.get("$sort")) {
                    let size = values_in(&operand) + items.iter().map(values_in).sum::<usize>();
                    self.take_steps(operation, size.saturating_mul(values_in(pattern)))?;
                    self.require_no_collation(operation, || items.iter().chain([&operand]).any(holds_text))?;
                }
                push(operation, operand, &mut items)?;
            }
            Operator::AddToSet => {
                let values = each(operation, &operand, &["$each"])?;
                let added = values.iter().zip(repeats(values, &items)).filter(|(_, is_there)| !is_there);
                items.extend(added.map(|(value, _)| value.clone()));
            }
            Operator::PullAll => {
                let values = operand.as_array().ok_or_else(|| operation.fails("expected an array"))?;
                let values: ValueSet = values.iter().collect();
                items.retain(|item| !values.contains(item));
            }
            Operator::Pop => match whole(&operand) {
                Some(1) => drop(items.pop()),
                Some(-1) => drop(items.drain(..items.len().min(1))),
                _ => return Err(operation.fails("expected 1 or -1")),
            },
            _ => self.pull(operation, &operand, &mut items)?,
        }
        Ok(Bson::Array(items))
    }

    fn pull(&self, operation: &Operation, operand: &Bson, items: &mut Vec<Bson>) -> Result<()> {
        let condition = operation.operand;
        let test = condition.as_doc().map(|_| caller_element_test(condition, &operation.at)).transpose()?;
        if test.is_none() && !condition.is_kind(Kind::Regex) && !condition.is_kind(Kind::Syntax) {
            items.retain(|item| !equal(item, operand));
        } else if let Some(Test::ElementWith(filter)) = test {
            let matcher = self.matcher(operation, &filter, items)?;
            items.retain(|item| !item.as_document().is_some_and(|fields| matcher.matches(fields)));
        } else {
            let filter = caller_filter(&doc! { "item" => condition }, &operation.at)?;
            let matcher = self.matcher(operation, &filter, items)?;
            items.retain(|item| !matcher.matches(&holding("item", item)));
        }
        Ok(())
    }
}

fn whole(value: &Bson) -> Option<i64> {
    let decimal = || if let Bson::Decimal128(n) = value { n.to_string().parse().ok() } else { None };
    as_i64(value).or(value.as_f64().or_else(decimal).filter(|n| n.fract() == 0.0).map(|n| n as i64))
}

fn modifiers(operand: &Bson) -> Option<&Document> {
    operand.as_document().filter(|fields| fields.contains_key("$each"))
}

/// The values to add: those of `$each`, or the operand itself.
fn each<'a>(operation: &Operation, operand: &'a Bson, known: &[&str]) -> Result<&'a [Bson]> {
    let Some(modifiers) = modifiers(operand) else { return Ok(std::slice::from_ref(operand)) };
    if modifiers.keys().any(|key| !known.contains(&key.as_str())) {
        return Err(operation.fails(&format!("its modifiers are {}", known.join(", "))));
    }
    modifiers.get_array("$each").map(Vec::as_slice).map_err(|_| operation.fails("$each takes an array"))
}

fn push(operation: &Operation, operand: Bson, items: &mut Vec<Bson>) -> Result<()> {
    let values = each(operation, &operand, &["$each", "$position", "$sort", "$slice"])?;
    let modifier = |name| modifiers(&operand).and_then(|fields| fields.get(name));
    // Where a count from the front, or a negative one from the back, falls in `length` items.
    let offset = |name, length: usize| {
        let Some(given) = modifier(name) else { return Ok(None) };
        let count = whole(given).ok_or_else(|| operation.fails(&format!("{name} takes a whole number")))?;
        let within = usize::try_from(count.unsigned_abs()).map_or(length, |count| count.min(length));
        Ok(Some((count < 0, if count < 0 { length - within } else { within })))
    };
    let position = offset("$position", items.len())?.map_or(items.len(), |(_, position)| position);
    items.splice(position..position, values.iter().cloned());
    if let Some(pattern) = modifier("$sort") {
        sort(operation, pattern, items)?;
    }
    match offset("$slice", items.len())? {
        Some((true, start)) => drop(items.drain(..start)),
        Some((false, end)) => items.truncate(end),
        None => {}
    }
    Ok(())
}

fn sort(operation: &Operation, pattern: &Bson, items: &mut [Bson]) -> Result<()> {
    let keys: Vec<(Vec<&str>, &Bson)> = match pattern.as_document() {
        Some(fields) => fields.iter().map(|(field, sign)| (split(field), sign)).collect(),
        None => vec![(Vec::new(), pattern)],
    };
    if keys.is_empty() || keys.iter().any(|(_, direction)| !matches!(whole(direction), Some(1 | -1))) {
        return Err(operation.fails("$sort takes 1, -1 or an object of them"));
    }
    fn key<'a>(item: &'a Bson, parts: &[&str]) -> &'a Bson {
        get(item, parts).filter(|_| parts.is_empty() || item.as_document().is_some()).unwrap_or(&Bson::Null)
    }
    let order = |a: &Bson, b: &Bson| {
        first_difference(keys.iter().map(|(parts, direction)| {
            let order = compare(key(a, parts), key(b, parts));
            if whole(direction) == Some(1) { order } else { order.reverse() }
        }))
    };
    items.sort_by(order);
    let has_tie = || items.iter().tuple_windows().any(|(a, b)| order(a, b).is_eq() && !equal(a, b));
    if items.len() > LONGEST_STABLE_SORT && has_tie() {
        let reason = "$sort leaves the order of equal elements open; add a key that decides it";
        return Err(operation.needs_server(reason));
    }
    Ok(())
}
