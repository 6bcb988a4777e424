//! Reads and writes the value at one place in a document.

use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::path;
use bson::{Bson, Document};

/// What a null that pads an array is charged. A few bytes ask for any number, and a schema rejects each.
const PADDING_VALUES: usize = 5;

/// The value at a path of names and positions. Unlike a query, it does not search arrays.
pub fn get<'a>(root: &'a Bson, parts: &[&str]) -> Option<&'a Bson> {
    parts.iter().try_fold(root, |holder, part| match holder {
        Bson::Document(fields) => fields.get(part),
        Bson::Array(items) => items.get(path::position(part)?),
        _ => None,
    })
}

/// `fails` makes the error for a path that cannot be made.
pub fn set(
    root: &mut Bson,
    parts: &[&str],
    value: Bson,
    values: &Budget,
    fails: &dyn Fn(&str) -> Error,
) -> Result<()> {
    let mut place = root;
    values.spend(parts.len())?;
    for part in parts {
        let fresh = || Bson::Document(Document::new());
        place = match (place, path::position(part)) {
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
    *place = value;
    Ok(())
}
