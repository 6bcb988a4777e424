//! Reads and writes the values at one path in a document.

use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::path;
use bson::{Bson, Document};

/// What a null that pads an array is charged. A few bytes ask for any number, and a schema rejects each.
const PADDING_VALUES: usize = 5;

pub fn split(field: &str) -> Vec<&str> {
    field.split('.').collect()
}

/// Whether a part of an update's path can stand for elements of an array.
pub fn may_be_position(part: &str) -> bool {
    path::is_positional(part) || path::has_numeric_part(part)
}

/// The root field, and the later parts that can only be names.
pub fn without_positions<'p>(parts: &[&'p str]) -> Vec<&'p str> {
    parts[..1].iter().chain(parts[1..].iter().filter(|part| !may_be_position(part))).copied().collect()
}

/// The value at a path of names and positions. Unlike a query, it does not search arrays.
pub fn get<'a>(root: &'a Bson, parts: &[impl AsRef<str>]) -> Option<&'a Bson> {
    parts.iter().map(AsRef::as_ref).try_fold(root, |holder, part| match holder {
        Bson::Document(fields) => fields.get(part),
        Bson::Array(items) => items.get(path::position(part)?),
        _ => None,
    })
}

pub fn is_array(root: &Bson, parts: &[impl AsRef<str>]) -> bool {
    matches!(get(root, parts), Some(Bson::Array(_)))
}

/// The array elements that a value lies in, from the outside in, each with its position.
pub type Enclosing<'v> = Vec<(usize, &'v Bson)>;

/// Visits each value at a path of names, through arrays at any depth. An array at the end of the path gives its
/// elements, each with its position.
pub fn visit_values<'v>(
    value: &'v Bson,
    names: &[&str],
    enclosing: &mut Enclosing<'v>,
    visit: &mut impl FnMut(&'v Bson, Option<usize>, &Enclosing<'v>),
) {
    match (value, names) {
        (Bson::Array(items), []) => {
            items.iter().enumerate().for_each(|(at, item)| visit(item, Some(at), enclosing))
        }
        (single, []) => visit(single, None, enclosing),
        (Bson::Array(items), _) => {
            for (position, item) in items.iter().enumerate() {
                enclosing.push((position, item));
                visit_values(item, names, enclosing, visit);
                enclosing.pop();
            }
        }
        (Bson::Document(fields), [name, rest @ ..]) => {
            fields.get(name).into_iter().for_each(|inner| visit_values(inner, rest, enclosing, visit))
        }
        _ => {}
    }
}

/// Makes the error for a path that cannot be made.
type Fails<'f> = &'f dyn Fn(&str) -> Error;

pub fn set(root: &mut Bson, parts: &[&str], value: Bson, values: &Budget, fails: Fails) -> Result<()> {
    let mut holder = root;
    values.spend(parts.len())?;
    for part in parts {
        let fresh = || Bson::Document(Document::new());
        holder = match (holder, path::position(part)) {
            (Bson::Document(fields), _) => fields.entry(*part).or_insert_with(fresh),
            (Bson::Array(items), Some(index)) => {
                if index >= items.len() {
                    values.spend((index - items.len()).saturating_mul(PADDING_VALUES))?;
                    items.resize(index, Bson::Null);
                    items.push(fresh());
                }
                &mut items[index]
            }
            _ => return Err(fails("the path leads through a value that cannot hold it")),
        };
    }
    *holder = value;
    Ok(())
}

/// For a root, which stays a document whatever is set in it.
pub fn into_document(root: Bson) -> Document {
    if let Bson::Document(document) = root { document } else { Document::new() }
}
