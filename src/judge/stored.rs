//! A stored document under check. It stays as bytes, and only the root fields that are needed are read.

use crate::budget::Budget;
use crate::error::{Code, Error, Result};
use crate::mask::Mask;
use crate::mask::raw::masked_value;
use crate::value::Value;
use crate::value::slots::unreadable;
use bson::{Bson, Document, RawBsonRef, RawDocument};
use std::collections::{BTreeMap, BTreeSet};

/// How many values a check may read or work out for one document. Each takes over 100 bytes of memory.
pub const MOST_VALUES: usize = 250_000;
const BYTES_PER_VALUE: usize = 256;

pub fn document_budget() -> Budget {
    let refusal = "the check would have to read or work out more than 250,000 values of one document";
    Budget::new(MOST_VALUES, refusal)
}

/// Names of root fields, owned or borrowed.
pub trait Names: IntoIterator<Item: AsRef<str>> {}
impl<T: IntoIterator<Item: AsRef<str>>> Names for T {}

pub struct Stored<'r> {
    pub raw: &'r RawDocument,
    /// The root fields, in their stored order.
    names: Vec<&'r str>,
    /// Each with its size in bytes.
    fields: BTreeMap<&'r str, (RawBsonRef<'r>, usize)>,
    pub budget: Budget,
}

impl<'r> Stored<'r> {
    pub fn new(raw: &'r RawDocument) -> Result<Self> {
        let (mut names, mut fields) = (Vec::new(), BTreeMap::new());
        for element in raw.iter_elements() {
            let element = element.map_err(unreadable)?;
            let name = element.key().as_str();
            if !fields.contains_key(name) {
                names.push(name);
                fields.insert(name, (element.value().map_err(unreadable)?, element.size() + name.len()));
            }
        }
        Ok(Stored { raw, names, fields, budget: document_budget() })
    }

    pub fn names(&self) -> impl Iterator<Item = &'r str> {
        self.names.iter().copied()
    }

    /// The root fields of which the mask shows some part.
    pub fn shown(&self, mask: &Mask) -> impl Iterator<Item = &'r str> {
        self.names().filter(|name| !mask.hides(name))
    }

    /// Charges the budget for reading a root field.
    pub fn charge(&self, root: &str) -> Result<()> {
        self.fields.get(root).map_or(Ok(()), |(value, _)| self.budget.spend(raw_values_in(*value)))
    }

    /// Adds to `document` those of `roots` that it lacks.
    pub fn read_into(&self, document: &mut Document, roots: impl Names) -> Result<()> {
        for root in roots {
            let root = root.as_ref();
            if !document.contains_key(root) {
                self.charge(root)?;
                document.extend(self.get(root)?.map(|value| (root.to_owned(), value)));
            }
        }
        Ok(())
    }

    pub fn read_fields(&self, roots: impl Names) -> Result<Document> {
        let mut document = Document::new();
        self.read_into(&mut document, roots)?;
        Ok(document)
    }

    pub fn read(&self, root: &str) -> Result<Option<Bson>> {
        self.budget.spend(self.count_values([root]))?;
        self.get(root)
    }

    /// What the mask shows of these root fields, whose size has been checked. Hidden parts are never parsed.
    pub fn view(&self, mask: &Mask, roots: impl Names) -> Result<Document> {
        let mut view = Document::new();
        for root in roots {
            let Some((root, (value, _))) = self.fields.get_key_value(root.as_ref()) else { continue };
            let shown = match mask.field(root) {
                whole if whole.shows_everything() => Some(Bson::try_from(*value)),
                mask => masked_value(*value, mask)?.map(Bson::try_from),
            };
            view.extend(shown.transpose().map_err(unreadable)?.map(|value| (root.to_string(), value)));
        }
        Ok(view)
    }

    /// For work that may be left undone, and must not fail the write.
    pub fn get_if_small(&self, root: &str) -> Result<Option<Bson>> {
        if self.count_values([root]) > MOST_VALUES { Ok(None) } else { self.get(root) }
    }

    /// For a field whose size has been checked.
    pub fn get(&self, root: &str) -> Result<Option<Bson>> {
        self.fields.get(root).map(|(value, _)| Bson::try_from(*value).map_err(unreadable)).transpose()
    }

    /// How many values these root fields hold, their names included.
    pub fn count_values(&self, roots: impl Names) -> usize {
        let fields = roots.into_iter().filter_map(|root| self.fields.get(root.as_ref()));
        fields.map(|(value, _)| 1 + raw_values_in(*value)).sum()
    }

    pub fn count_bytes(&self, roots: impl Names) -> usize {
        roots.into_iter().filter_map(|root| Some(self.fields.get(root.as_ref())?.1)).sum()
    }

    /// Whether the field holds `value` byte for byte, so with the same types too.
    pub fn holds_exactly(&self, root: &str, value: &Bson) -> Result<bool> {
        let Some((stored, _)) = self.fields.get(root) else { return Ok(false) };
        let given = holding("v", value).to_vec().map_err(Error::internal)?;
        Ok(bson::rawdoc! { "v": bson::RawBson::from(*stored) }.as_bytes() == given)
    }
}

/// Whether they are the same byte for byte.
pub fn are_identical(a: &Bson, b: &Bson) -> bool {
    holding("v", a).to_vec().ok() == holding("v", b).to_vec().ok()
}

/// A 32-bit integer goes back to the server as one from a plain number, which takes JavaScript far less memory.
pub fn as_value(bson: &Bson) -> Value {
    match bson {
        Bson::Int32(n) => (*n).into(),
        Bson::Boolean(flag) => (*flag).into(),
        Bson::Array(items) => items.iter().map(as_value).collect(),
        Bson::Document(fields) => Value::object(fields.iter().map(|(key, value)| (key, as_value(value)))),
        other => other.into(),
    }
}

/// The document `{ name: value }`.
pub fn holding(name: &str, value: &Bson) -> Document {
    [(name.to_owned(), value.clone())].into_iter().collect()
}

pub fn ids_of(rows: Vec<Document>) -> Vec<Bson> {
    rows.into_iter().filter_map(|mut row| row.remove("_id")).collect()
}

/// A field's name counts as a value, and long text as several.
pub fn values_in(value: &Bson) -> usize {
    1 + match value {
        Bson::Array(items) => items.iter().map(values_in).sum(),
        Bson::Document(fields) => {
            fields.iter().map(|(k, v)| 1 + k.len() / BYTES_PER_VALUE + values_in(v)).sum()
        }
        Bson::String(text) | Bson::Symbol(text) | Bson::JavaScriptCode(text) => text.len() / BYTES_PER_VALUE,
        Bson::Binary(binary) => binary.bytes.len() / BYTES_PER_VALUE,
        Bson::RegularExpression(regex) => regex.pattern.len() / BYTES_PER_VALUE,
        Bson::JavaScriptCodeWithScope(code) => {
            code.code.len() + code.scope.values().map(values_in).sum::<usize>()
        }
        _ => 0,
    }
}

fn raw_values_in(value: RawBsonRef) -> usize {
    1 + match value {
        RawBsonRef::Array(items) => items.into_iter().flatten().map(raw_values_in).sum(),
        RawBsonRef::Document(fields) => fields.iter().flatten().map(|(_, v)| 1 + raw_values_in(v)).sum(),
        RawBsonRef::String(text) => text.len() / BYTES_PER_VALUE,
        RawBsonRef::Binary(binary) => binary.bytes.len() / BYTES_PER_VALUE,
        _ => 0,
    }
}

/// Whether a collation can change how it compares.
pub fn holds_text(value: &Bson) -> bool {
    holds(value, &|part| matches!(part, Bson::String(_) | Bson::Symbol(_)))
}

/// Whether the value, or one at any depth inside it, passes `test`.
pub fn holds(value: &Bson, test: &impl Fn(&Bson) -> bool) -> bool {
    match value {
        Bson::Array(items) => items.iter().any(|item| holds(item, test)),
        Bson::Document(fields) => fields.values().any(|item| holds(item, test)),
        other => test(other),
    }
}

/// Whether null equals the deprecated type undefined depends on the server: it does before 8.0.
pub fn require_defined(document: &Document, roots: &BTreeSet<&str>) -> Result<()> {
    let is_undefined = |value: &Bson| *value == Bson::Undefined;
    match roots.iter().find(|root| document.get(root).is_some_and(|value| holds(value, &is_undefined))) {
        Some(root) => Err(Code::UnsafeQuery
            .at("", format!("a role reads \"{root}\", which holds the deprecated BSON type undefined"))),
        None => Ok(()),
    }
}
