//! A request's payload values, and the comparisons that they decide.

use super::bits;
use super::comparison::{Comparison, Subject, Truth};
use super::fields::has_field;
use super::symbols::{Keys, Symbols};
use crate::budget::{Budget, Weigh};
use crate::error::{Code, Error, Result};
use crate::value::order::{equal, intersect};
use crate::value::slots::Slots;
use crate::value::{Kind, Value};
use bson::Bson;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

pub struct Payload<'a> {
    pub symbols: &'a Symbols,
    /// By placeholder.
    pub values: BTreeMap<usize, &'a Value>,
    /// By comparison.
    pub truths: BTreeMap<usize, Truth>,
    pub keys: Keys,
    pub budget: &'a Budget,
    /// The weight of the values that have been put into filters so far.
    pub bound_weight: Cell<usize>,
}

impl<'a> Payload<'a> {
    pub fn new(symbols: &'a Symbols, values: BTreeMap<usize, &'a Value>, budget: &'a Budget) -> Self {
        Payload {
            symbols,
            values,
            truths: BTreeMap::new(),
            keys: Keys::new(),
            budget,
            bound_weight: Cell::new(0),
        }
    }

    pub(super) fn invalid(&self, placeholder: usize, problem: &str) -> Error {
        let name = &self.symbols.placeholders[placeholder];
        Code::InvalidPayloadValue.at(name, format!("the payload's value for %%{name} {problem}"))
    }

    fn value(&self, placeholder: usize) -> Result<&Value> {
        let value = match self.values.get(&placeholder) {
            None | Some(Value::Undefined) => {
                let name = &self.symbols.placeholders[placeholder];
                let message = format!("the payload has no value for %%{name}; pass null where there is none");
                return Err(Code::MissingPayloadValue.at(name, message));
            }
            Some(value) => *value,
        };
        let weight = value.weight();
        self.bound_weight.set(self.bound_weight.get() + weight);
        self.budget.spend(weight)?;
        let has_operator = |v: &Value| v.as_doc().into_iter().flatten().any(|(key, _)| key.starts_with('$'));
        if let Some((below, reason)) = value.first_unusable() {
            let subject = if below.is_empty() { "" } else { "has a part that " };
            Err(self.invalid(placeholder, &format!("{subject}{reason}")))
        } else if value.contains(&|v| v.is_kind(Kind::Regex)) {
            Err(self.invalid(placeholder, "is or holds a RegExp"))
        } else if value.contains(&|v| has_operator(v) || v.is_kind(Kind::Syntax)) {
            Err(self.invalid(placeholder, "holds a key that starts with $"))
        } else {
            Ok(value)
        }
    }

    /// The operand with its placeholders filled in, or `None` when one of them is null. An operator takes that as null.
    pub fn fill(&self, operand: &Value) -> Result<Option<Value>> {
        if let Value::Operation(..) = operand {
            return operand.try_map(|part| Ok(self.fill(part)?.into())).map(Some);
        }
        let filled = self.fill_with_nulls(operand)?;
        let is_null = |index| self.values.get(&index) == Some(&&Value::Null);
        Ok((!operand.placeholders().any(is_null)).then_some(filled))
    }

    /// For a value that is stored, and not compared.
    pub fn fill_with_nulls(&self, value: &Value) -> Result<Value> {
        match value {
            Value::Placeholder(index) => self.value(*index).cloned(),
            _ => value.try_map(|part| self.fill_with_nulls(part)),
        }
    }

    /// The known members of a list, and whether it has unknown ones too.
    pub fn fill_list(&self, list: &Value) -> Result<(Vec<Value>, bool)> {
        let members: Vec<Option<Value>> = match list {
            Value::Placeholder(index) => match self.value(*index)? {
                Value::Null => vec![None],
                Value::Array(items) => items.iter().map(|v| (*v != Value::Null).then(|| v.clone())).collect(),
                _ => return Err(self.invalid(*index, "must be an array")),
            },
            Value::Array(items) => items.iter().map(|item| self.fill(item)).collect::<Result<_>>()?,
            other => vec![self.fill(other)?],
        };
        let has_unknown = members.contains(&None);
        Ok((members.into_iter().flatten().collect(), has_unknown))
    }

    /// The same for the left of `$$in`, where any other value than an array is a list of one.
    pub fn fill_items(&self, operand: &Value) -> Result<(Vec<Value>, bool)> {
        match self.fill(operand)? {
            Some(single) if single.as_array().is_none() => Ok((vec![single], false)),
            _ => self.fill_list(operand),
        }
    }

    pub fn fill_as(&self, operand: &Value, kind: Kind, wanted: &str) -> Result<Option<Value>> {
        match (operand, self.fill(operand)?) {
            (Value::Placeholder(index), Some(value)) if !value.is_kind(kind) => {
                Err(self.invalid(*index, wanted))
            }
            (_, filled) => Ok(filled),
        }
    }
}

impl Comparison {
    /// Fails where the payload lacks an operand or holds an unusable one. It needs no slot data.
    pub fn check(&self, payload: &Payload) -> Result<()> {
        payload.fill(&self.left)?;
        match self.is_membership() {
            true => payload.fill_list(&self.right).map(drop),
            false => payload.fill(&self.right).map(drop),
        }
    }

    fn decide(&self, payload: &Payload, slots: Slots) -> Result<Truth> {
        // A comparison with a field gets here only under `$elemMatch`, where no query can read the document.
        if self.operands().into_iter().any(has_field) {
            return Ok(None);
        }
        let truth = match self.subject {
            Subject::Equality => self.is_equal(payload, slots)?,
            Subject::Membership => self.is_member(payload, slots)?,
            Subject::Mask => {
                let mask = slots.resolve(&payload.fill_with_nulls(&self.left)?)?;
                Some(!matches!(mask, Bson::Binary(_)) && bits::positions(&mask).is_some())
            }
        };
        Ok(truth.map(|holds| holds != self.negated))
    }

    fn is_equal(&self, payload: &Payload, slots: Slots) -> Result<Truth> {
        Ok(match (&self.left, &self.right) {
            (Value::Null, other @ Value::Placeholder(_)) | (other @ Value::Placeholder(_), Value::Null) => {
                Some(payload.fill(other)?.is_none())
            }
            (left, right) => match (payload.fill(left)?, payload.fill(right)?) {
                (Some(left), Some(right)) => Some(equal(&slots.resolve(&left)?, &slots.resolve(&right)?)),
                _ => None,
            },
        })
    }

    fn is_member(&self, payload: &Payload, slots: Slots) -> Result<Truth> {
        let (left, left_unknown) = payload.fill_items(&self.left)?;
        let (right, right_unknown) = payload.fill_list(&self.right)?;
        if intersect(&slots.resolve_all(&left)?, &slots.resolve_all(&right)?) {
            return Ok(Some(true));
        }
        Ok((!left_unknown && !right_unknown).then_some(false))
    }
}

/// The comparisons' results are all that a plan learns from the payload's values, so they are part of its cache key.
impl Payload<'_> {
    /// A letter for each comparison: `y`, `n`, or `?` for unknown.
    pub fn decide(&self, comparisons: &BTreeSet<usize>, slots: Slots) -> Result<String> {
        let letter = |index: &usize| {
            let comparison = &self.symbols.comparisons[*index];
            // A faulty operand is reported when its role is bound, and only if that is.
            let truth = if comparison.check(self).is_ok() { comparison.decide(self, slots)? } else { None };
            Ok(truth.map_or('?', |holds| if holds { 'y' } else { 'n' }))
        };
        comparisons.iter().map(letter).collect()
    }

    pub fn set_comparisons(&mut self, comparisons: &BTreeSet<usize>, text: &str) {
        let truths = text.chars().map(|letter| (letter != '?').then_some(letter == 'y'));
        self.truths = comparisons.iter().copied().zip(truths).collect();
    }
}
