//! The keys of a document and of a target, however many fields a relation has.

use super::Emitter;
use crate::config::Pair;
use crate::expression::keys::{ONLY_KEY, combinations, keys_at, part_name};
use crate::expression::{all_of, any, bind, if_else, is_exactly_among, size, values_at};
use crate::filter::RelationId;
use crate::plan::node::KeyLookup;
use crate::value::{Value, doc, list};

/// Arrays in the fields of one key multiply. A document with more keys than this is not spelled out.
const MOST_COMBINED: i32 = 64;
/// Values of these types are keys as they are, which spares most targets the search for theirs.
const USUAL_KEYS: [&str; 5] = ["objectId", "string", "int", "long", "binData"];

impl Emitter<'_> {
    /// For rows that hold the document under `prefix`. Where they are too many, one key that no target has.
    pub(super) fn own_keys(&self, id: RelationId, prefix: &str) -> Value {
        match &self.relation(id).pairs[..] {
            [] => list![ONLY_KEY],
            [only] => keys_at(prefix, &only.local),
            pairs => with_lists(
                pairs,
                |pair| keys_at(prefix, &pair.local),
                |lists| if_else(are_few(lists), combinations(lists), doc! { "$literal" => list![!ONLY_KEY] }),
            ),
        }
    }

    /// Of the target that a row is. Under one field, they come with values that are no keys.
    pub(super) fn target_values(&self, id: RelationId) -> Value {
        match &self.relation(id).pairs[..] {
            [] => list![ONLY_KEY],
            [only] => values_at("", &only.target),
            pairs => {
                let field = |pair: &Pair| Value::from(format!("${}", pair.target));
                let is_plain = |pair| doc! { "$in" => list![doc! { "$type" => field(pair) }, USUAL_KEYS.into_iter().collect::<Value>()] };
                let any_keys = with_lists(pairs, |pair| keys_at("", &pair.target), combinations);
                if_else(all_of(pairs.iter().map(is_plain)), list![by_part(pairs, field)], any_keys)
            }
        }
    }

    /// Whether the array `members` has this very value, whatever the collation.
    pub(super) fn is_among(&self, value: &str, members: &str) -> Value {
        match self.access.is_collated {
            true => is_exactly_among(value.into(), members.into()),
            false => doc! { "$in" => list![value, members] },
        }
    }

    /// Whether the key set `held` has a key of the document under `prefix`.
    pub(super) fn is_held(&self, id: RelationId, held: String, prefix: &str, key_lookup: KeyLookup) -> Value {
        match &self.relation(id).pairs[..] {
            [] => doc! { "$in" => list![ONLY_KEY, held] },
            [only] => key_lookup.finds(values_at(prefix, &only.local), &held, None),
            pairs => with_lists(
                pairs,
                |pair| values_at(prefix, &pair.local),
                |lists| {
                    let has_part = |(index, values)| doc! { "$in" => list![format!("$$this.{}", part_name(index)), values] };
                    let by_each_held =
                        any(held.as_str().into(), all_of(lists.iter().enumerate().map(has_part)));
                    if_else(are_few(lists), key_lookup.finds(combinations(lists), &held, None), by_each_held)
                },
            ),
        }
    }

    /// Whether [`Emitter::own_keys`] spells them out.
    pub(super) fn are_spelled_out(&self, id: RelationId, prefix: &str) -> Value {
        match &self.relation(id).pairs[..] {
            [] | [_] => true.into(),
            pairs => with_lists(pairs, |pair| keys_at(prefix, &pair.local), are_few),
        }
    }
}

/// `body` is given a variable for the list of each pair.
fn with_lists(pairs: &[Pair], list: impl Fn(&Pair) -> Value, body: impl FnOnce(&[String]) -> Value) -> Value {
    let names: Vec<String> = (0..pairs.len()).map(|index| format!("$$lists.{}", part_name(index))).collect();
    bind("lists", by_part(pairs, list), body(&names))
}

/// An object with a value for each pair.
pub fn by_part(pairs: &[Pair], value: impl Fn(&Pair) -> Value) -> Value {
    Value::object(pairs.iter().enumerate().map(|(index, pair)| (part_name(index), value(pair))))
}

fn are_few(lists: &[String]) -> Value {
    let sizes: Value = lists.iter().map(|values| doc! { "$max" => list![size(values), 1] }).collect();
    doc! { "$lte" => list![doc! { "$multiply" => sizes }, MOST_COMBINED] }
}
