//! Applies to each document the mask that its roles give it.
//!
//! `$unset` would be shorter than an expression. But a field that it removes keeps its place, and a later
//! `$set` would show that it was there.

use super::Emitter;
use super::rows::{Layout, Rows};
use super::stage::replace_with;
use crate::error::{Error, Result};
use crate::expression::{
    all_of, any, any_of, bind, concatenated, filtered, flattened, if_else, if_null, is_array, is_object,
    mapped_as,
};
use crate::expression::{mapped, names_field, negation, reduced, size};
use crate::filter::Filter;
use crate::filter::symbols::intern;
use crate::mask::Mask;
use crate::path::ANY;
use crate::plan::masks::{Masks, is_removal_by_name};
use crate::plan::row::{self, MASK_NUMBER};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// An expression cannot recurse, so it spells out arrays directly inside arrays only this deep. Deeper ones are taken apart
/// in a loop, and put together again.
const NESTED_ARRAYS: usize = 3;
/// That takes quadratic time. So where one array holds more shown values than this, the arrays in it are left out.
const MOST_NESTED_VALUES: usize = 1000;
/// The server stores nothing deeper.
const MOST_LEVELS: usize = 180;

impl Emitter<'_> {
    pub(super) fn mask(&self, rows: &mut Rows, masks: &Masks, is_last: bool) -> Result<()> {
        // `$unset` hides nested fields for less, and is safe where no stage can be moved ahead of it.
        let removals =
            masks.as_removals().filter(|paths| is_last && paths.iter().any(|path| path.contains('.')));
        if let Some(paths) = removals {
            rows.unwrap();
            rows.push(doc! { "$unset" => paths.iter().collect::<Value>() });
        } else {
            let masked = self.masked(rows, masks)?;
            rows.reshape([replace_with(masked)], Layout::Documents);
        }
        Ok(())
    }

    /// The masked document. It is an expression because the optimizer may move a later `$match` ahead of
    /// `$project` or `$unset`, and never ahead of a root that operators compute.
    pub(super) fn masked(&self, rows: &mut Rows, masks: &Masks) -> Result<Value> {
        if !rows.can_tell(&masks.relations()) || (rows.is_keyed() && !masks.have_expression()) {
            return Err(Error::internal("a mask is chosen by what its rows cannot tell"));
        }
        if masks.are_united {
            return Ok(self.united(rows, masks));
        }
        let tested = masks.branches.iter().map(|(test, mask)| Some((self.as_expression(rows, test)?, mask)));
        let branches = tested.collect::<Option<_>>().unwrap_or_else(|| numbered(rows, masks));
        let apply = |mask| MaskExpression::by(mask, self.access.is_collated).of_object(&rows.document());
        if branches.is_empty() {
            return Ok(apply(&masks.fallback));
        }
        let branches: Value =
            branches.into_iter().map(|(test, mask)| doc! { "case" => test, "then" => apply(mask) }).collect();
        Ok(doc! { "$switch" => doc! { "branches" => branches, "default" => apply(&masks.fallback) } })
    }

    fn united(&self, rows: &mut Rows, masks: &Masks) -> Value {
        let branches =
            || masks.branches.iter().enumerate().map(|(number, branch)| (row::outcome(number), branch));
        for (name, (test, _)) in branches().filter(|(_, (test, _))| !test.has_expression()) {
            rows.decide_by_query(&name, test);
        }
        let mut united = MaskExpression::by(&masks.fallback, self.access.is_collated);
        united.masks.extend(branches().map(|(name, (_, mask))| (format!("$${name}").into(), mask)));
        let outcome = |name: &str, test| self.as_expression(rows, test).unwrap_or(row::read(name).into());
        let outcomes =
            Value::object(branches().map(|(name, (test, _))| (name.clone(), outcome(&name, test))));
        doc! { "$let" => doc! { "vars" => outcomes, "in" => united.of_object(&rows.document()) } }
    }
}

/// Gives each row the number of its mask. Returns the test for each mask but the fallback.
fn numbered<'m>(rows: &mut Rows, masks: &'m Masks) -> Vec<(Value, &'m Mask)> {
    let mut distinct = vec![&masks.fallback];
    let choices = masks.branches.iter().map(|(test, mask)| (test, intern(&mut distinct, mask).into()));
    let choices = choices.chain([(&Filter::TRUE, 0.into())]).collect();
    rows.choose_by_query(MASK_NUMBER, (0..distinct.len()).collect(), choices);
    let has = |number: usize| doc! { "$eq" => list![row::read(MASK_NUMBER), number] };
    distinct.into_iter().enumerate().skip(1).map(|(number, mask)| (has(number), mask)).collect()
}

/// What any of several masks shows, of those whose test holds.
struct MaskExpression<'m> {
    masks: Vec<(Value, &'m Mask)>,
    is_collated: bool,
}

impl<'m> MaskExpression<'m> {
    fn by(mask: &'m Mask, is_collated: bool) -> Self {
        MaskExpression { masks: vec![(true.into(), mask)], is_collated }
    }

    fn of_object(&self, object: &str) -> Value {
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
        let is_partial = |name: &&str| self.masks.iter().any(|(_, mask)| mask.field(name).is_partial());
        let part = |name| (name, self.part_of(name, &format!("{object}.{name}"), "$$REMOVE"));
        let parts: Vec<_> = self.names().into_iter().filter(is_partial).map(part).collect();
        match parts.is_empty() {
            true if own_level.get("$arrayToObject").is_some() => own_level,
            // A copy has no place for a field that was removed.
            true => doc! { "$mergeObjects" => own_level },
            false => doc! { "$mergeObjects" => list![own_level, Value::object(parts)] },
        }
    }

    fn names(&self) -> BTreeSet<&'m str> {
        let all = self.masks.iter().flat_map(|(_, mask)| mask.exceptions.keys());
        all.map(String::as_str).filter(|name| *name != ANY).collect()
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
        let (mut items, mut each) = (self.kept(value.into()), Value::from("$$items"));
        if depth == 1 {
            let nested = if_else(any(value.into(), is_array("$$this")), self.by_level(value), Value::Null);
            items = if_null(nested, filtered(items, negation(is_array("$$this"))));
            let is_by_level = doc! { "$isArray" => list![doc! { "$first" => "$$items" }] };
            each = if_else(is_by_level, self.nested_again("$$items"), each);
        }
        let input = if_else(is_array(value), items, list![value]);
        let masked = mapped_as("item", input, self.through_arrays("$$item", depth - 1));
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
        let done = concatenated("$$value.done", "$$value.next");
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
        let gathered = concatenated(list![elements], doc! { "$slice" => list!["$$value", "$$rest"] });
        let waits = concatenated(list!["$$this"], "$$value");
        let step = if_else(is_array("$$this"), bind("rest", rest, gathered), waits);
        doc! { "$first" => reduced(doc! { "$reverseArray" => list }, list![], step) }
    }

    fn holds_where(&self, is_meant: impl Fn(&Mask) -> bool) -> Value {
        any_of(self.masks.iter().filter(|(_, mask)| is_meant(mask)).map(|(test, _)| test.clone()))
    }
}

fn without(object: &str, mask: &Mask) -> Value {
    // The Stable API has this, and not its shorthand `$unsetField`.
    let unset = |input, field| {
        doc! { "$setField" => doc! { "field" => field, "input" => input, "value" => "$$REMOVE" } }
    };
    mask.named().fold(object.into(), unset)
}

fn has_parts(value: &str) -> Value {
    doc! { "$in" => list![doc! { "$type" => value }, list!["object", "array"]] }
}
