//! The expression that removes the fields which a reader may not see.
//!
//! `$unset` would be shorter. But a field that it removes keeps its place, and a later `$set` would show that it was there.

use crate::expression::{all_of, any, any_of, bind, filtered, flattened, if_else, is_array, is_object};
use crate::expression::{mapped, names_field, negation, reduced, size};
use crate::mask::Mask;
use crate::path::ANY;
use crate::plan::masks::is_removal_by_name;
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// An expression cannot recurse, so it spells out arrays directly inside arrays only this deep. Deeper ones are taken apart
/// in a loop, and put together again.
const NESTED_ARRAYS: usize = 3;
/// That takes quadratic time. So where one array holds more shown values than this, the arrays in it are left out.
const MOST_NESTED_VALUES: usize = 1000;
/// The server stores nothing deeper.
const MOST_LEVELS: usize = 180;

/// What any of several masks shows, of those whose test holds.
pub struct MaskExpression<'m> {
    pub masks: Vec<(Value, &'m Mask)>,
    pub is_collated: bool,
}

impl<'m> MaskExpression<'m> {
    pub fn by(mask: &'m Mask, is_collated: bool) -> Self {
        MaskExpression { masks: vec![(true.into(), mask)], is_collated }
    }

    pub fn of_object(&self, object: &str) -> Value {
        let own_level = match self.masks[..] {
            [(Value::Bool(true), mask)] if mask.shows_everything() => return object.into(),
            [(Value::Bool(true), mask)] if is_removal_by_name(mask) => without(object, mask),
            _ => {
                let keeps = |(test, mask): &(Value, &Mask)| all_of([test.clone(), self.keeps_field(mask)]);
                let fields = doc! { "$objectToArray" => object };
                let kept = match any_of(self.masks.iter().map(keeps)) {
                    Value::Bool(true) => fields,
                    keeps => filtered(fields, keeps),
                };
                doc! { "$arrayToObject" => self.with_others_masked(kept) }
            }
        };
        let mut partial = self.names();
        partial.retain(|name| self.masks.iter().any(|(_, mask)| mask.field(name).is_partial()));
        match partial.is_empty() {
            true if own_level.get("$arrayToObject").is_some() => own_level,
            // A copy has no place for a field that was removed.
            true => doc! { "$mergeObjects" => own_level },
            false => {
                let parts = partial
                    .into_iter()
                    .map(|name| (name, self.part_of(name, &format!("{object}.{name}"), "$$REMOVE")));
                doc! { "$mergeObjects" => list![own_level, Value::object(parts)] }
            }
        }
    }

    fn names(&self) -> BTreeSet<&'m str> {
        self.masks
            .iter()
            .flat_map(|(_, mask)| mask.exceptions.keys())
            .map(String::as_str)
            .filter(|name| *name != ANY)
            .collect()
    }

    /// Whether `$$this` of an `$objectToArray` has one of the names.
    fn is_named(&self, names: Vec<&str>) -> Value {
        match names[..] {
            [] => false.into(),
            _ if self.is_collated => names_field(names.into_iter()),
            _ => doc! { "$in" => list!["$$this.k", names.into_iter().collect::<Value>()] },
        }
    }

    /// Whether the mask shows any of `$$this` of an `$objectToArray`.
    fn keeps_field(&self, mask: &Mask) -> Value {
        let passes = |test: &dyn Fn(&Mask) -> bool| {
            let others_pass = test(mask.field(ANY));
            let differing = mask.exceptions.iter().filter(|(_, field)| test(field) != others_pass);
            let differs = self.is_named(differing.map(|(name, _)| name.as_str()).collect());
            if others_pass { negation(differs) } else { differs }
        };
        let has_shown_parts =
            all_of([passes(&|field| !field.shows_rest && field.is_partial()), has_parts("$$this.v")]);
        any_of([passes(&|field| field.shows_rest), has_shown_parts])
    }

    /// Masks within those of the `fields` of an `$objectToArray` that no mask names.
    fn with_others_masked(&self, fields: Value) -> Value {
        if !self.masks.iter().any(|(_, mask)| mask.field(ANY).is_partial()) {
            return fields;
        }
        let masked = bind("other", "$$this.v", self.part_of(ANY, "$$other", "$$other"));
        let value = if_else(self.is_named(self.names().into_iter().collect()), "$$this.v", masked);
        mapped(fields, doc! { "k" => "$$this.k", "v" => value })
    }

    /// What is shown of the field `name` where it needs masking within.
    fn part_of(&self, name: &str, value: &str, otherwise: &str) -> Value {
        let fields = self.masks.iter().map(|(test, mask)| (test.clone(), mask.field(name)));
        let is_whole =
            any_of(fields.clone().filter(|(_, field)| field.shows_everything()).map(|(test, _)| test));
        let inner =
            MaskExpression { masks: fields.filter(|(_, field)| field.is_partial()).collect(), ..*self };
        let is_masked = all_of([inner.holds_where(|_| true), negation(is_whole), has_parts(value)]);
        // A map seldom lies in an array, and each level costs every one of its entries.
        let is_map = name == ANY || inner.masks.iter().any(|(_, mask)| mask.exceptions.contains_key(ANY));
        if_else(is_masked, inner.through_arrays(value, if is_map { 1 } else { NESTED_ARRAYS }), otherwise)
    }

    /// Any other value is taken as an array of one. So the expression for an object stands only once, however deep it lies.
    fn through_arrays(&self, value: &str, depth: usize) -> Value {
        if depth == 0 {
            return if_else(is_object(value), self.of_object(value), value);
        }
        let (items, each) = match depth {
            1 => {
                let flat = filtered(self.kept(value.into()), negation(is_array("$$this")));
                let nested =
                    if_else(any(value.into(), is_array("$$this")), self.by_level(value), Value::Null);
                let is_by_level = doc! { "$isArray" => list![doc! { "$first" => "$$items" }] };
                (
                    doc! { "$ifNull" => list![nested, flat] },
                    if_else(is_by_level, self.nested_again("$$items"), "$$items"),
                )
            }
            _ => (self.kept(value.into()), "$$items".into()),
        };
        let input = if_else(is_array(value), items, list![value]);
        let masked = doc! { "$map" => doc! { "input" => input, "as" => "item", "in" => self.through_arrays("$$item", depth - 1) } };
        bind("items", masked, if_else(is_array(value), each, doc! { "$first" => "$$items" }))
    }

    /// The elements of an array that are shown, in whole or in part.
    fn kept(&self, array: Value) -> Value {
        match any_of([self.holds_where(|mask| mask.shows_rest), has_parts("$$this")]) {
            Value::Bool(true) => array,
            stays => filtered(array, stays),
        }
    }

    /// The array, its elements, the elements of those that are arrays, and so on, in one list. Null if they are too many.
    fn by_level(&self, array: &str) -> Value {
        let arrays = filtered("$$value.next", is_array("$$this"));
        let done = doc! { "$concatArrays" => list!["$$value.done", "$$value.next"] };
        let count = doc! { "$add" => list![size("$$value.done"), size("$$value.next")] };
        let goes_on = all_of([size("$$value.next"), doc! { "$lte" => list![count, MOST_NESTED_VALUES] }]);
        let step = doc! { "done" => done, "next" => self.kept(flattened(list![], arrays)) };
        let start = doc! { "done" => list![], "next" => list![array] };
        let levels =
            reduced(doc! { "$range" => list![0, MOST_LEVELS] }, start, if_else(goes_on, step, "$$value"));
        bind("levels", levels, if_else(size("$$levels.next"), Value::Null, "$$levels.done"))
    }

    /// Undoes [`MaskExpression::by_level`] from the end of the list. The elements of each array are the last of those that wait.
    fn nested_again(&self, list: &str) -> Value {
        let rest = doc! { "$subtract" => list![size("$$value"), size(self.kept("$$this".into()))] };
        let elements = doc! { "$slice" => list!["$$value", "$$rest", MOST_NESTED_VALUES] };
        let gathered = doc! { "$concatArrays" => list![list![elements], doc! { "$slice" => list!["$$value", "$$rest"] }] };
        let waits = doc! { "$concatArrays" => list![list!["$$this"], "$$value"] };
        let step = if_else(is_array("$$this"), bind("rest", rest, gathered), waits);
        doc! { "$first" => reduced(doc! { "$reverseArray" => list }, list![], step) }
    }

    fn holds_where(&self, is_meant: impl Fn(&Mask) -> bool) -> Value {
        any_of(self.masks.iter().filter(|(_, mask)| is_meant(mask)).map(|(test, _)| test.clone()))
    }
}

fn without(object: &str, mask: &Mask) -> Value {
    // The Stable API has this, and not its shorthand `$unsetField`.
    let unset = |input, field| doc! { "$setField" => doc! { "field" => field, "input" => input, "value" => "$$REMOVE" } };
    mask.named().fold(object.into(), unset)
}

fn has_parts(value: &str) -> Value {
    doc! { "$in" => list![doc! { "$type" => value }, list!["object", "array"]] }
}
