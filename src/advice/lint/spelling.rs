//! Checks each name and value of a config as it was written. The parser has accepted it, so its form is taken on trust.

use super::unknown_names::{unknown_field, wildcard_for_elements};
use super::{Warning, foreign, literals};
use crate::config::{Collection, Policy, Relation};
use crate::error::child;
use crate::filter::keys::written_parts;
use crate::filter::parse::{is_clause, operators};
use crate::path;
use crate::value::{EMPTY, Value};
use itertools::Itertools;
use std::collections::BTreeSet;

/// How a value is used.
#[derive(Clone, Copy)]
struct Operand<'a> {
    /// The field that it is compared with.
    field: &'a str,
    negated: bool,
    /// It is in a list, or is looked for in one.
    is_listed: bool,
    syntax: Syntax,
}

/// Which strings are more than text, besides placeholders.
#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    Query,
    Stamp,
    Comparison,
    Expression,
    /// Under `$literal`, which says that text is meant.
    Literal,
}

/// For what stands outside its roles.
pub fn of_collection(policy: &Policy, collection: &Collection) -> Vec<Warning> {
    let Collection { name, written, .. } = collection;
    let mut walk = Walk { policy, source: name, place: Place::default(), warnings: Vec::new() };
    walk.enter(name.clone(), name).foreign(foreign::of_collection(name));
    for action in ["create", "update"] {
        for (field, value) in entries(written.get("stamps").and_then(|stamps| stamps.get(action))) {
            walk.enter(child(&format!("{name}.stamps.{action}"), field), name).field(field, field);
            walk.value(value, Operand::new(field, Syntax::Stamp));
        }
    }
    names(written, name, "arrays").for_each(|(at, path)| walk.enter(at, name).keyed_field(path, true));
    for (path, _) in entries(written.get("references")) {
        walk.enter(child(&child(name, "references"), path), name).field(path, path);
    }
    walk.symbol_keys(&format!("{name}.stamps"));
    walk.warnings
}

pub fn of_role(policy: &Policy, collection: &Collection, index: usize) -> Vec<Warning> {
    let (name, role) = (collection.name.as_str(), &collection.roles[index]);
    let written = items(collection.written.get("access")).get(index).unwrap_or(&EMPTY);
    let mut walk = Walk { policy, source: name, place: Place::default(), warnings: Vec::new() };
    for property in ["filter", "after"] {
        walk.enter(child(&role.at, property), name).filter(written.get(property), false);
    }
    for (holder, at) in [(Some(written), role.at.clone()), (written.get("deny"), child(&role.at, "deny"))] {
        for (path, _) in entries(holder.and_then(|holder| holder.get("fields"))) {
            walk.enter(child(&child(&at, "fields"), path), name).keyed_field(path, true);
        }
    }
    for (path, rule) in entries(written.get("elements")) {
        walk.enter(child(&child(&role.at, "elements"), path), name).field(path, path);
        if let Some(condition) = rule.get("write") {
            walk.element(condition, Operand::new(path, Syntax::Query));
        }
    }
    for ((at, relation), written) in role.placed_relations().zip(items(written.get("collection"))) {
        walk.relation(relation, written, &at);
    }
    if let Some(update) = written.get("validators").and_then(|validators| validators.get("update")) {
        // A dotted path gives its whole root field.
        let paths = names(update, &child(&role.at, "validators.update"), "validatorFields");
        paths.for_each(|(at, path)| walk.enter(at, name).field(path, path::root(path)));
    }
    walk.symbol_keys(&role.at);
    walk.warnings
}

/// A property's one name or list of names, each with its place.
fn names<'a>(
    holder: &'a Value,
    at: &str,
    property: &str,
) -> impl Iterator<Item = (String, &'a str)> + use<'a> {
    let (given, at) = (holder.get(property), child(at, property));
    let is_list = given.and_then(Value::as_array).is_some();
    let place = move |index| if is_list { format!("{at}[{index}]") } else { at.clone() };
    items(given).iter().enumerate().filter_map(move |(index, name)| Some((place(index), name.as_str()?)))
}

/// A single value counts as a list of one.
fn items(value: Option<&Value>) -> &[Value] {
    value.map_or(&[], |value| value.as_array().unwrap_or(std::slice::from_ref(value)))
}

fn entries(value: Option<&Value>) -> &[(String, Value)] {
    value.and_then(Value::as_doc).map_or(&[], Vec::as_slice)
}

impl<'a> Operand<'a> {
    fn new(field: &'a str, syntax: Syntax) -> Self {
        Operand { field, negated: false, is_listed: false, syntax }
    }
}

struct Walk<'a> {
    policy: &'a Policy,
    /// The collection whose config it is.
    source: &'a str,
    place: Place<'a>,
    warnings: Vec<Warning>,
}

/// The property of the config that is being read.
#[derive(Default)]
struct Place<'a> {
    at: String,
    /// The collection whose fields it names.
    collection: &'a str,
    /// The array whose elements `$elemMatch` is testing. It is empty outside one.
    array: String,
    /// Each is given only once for a property.
    messages: BTreeSet<String>,
}

impl<'a> Walk<'a> {
    fn enter(&mut self, at: String, collection: &'a str) -> &mut Self {
        self.place = Place { at, collection, ..Place::default() };
        self
    }

    fn warn(&mut self, code: &'static str, message: Option<String>) {
        let new = message.filter(|message| self.place.messages.insert(message.clone()));
        self.warnings.extend(new.map(|message| Warning::new(code, self.place.at.clone(), message)));
    }

    fn foreign(&mut self, message: Option<String>) {
        self.warn("FOREIGN_SYNTAX", message);
    }

    fn symbol_keys(&mut self, inside: &str) {
        for at in self.policy.symbol_keys.iter().filter(|at| at.starts_with(inside)) {
            self.enter(at.clone(), self.source).foreign(Some(foreign::SYMBOL_KEY.to_owned()));
        }
    }

    /// rolepipe's own syntax in the wrong place is the likelier mistake.
    fn literal_or_foreign(&mut self, literal: Option<String>, foreign: Option<String>) {
        self.warn(if literal.is_some() { "LITERAL_TEXT" } else { "FOREIGN_SYNTAX" }, literal.or(foreign));
    }

    /// A dotted path, or the key of an object.
    fn name(&mut self, name: &str) {
        self.literal_or_foreign(literals::of_name(name), foreign::of_name(name));
    }

    /// `path` leads to `name` from the root of a document.
    fn field(&mut self, name: &str, path: &str) {
        self.name(name);
        self.warn("UNKNOWN_FIELD", unknown_field(self.policy, self.place.collection, path));
    }

    /// For a path that may take keys from the payload.
    fn keyed_field(&mut self, path: &str, has_wildcards: bool) {
        let parts = written_parts(path);
        let is_pattern =
            |(text, key): &(&str, Option<&str>)| key.is_some() || (has_wildcards && *text == "*");
        let runs = parts.split(is_pattern).map(|run| run.iter().map(|(text, _)| text).join("."));
        runs.filter(|run| !run.is_empty()).for_each(|run| self.name(&run));
        let whole = child(&self.place.array, path);
        self.warn("UNKNOWN_FIELD", unknown_field(self.policy, self.place.collection, &whole));
        parts.iter().filter_map(|(_, key)| *key).for_each(|key| self.foreign(foreign::of_placeholder(key)));
        if has_wildcards {
            self.foreign(wildcard_for_elements(self.policy, self.place.collection, path));
        }
    }

    fn relation(&mut self, relation: &'a Relation, written: &'a Value, at: &str) {
        let target = relation.target.as_str();
        self.enter(child(at, "target"), target).foreign(foreign::of_collection(target));
        self.enter(child(at, "targetFilter"), target).filter(written.get("targetFilter"), false);
        names(written, at, "targetFieldArrayPath").for_each(|(at, path)| self.enter(at, target).name(path));
        for ((at, name), pair) in names(written, at, "targetField").zip(&relation.pairs) {
            self.enter(at, target).field(name, &pair.target);
        }
        for (property, collection) in [("parentField", target), ("localField", self.source)] {
            names(written, at, property).for_each(|(at, path)| self.enter(at, collection).field(path, path));
        }
    }

    fn filter(&mut self, filter: Option<&'a Value>, negated: bool) {
        for (key, value) in entries(filter) {
            let parts = items(Some(value));
            match key.as_str() {
                "$and" | "$or" | "$nor" => {
                    parts.iter().for_each(|part| self.filter(Some(part), negated != (key == "$nor")))
                }
                "$expr" => self.condition(value),
                operator if operator.starts_with("$$") => {
                    let is_listed = operator.ends_with("in");
                    let field = parts.iter().find_map(|part| reference(part.as_str()?)).unwrap_or("field");
                    let operand = Operand { field, negated, is_listed, syntax: Syntax::Comparison };
                    parts.iter().for_each(|part| self.value(part, operand));
                }
                name => {
                    self.keyed_field(name, false);
                    if parts.iter().any(|part| part.as_doc().is_some()) && operators(value).is_none() {
                        self.foreign(foreign::as_operator(name));
                    }
                    self.tests(value, Operand { negated, ..Operand::new(name, Syntax::Query) });
                }
            }
        }
    }

    /// What a filter says of one field: operators, or a value.
    fn tests(&mut self, condition: &'a Value, operand: Operand<'a>) {
        let Some(tests) = operators(condition) else { return self.value(condition, operand) };
        for (operator, value) in tests {
            match operator.as_str() {
                "$regex" => self.foreign(foreign::of_pattern(self.policy, value)),
                "$options" | "$type" | "$mod" => {}
                "$elemMatch" => self.element(value, operand),
                "$all" => items(Some(value))
                    .iter()
                    .for_each(|one| self.tests(one, Operand { is_listed: true, ..operand })),
                "$ne" | "$nin" | "$not" => {
                    self.tests(value, Operand { negated: !operand.negated, ..operand })
                }
                _ => self.value(value, operand),
            }
        }
    }

    fn element(&mut self, condition: &'a Value, operand: Operand<'a>) {
        if operators(condition).is_some_and(|tests| !is_clause(&tests[0].0)) {
            return self.tests(condition, operand);
        }
        self.foreign(foreign::of_object(entries(Some(condition))));
        let array = child(&self.place.array, operand.field);
        let outer = std::mem::replace(&mut self.place.array, array);
        self.filter(Some(condition), operand.negated);
        self.place.array = outer;
    }

    /// A part of `$expr` that is taken as true or false.
    fn condition(&mut self, expression: &'a Value) {
        let is_plain = |text: &str| !text.starts_with('$') && !text.starts_with("%%");
        if expression.as_str().is_some_and(is_plain)
            || (expression.as_doc().is_some() && operators(expression).is_none())
        {
            self.foreign(Some(foreign::CONSTANT_CONDITION.to_owned()));
        } else {
            self.value(expression, Operand::new("field", Syntax::Expression));
        }
    }

    fn value(&mut self, value: &'a Value, operand: Operand<'a>) {
        match value {
            Value::String(text) => self.string(text, operand),
            Value::Array(items) => {
                items.iter().for_each(|item| self.value(item, Operand { is_listed: true, ..operand }))
            }
            Value::Doc(fields) => {
                if operand.syntax != Syntax::Literal && operators(value).is_none() {
                    self.foreign(foreign::of_object(fields));
                    fields.iter().for_each(|(name, _)| self.name(name));
                }
                fields.iter().for_each(|(key, value)| self.entry(key, value, operand));
            }
            _ => {}
        }
    }

    /// Only in `$expr` can the key be an operator.
    fn entry(&mut self, key: &str, value: &'a Value, operand: Operand<'a>) {
        let parts = items(Some(value)).iter();
        match key {
            "$literal" => self.value(value, Operand { syntax: Syntax::Literal, ..operand }),
            "$and" | "$or" | "$not" => parts.for_each(|part| self.condition(part)),
            "$dateAdd" | "$dateSubtract" => ["startDate", "amount"]
                .iter()
                .filter_map(|name| value.get(name))
                .for_each(|part| self.value(part, operand)),
            _ if key.starts_with('$') => {
                parts.for_each(|part| self.value(part, Operand { is_listed: key == "$in", ..operand }))
            }
            _ => self.value(value, operand),
        }
    }

    fn string(&mut self, text: &'a str, operand: Operand<'a>) {
        match (operand.syntax, text.strip_prefix("%%"), reference(text)) {
            (_, Some(path), _) => self.foreign(foreign::of_placeholder(path)),
            (Syntax::Literal, ..) => {}
            (Syntax::Expression | Syntax::Stamp, ..) if text == "$$NOW" => {}
            (Syntax::Expression, ..) if text.starts_with("$$") => {
                let path = text.split_once('.').map_or("", |(_, path)| path);
                self.name(path);
                self.warn("UNKNOWN_FIELD", unknown_field(self.policy, self.source, path));
            }
            (Syntax::Expression | Syntax::Comparison, _, Some(path)) if self.place.array.is_empty() => {
                self.literal_or_foreign(literals::of_name(path), foreign::of_reference(path));
                self.warn("UNKNOWN_FIELD", unknown_field(self.policy, self.place.collection, path));
            }
            (Syntax::Expression | Syntax::Comparison, _, Some(path)) => {
                self.warn("LITERAL_TEXT", Some(literals::of_reference_in_element(path)))
            }
            _ => self.literal_or_foreign(
                literals::of_text(text, operand.field, operand.negated),
                foreign::of_text(self.policy, text, operand.is_listed),
            ),
        }
    }
}

/// The field that a comparison reads for this text.
fn reference(text: &str) -> Option<&str> {
    text.strip_prefix('$').filter(|path| path::fault(path).is_none())
}
