//! Finds every name and value in a config as it was written. The parser has accepted it, so nothing is checked here.

use crate::config::{Collection, Relation};
use crate::error::child;
use crate::filter::comparison;
use crate::filter::parse::operators;
use crate::path;
use crate::value::{Fields, Value};

pub enum Mention<'a> {
    Collection(&'a str),
    /// A dotted path, or the key of an object.
    Name(&'a str),
    /// A name's whole path from the root of a document.
    Field {
        collection: &'a str,
        path: String,
    },
    /// A `"$name"` in a comparison, without its `$`.
    Reference {
        path: &'a str,
        in_element: bool,
    },
    /// Without its `%%`.
    Placeholder(&'a str),
    Text(&'a str, Operand<'a>),
    /// The operand of `$regex`.
    Pattern(&'a Value),
    /// An object in a value, or the fields that `$elemMatch` tests.
    Object(&'a Fields),
    /// A field of a filter that must equal an object, or a list of them.
    NestedObjects(&'a str),
    /// Text or an object that `$expr` takes as a condition.
    ConstantCondition,
}

/// How a value is used.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    /// The one that it is compared with.
    pub field: &'a str,
    pub negated: bool,
    /// It is in a list, or is looked for in one.
    pub is_listed: bool,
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

/// By their place in the config.
pub type Mentions<'a> = Vec<(String, Vec<Mention<'a>>)>;

/// Those outside its roles.
pub fn of_collection(collection: &Collection) -> Mentions<'_> {
    let Collection { name, written, .. } = collection;
    let mut found = vec![(name.clone(), vec![Mention::Collection(name)])];
    for action in ["create", "update"] {
        for (field, value) in entries(written.get("stamps").and_then(|stamps| stamps.get(action))) {
            let mut walk = Walk::new(name);
            walk.path(field);
            walk.value(value, Operand::new(field, Syntax::Stamp));
            found.push((child(&format!("{name}.stamps.{action}"), field), walk.found));
        }
    }
    found.extend(names(written, name, "arrays").map(|(at, path)| (at, field(name, path, path))));
    found
}

pub fn of_role(collection: &Collection, index: usize) -> Mentions<'_> {
    let (name, role) = (collection.name.as_str(), &collection.roles[index]);
    let Some(written) = items(collection.written.get("access")).get(index) else { return Vec::new() };
    let mut found = vec![filter(written, &role.at, "filter", name), filter(written, &role.at, "after", name)];
    for (path, _) in entries(written.get("fields")) {
        found.push((child(&child(&role.at, "fields"), path), field(name, path, path)));
    }
    for ((at, relation), written) in role.placed_relations().zip(items(written.get("collection"))) {
        found.extend(of_relation(name, relation, written, &at));
    }
    if let Some(update) = written.get("validators").and_then(|validators| validators.get("update")) {
        // A dotted path gives its whole root field.
        let paths = names(update, &child(&role.at, "validators.update"), "validatorFields");
        found.extend(paths.map(|(at, path)| (at, field(name, path, path::root(path)))));
    }
    found
}

fn of_relation<'a>(source: &'a str, relation: &'a Relation, written: &'a Value, at: &str) -> Mentions<'a> {
    let target = relation.target.as_str();
    let mut found = vec![
        (child(at, "target"), vec![Mention::Collection(target)]),
        filter(written, at, "targetFilter", target),
    ];
    found
        .extend(names(written, at, "targetFieldArrayPath").map(|(at, path)| (at, vec![Mention::Name(path)])));
    let keys = names(written, at, "targetField").zip(&relation.pairs);
    found.extend(keys.map(|((at, name), pair)| (at, field(target, name, &pair.target))));
    for (property, collection) in [("parentField", target), ("localField", source)] {
        found.extend(names(written, at, property).map(|(at, path)| (at, field(collection, path, path))));
    }
    found
}

fn field<'a>(collection: &'a str, name: &'a str, path: &str) -> Vec<Mention<'a>> {
    vec![Mention::Name(name), Mention::Field { collection, path: path.to_owned() }]
}

fn filter<'a>(
    holder: &'a Value,
    at: &str,
    property: &str,
    collection: &'a str,
) -> (String, Vec<Mention<'a>>) {
    let mut walk = Walk::new(collection);
    holder.get(property).into_iter().for_each(|filter| walk.filter(filter, false));
    (child(at, property), walk.found)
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
    collection: &'a str,
    /// The array whose elements `$elemMatch` is testing. It is empty outside one.
    array: String,
    found: Vec<Mention<'a>>,
}

impl<'a> Walk<'a> {
    fn new(collection: &'a str) -> Self {
        Walk { collection, array: String::new(), found: Vec::new() }
    }

    fn path(&mut self, name: &'a str) {
        self.found.extend(field(self.collection, name, &child(&self.array, name)));
    }

    fn filter(&mut self, filter: &'a Value, negated: bool) {
        for (key, value) in entries(Some(filter)) {
            let parts = items(Some(value));
            match key.as_str() {
                "$and" | "$or" | "$nor" => {
                    parts.iter().for_each(|part| self.filter(part, negated != (key == "$nor")))
                }
                "$expr" => self.condition(value),
                operator if comparison::OPERATORS.contains(&operator) => {
                    let is_listed = operator.ends_with("in");
                    let field = parts.iter().find_map(|part| reference(part.as_str()?)).unwrap_or("field");
                    let operand = Operand { field, negated, is_listed, syntax: Syntax::Comparison };
                    parts.iter().for_each(|part| self.value(part, operand));
                }
                name => {
                    self.path(name);
                    if parts.iter().any(|part| part.as_doc().is_some()) && operators(value).is_none() {
                        self.found.push(Mention::NestedObjects(name));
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
                "$regex" => self.found.push(Mention::Pattern(value)),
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
        let is_clause = |key: &str| matches!(key, "$and" | "$or" | "$nor") || key.starts_with("$$");
        if operators(condition).is_some_and(|tests| !is_clause(&tests[0].0)) {
            return self.tests(condition, operand);
        }
        self.found.extend(condition.as_doc().map(Mention::Object));
        let array = child(&self.array, operand.field);
        let outer = std::mem::replace(&mut self.array, array);
        self.filter(condition, operand.negated);
        self.array = outer;
    }

    /// A part of `$expr` that is taken as true or false.
    fn condition(&mut self, expression: &'a Value) {
        let is_plain = |text: &str| !text.starts_with('$') && !text.starts_with("%%");
        if expression.as_str().is_some_and(is_plain)
            || (expression.as_doc().is_some() && operators(expression).is_none())
        {
            self.found.push(Mention::ConstantCondition);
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
                    self.found.push(Mention::Object(fields));
                    self.found.extend(fields.iter().map(|(name, _)| Mention::Name(name)));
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
            _ if key.starts_with('$') => {
                parts.for_each(|part| self.value(part, Operand { is_listed: key == "$in", ..operand }))
            }
            _ => self.value(value, operand),
        }
    }

    fn string(&mut self, text: &'a str, operand: Operand<'a>) {
        match (operand.syntax, text.strip_prefix("%%"), reference(text)) {
            (_, Some(path), _) => self.found.push(Mention::Placeholder(path)),
            (Syntax::Literal, ..) => {}
            (Syntax::Expression | Syntax::Stamp, ..) if text == "$$NOW" => {}
            (Syntax::Expression | Syntax::Comparison, _, Some(path)) => {
                let in_element = !self.array.is_empty();
                self.found.push(Mention::Reference { path, in_element });
                if !in_element {
                    self.found.push(Mention::Field { collection: self.collection, path: path.to_owned() });
                }
            }
            _ => self.found.push(Mention::Text(text, operand)),
        }
    }
}

/// The field that a comparison reads for this text.
fn reference(text: &str) -> Option<&str> {
    text.strip_prefix('$').filter(|path| path::fault(path).is_none())
}
