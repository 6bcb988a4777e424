//! The expression that removes the fields which a reader may not see.
//!
//! `$unset` would be shorter. But a field that it removes keeps its place, and a later `$set` would show that it was there.

use crate::config::mask::Mask;
use crate::expression::{all_of, any_of, bind, if_else, names_field, negation};
use crate::plan::masks::is_removal_by_name;
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// An expression cannot recurse, so it follows arrays directly inside arrays only this deep. It drops deeper ones.
const NESTED_ARRAYS: usize = 3;

/// What any of several masks shows, of those whose test holds.
pub struct Shown<'m> {
    pub masks: Vec<(Value, &'m Mask)>,
    pub is_collated: bool,
}

impl<'m> Shown<'m> {
    pub fn by(mask: &'m Mask, is_collated: bool) -> Self {
        Shown { masks: vec![(true.into(), mask)], is_collated }
    }

    pub fn of_object(&self, object: &str) -> Value {
        let own_level = match self.masks[..] {
            [(Value::Bool(true), mask)] if mask.shows_everything() => return object.into(),
            [(Value::Bool(true), mask)] if is_removal_by_name(mask) => without(object, mask),
            _ => {
                let is_kept = any_of(
                    self.masks.iter().map(|(test, mask)| all_of([test.clone(), self.keeps_field(mask)])),
                );
                let kept = doc! { "$filter" => doc! { "input" => doc! { "$objectToArray" => object }, "cond" => is_kept } };
                doc! { "$arrayToObject" => kept }
            }
        };
        let exceptions = self.masks.iter().flat_map(|(_, mask)| &mask.exceptions);
        let partial: BTreeSet<&String> =
            exceptions.filter(|(_, field)| field.is_partial()).map(|(name, _)| name).collect();
        match partial.is_empty() {
            true if own_level.get("$arrayToObject").is_some() => own_level,
            // A copy has no place for a field that was removed.
            true => doc! { "$mergeObjects" => own_level },
            false => {
                let parts =
                    partial.into_iter().map(|name| (name, self.part_of(name, &format!("{object}.{name}"))));
                doc! { "$mergeObjects" => list![own_level, Value::object(parts)] }
            }
        }
    }

    /// Whether the mask shows any of `$$this` of an `$objectToArray`.
    fn keeps_field(&self, mask: &Mask) -> Value {
        let is_among = |test: &dyn Fn(&Mask) -> bool| {
            let names: Vec<&str> = mask
                .exceptions
                .iter()
                .filter(|(_, field)| test(field))
                .map(|(name, _)| name.as_str())
                .collect();
            match names[..] {
                [] => false.into(),
                _ if self.is_collated => names_field(names.into_iter()),
                _ => doc! { "$in" => list!["$$this.k", names.into_iter().collect::<Value>()] },
            }
        };
        let differs = is_among(&|field| field.shows_rest != mask.shows_rest);
        let has_shown_parts =
            all_of([is_among(&|field| !field.shows_rest && field.is_partial()), has_parts("$$this.v")]);
        any_of([if mask.shows_rest { negation(differs) } else { differs }, has_shown_parts])
    }

    /// What is shown of the field `name` where it needs masking within, and otherwise nothing.
    fn part_of(&self, name: &str, value: &str) -> Value {
        let fields = self.masks.iter().map(|(test, mask)| (test.clone(), mask.field(name)));
        let is_whole =
            any_of(fields.clone().filter(|(_, field)| field.shows_everything()).map(|(test, _)| test));
        let inner = Shown { masks: fields.filter(|(_, field)| field.is_partial()).collect(), ..*self };
        let is_masked = all_of([inner.holds_where(|_| true), negation(is_whole), has_parts(value)]);
        if_else(is_masked, inner.through_arrays(value, NESTED_ARRAYS), "$$REMOVE".into())
    }

    /// Any other value is taken as an array of one. So the expression for an object stands only once, however deep it lies.
    fn through_arrays(&self, value: &str, depth: usize) -> Value {
        let keeps_others = self.holds_where(|mask| mask.shows_rest);
        if depth == 0 {
            let may_be_other = Value::Bool(keeps_others != Value::Bool(false));
            return if_else(
                any_of([negation(may_be_other), is_object(value)]),
                self.of_object(value),
                value.into(),
            );
        }
        let is_array = |value: &str| doc! { "$isArray" => value };
        let stays = match depth {
            1 if keeps_others == Value::Bool(true) => negation(is_array("$$this")),
            1 => any_of([is_object("$$this"), all_of([keeps_others, negation(is_array("$$this"))])]),
            _ => any_of([keeps_others, has_parts("$$this")]),
        };
        let items = match stays {
            Value::Bool(true) => value.into(),
            _ => doc! { "$filter" => doc! { "input" => value, "cond" => stays } },
        };
        let input = if_else(is_array(value), items, list![value]);
        let each = doc! { "$map" => doc! { "input" => input, "as" => "item", "in" => self.through_arrays("$$item", depth - 1) } };
        bind("items", each, if_else(is_array(value), "$$items".into(), doc! { "$first" => "$$items" }))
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

fn is_object(value: &str) -> Value {
    doc! { "$eq" => list![doc! { "$type" => value }, "object"] }
}

fn has_parts(value: &str) -> Value {
    doc! { "$in" => list![doc! { "$type" => value }, list!["object", "array"]] }
}
