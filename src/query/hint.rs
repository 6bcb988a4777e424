//! Decides whether a caller's `hint` may reach the server.

use crate::mask::Mask;
use crate::plan::indexes::Listing;
use crate::value::Value;

/// Sent in place of a hint that names no index, for the server's own error.
const NO_INDEX: &str = "rolepipe: the hint names no index";

#[derive(Clone, Default, PartialEq)]
pub enum Hint {
    #[default]
    Dropped,
    /// It cannot be judged without the list of indexes.
    Undecided,
    Safe(Value),
    Unknown,
}

impl Hint {
    /// `shown` is what every role of the user shows.
    pub fn judge(hint: Option<&Value>, listing: Listing, shown: &Mask) -> Hint {
        let Some(hint) = hint else { return Hint::Dropped };
        let fields = names_in(hint);
        if hint.as_str() == Some("_id_") || matches!(fields[..], ["$natural"]) {
            return Hint::Safe(hint.clone());
        }
        let is_meant = |index: &&Value| match hint.as_str() {
            Some(_) => index.get("name") == Some(hint),
            None => index.get("key").is_some_and(|key| names_in(key) == fields),
        };
        let meant: Vec<&Value> = match listing {
            _ if hint.as_doc().is_some_and(Vec::is_empty) => return Hint::Dropped,
            Listing::NotAsked => return Hint::Undecided,
            Listing::Unavailable => return Hint::Dropped,
            Listing::Fresh(listed) => listed.iter().filter(is_meant).collect(),
        };
        match meant[..] {
            [] => Hint::Unknown,
            _ if meant.iter().all(|index| is_harmless(index, shown)) => Hint::Safe(hint.clone()),
            _ => Hint::Dropped,
        }
    }

    /// What to send with a command. Only one that `scans` the collection for the caller's documents has a use for it.
    pub fn to_send(&self, scans: bool) -> Option<Value> {
        match self {
            Hint::Safe(hint) if scans => Some(hint.clone()),
            Hint::Unknown => Some(NO_INDEX.into()),
            _ => None,
        }
    }
}

fn names_in(key: &Value) -> Vec<&str> {
    key.fields().iter().map(|(name, _)| name.as_str()).collect()
}

/// Whether it has every document, in an order that shown fields decide.
fn is_harmless(index: &Value, shown: &Mask) -> bool {
    let is_plain = |(field, kind): &(String, Value)| {
        kind.as_str().is_none_or(|kind| kind == "hashed")
            && !field.ends_with("$**")
            && shown.sorts_alike(field)
    };
    !index.is_true("sparse")
        && index.get("partialFilterExpression").is_none()
        && index.get("key").and_then(Value::as_doc).is_some_and(|key| key.iter().all(is_plain))
}
