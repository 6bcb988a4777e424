//! The core's copy of the update operators. This file parses an update document.

pub mod apply;
mod arrays;
mod fields;
mod hidden_elements;
pub mod paths;
pub mod pipeline;
mod positional;

use crate::config::stamps::Stamps;
use crate::error::{Code, Result, child, unknown};
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::path::{self, is_positional};
use crate::value::{Fields, Kind, Value};
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};

const INVALID: Code = Code::InvalidQuery;

#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    Set,
    SetOnInsert,
    Unset,
    Inc,
    Mul,
    Min,
    Max,
    CurrentDate,
    Push,
    AddToSet,
    Pull,
    PullAll,
    Pop,
    Rename,
    Bit,
}

const OPERATORS: [(&str, Operator); 15] = [
    ("$set", Operator::Set),
    ("$setOnInsert", Operator::SetOnInsert),
    ("$unset", Operator::Unset),
    ("$inc", Operator::Inc),
    ("$mul", Operator::Mul),
    ("$min", Operator::Min),
    ("$max", Operator::Max),
    ("$currentDate", Operator::CurrentDate),
    ("$push", Operator::Push),
    ("$addToSet", Operator::AddToSet),
    ("$pull", Operator::Pull),
    ("$pullAll", Operator::PullAll),
    ("$pop", Operator::Pop),
    ("$rename", Operator::Rename),
    ("$bit", Operator::Bit),
];

pub struct Operation<'a> {
    pub operator: Operator,
    /// The path that it writes: for `$rename`, the new name.
    pub path: &'a str,
    /// The old name, for `$rename`.
    pub source: Option<&'a str>,
    pub operand: &'a Value,
    /// The part of `operand` that needs a permission.
    pub by_user: &'a Value,
    pub at: String,
}

pub struct Update<'a> {
    /// In the order in which the server applies them.
    pub operations: Vec<Operation<'a>>,
    /// By the name that each gives to an element.
    pub array_filters: BTreeMap<&'a str, Filter>,
}

impl<'a> Operation<'a> {
    fn parse(operator: Operator, field: &'a str, operand: &'a Value, at: String) -> Result<Self> {
        let source = (operator == Operator::Rename).then_some(field);
        let path = if source.is_some() { operand.as_str() } else { Some(field) };
        let path = path.ok_or_else(|| INVALID.at(&at, "expected the new name"))?;
        for field in source.into_iter().chain([path]) {
            let is_named =
                |(index, part): &(usize, &str)| *index == 0 || source.is_some() || !is_positional(part);
            let named = field.split('.').enumerate().filter(is_named).map(|(_, part)| part).join(".");
            let too_long = field.split('.').nth(100).map(|_| "the path is too long");
            if let Some(fault) = path::fault(&named).or(too_long) {
                return Err(INVALID.at(&at, fault));
            }
        }
        Ok(Operation { operator, path, source, operand, by_user: operand, at })
    }

    pub fn paths(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.source.into_iter().chain([self.path])
    }

    pub fn roots(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.paths().map(path::root)
    }

    /// The root fields whose old value has a say in the result.
    pub fn dependent_roots(&self) -> impl Iterator<Item = &'a str> {
        self.roots().filter(|_| !self.overwrites())
    }

    /// Whether it replaces a root field, whatever that held.
    pub fn overwrites(&self) -> bool {
        matches!(self.operator, Operator::Set | Operator::Unset | Operator::CurrentDate)
            && !self.path.contains('.')
    }
}

/// Read from the filter as given, since the parsed one may have folded its conditions away.
fn element_name(filter: &Value) -> Option<&str> {
    filter.as_doc()?.iter().find_map(|(key, operand)| match key.starts_with('$') {
        true => operand.as_array()?.iter().find_map(element_name),
        false => Some(path::root(key)),
    })
}

/// The `name` of `$[name]`.
fn array_filter_name(part: &str) -> Option<&str> {
    part.strip_prefix("$[")?.strip_suffix(']')
}

impl<'a> Update<'a> {
    /// `pushed` is the update's `$push`, without the defaults that a schema has put into the new elements.
    pub fn parse(
        update: &'a Value,
        array_filters: Option<&'a Value>,
        pushed: Option<&'a Value>,
    ) -> Result<Self> {
        let mismatch = || update.mismatch(INVALID, "update", "an object of update operators, or a pipeline");
        let groups = update.as_doc().filter(|groups| !groups.is_empty()).ok_or_else(mismatch)?;
        update.require_usable(INVALID, "update")?;
        let mut operations = Vec::new();
        for (name, fields) in groups {
            let at = child("update", name);
            let operator = OPERATORS.iter().find(|(known, _)| known == name);
            let (_, operator) = operator
                .ok_or_else(|| INVALID.at(&at, unknown("update operator", name, OPERATORS.map(|o| o.0))))?;
            let fields = fields.as_doc().ok_or_else(|| INVALID.at(&at, "expected an object of fields"))?;
            for (field, operand) in fields {
                operations.push(Operation::parse(*operator, field, operand, child(&at, field))?);
            }
        }
        refuse_overlap(operations.iter().flat_map(Operation::paths), "update")?;
        for push in operations.iter_mut().filter(|one| one.operator == Operator::Push) {
            push.by_user = pushed.and_then(|all| all.get(push.path)).unwrap_or(push.operand);
        }
        let order = |part: &'a str| (path::position(part).unwrap_or(usize::MAX), part);
        operations.sort_by(|a, b| a.path.split('.').map(order).cmp(b.path.split('.').map(order)));

        let given = array_filters.map_or(Some(&[][..]), Value::as_array);
        let given = given.ok_or_else(|| INVALID.at("arrayFilters", "expected an array of filters"))?;
        let mut array_filters = BTreeMap::new();
        for (index, filter) in given.iter().enumerate() {
            let parsed = caller_filter(filter, &format!("arrayFilters[{index}]"))?;
            array_filters.insert(element_name(filter).unwrap_or_default(), parsed);
        }
        Ok(Update { operations, array_filters })
    }

    /// The operations that act on a document which already exists.
    pub fn changes(&self) -> impl Iterator<Item = &Operation<'a>> {
        self.operations.iter().filter(|operation| operation.operator != Operator::SetOnInsert)
    }

    pub fn roots(&self) -> BTreeSet<&'a str> {
        self.changes().flat_map(Operation::roots).collect()
    }

    /// The changes that pass `test`, and the others on their root fields, in order. A root field is worked out whole.
    pub fn with_same_roots(&self, test: impl Fn(&Operation) -> bool) -> Vec<&Operation<'a>> {
        let mut roots: BTreeSet<&str> =
            self.changes().filter(|one| test(one)).flat_map(Operation::roots).collect();
        let renames = || self.changes().filter(|operation| operation.source.is_some());
        // A rename ties two root fields together. Rather than follow a chain of them, take them all.
        if renames().any(|rename| rename.roots().any(|root| roots.contains(root))) {
            roots.extend(renames().flat_map(Operation::roots));
        }
        self.changes().filter(|operation| roots.contains(path::root(operation.path))).collect()
    }

    /// False only where the server is sure to parse it.
    pub fn may_be_malformed(&self) -> bool {
        use Operator::*;
        let is_plain = |operation: &Operation| match operation.operator {
            _ if operation.path.contains('$') => false,
            Set | SetOnInsert | Unset | Min | Max => true,
            Inc | Mul => operation.operand.is_kind(Kind::Count),
            _ => false,
        };
        !self.array_filters.is_empty() || !self.operations.iter().all(is_plain)
    }

    /// Whether a path has `$`, which stands for the element that the statement's filter matched.
    pub fn uses_first_match(&self) -> bool {
        self.changes().any(|operation| operation.path.split('.').any(|part| part == "$"))
    }
}

/// The server would report a conflict with the stamp's `$set`, which the caller never wrote.
pub fn refuse_renaming_stamps(update: &Value, stamps: &Stamps) -> Result<()> {
    let renames = update.get("$rename").and_then(Value::as_doc);
    for (source, new_name) in renames.into_iter().flatten() {
        let mut roots = [source.as_str()].into_iter().chain(new_name.as_str()).map(path::root);
        if let Some(root) = roots.find(|root| stamps.sets_on_update(root)) {
            let message = format!(
                "\"{root}\" is a stamp that every update sets, so $rename cannot move a value to or from it"
            );
            return Err(INVALID.at(&child("update.$rename", source), message));
        }
    }
    Ok(())
}

pub fn refuse_overlap<'p>(paths: impl Iterator<Item = &'p str>, at: &str) -> Result<()> {
    let Some((outer, inner)) = path::first_overlap(paths) else { return Ok(()) };
    Err(INVALID.at(at, format!("the paths \"{outer}\" and \"{inner}\" conflict")))
}

pub fn replacement(document: &Value) -> Result<&Fields> {
    let fields = document.as_doc().ok_or_else(|| document.mismatch(INVALID, "replacement", "a document"))?;
    document.require_usable(INVALID, "replacement")?;
    let Some((key, _)) = fields.iter().find(|(key, _)| key.starts_with('$')) else { return Ok(fields) };
    Err(INVALID.at(&child("replacement", key), "a replacement cannot hold update operators"))
}
