//! The keys of a document and of a target, however many fields a relation has.

use super::Emitter;
use super::rows::Rows;
use super::stage::replace_with;
use crate::access::correlation::Part;
use crate::config::{KeyShape, Pair};
use crate::expression::keys::{ONLY_KEY, combinations, keys_at, part_name};
use crate::expression::{all_of, any, bind, if_else, is_exactly_among, mapped, size, values_at};
use crate::filter::RelationId;
use crate::filter::fields::{OUTER_VARIABLE, expression};
use crate::path;
use crate::plan::node::KeyLookup;
use crate::plan::row::{self, KEY};
use crate::value::{Value, doc, list};
use itertools::Itertools;

/// Arrays in the fields of one key multiply. A document with more keys than this is not spelled out.
const MOST_COMBINED: i32 = 64;
/// Values of these types are keys as they are, which spares most targets the search for theirs.
const USUAL_KEYS: [&str; 5] = ["objectId", "string", "int", "long", "binData"];

impl Emitter<'_> {
    /// For rows that hold the document under `prefix`. Where they are too many, one key that no target has.
    pub(super) fn own_keys(&self, id: RelationId, prefix: &str) -> Value {
        let keys = |pair: &Pair| keys_at(prefix, &pair.local);
        match self.relation(id).shape() {
            KeyShape::None => list![ONLY_KEY],
            KeyShape::Single(only) => keys(only),
            KeyShape::Combined(pairs) => with_lists(pairs, keys, |lists| {
                if_else(are_few(lists), combinations(lists), doc! { "$literal" => list![!ONLY_KEY] })
            }),
        }
    }

    /// Of the target under `prefix`. Under one field, they come with values that are no keys.
    pub(super) fn target_values(&self, id: RelationId, prefix: &str) -> Value {
        match self.relation(id).shape() {
            KeyShape::None => list![ONLY_KEY],
            KeyShape::Single(only) => values_at(prefix, &only.target),
            KeyShape::Combined(pairs) => {
                let field = |pair: &Pair| Value::from(format!("${prefix}{}", pair.target));
                let usual = &Value::from_iter(USUAL_KEYS);
                let is_plain = |pair| doc! { "$in" => list![doc! { "$type" => field(pair) }, usual] };
                let any_keys = with_lists(pairs, |pair| keys_at(prefix, &pair.target), combinations);
                if_else(all_of(pairs.iter().map(is_plain)), list![by_part(pairs, field)], any_keys)
            }
        }
    }

    /// Stages that leave of each target only its values as [`KEY`], with the parts that a correlation reads.
    pub(super) fn target_keys(&self, id: RelationId) -> Vec<Value> {
        let Some(correlation) = &self.access.relation(id).correlation else {
            return vec![replace_with(doc! { KEY => self.target_values(id, "") })];
        };
        // The whole document is read, since an index alone would give null for a missing field.
        let mut rows = Rows::default();
        rows.add(Vec::new());
        let prefix = &rows.prefix();
        let mut read = |name: &str, part: &Part| match part {
            Part::Value(operand) => expression(operand, prefix, self.access.is_collated),
            Part::Test(test) => test.to_expression(prefix, &|_| Value::Null).unwrap_or_else(|| {
                rows.decide_by_query(name, test);
                row::read(name).into()
            }),
        };
        let parts = correlation.parts.iter().map(|(name, part)| (name, read(name, part)));
        let longer = doc! { "$mergeObjects" => list!["$$this", Value::object(parts)] };
        rows.push(replace_with(doc! { KEY => mapped(self.target_values(id, prefix), longer) }));
        rows.stages
    }

    /// What a correlation reads of the document under `prefix`, and the variable that it reads that from.
    pub(super) fn outer(&self, id: RelationId, prefix: &str) -> Option<(String, Value)> {
        let paths = self.access.relation(id).correlation.as_ref()?.on_target.outer_paths();
        let roots = paths.into_iter().map(path::root).sorted().dedup();
        let fields = roots.map(|root| (root, format!("${prefix}{root}").into()));
        Some((OUTER_VARIABLE.to_owned(), Value::object(fields)))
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
        let values = |pair: &Pair| values_at(prefix, &pair.local);
        match self.relation(id).shape() {
            KeyShape::None => doc! { "$in" => list![ONLY_KEY, held] },
            KeyShape::Single(only) => key_lookup.finds(values(only), &held, None),
            KeyShape::Combined(pairs) => with_lists(pairs, values, |lists| {
                let part = |index| format!("$$this.{}", part_name(index));
                let has_part = |(index, values)| doc! { "$in" => list![part(index), values] };
                let has_parts = all_of(lists.iter().enumerate().map(has_part));
                let correlation = self.access.relation(id).correlation.as_ref();
                if let Some((correlation, (variable, outer))) = correlation.zip(self.outer(id, prefix)) {
                    let passes = correlation.on_key.to_expression("$key.", &|_| Value::Null);
                    let is_match = all_of([has_parts, bind("key", "$$this", passes)]);
                    return bind(&variable, outer, any(held.into(), is_match));
                }
                let by_each_held = any(held.as_str().into(), has_parts);
                if_else(are_few(lists), key_lookup.finds(combinations(lists), &held, None), by_each_held)
            }),
        }
    }

    /// Whether [`Emitter::own_keys`] spells them out.
    pub(super) fn are_spelled_out(&self, id: RelationId, prefix: &str) -> Value {
        match self.relation(id).shape() {
            KeyShape::None | KeyShape::Single(_) => true.into(),
            KeyShape::Combined(pairs) => with_lists(pairs, |pair| keys_at(prefix, &pair.local), are_few),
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
