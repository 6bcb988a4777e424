//! Applies to each document the mask that its roles give it.

use super::Emitter;
use super::mask_expression::MaskExpression;
use super::rows::{Layout, Rows, matching};
use super::stage::{replace_with, unwind};
use crate::access::cases::first_match;
use crate::error::{Error, Result};
use crate::filter::symbols::intern;
use crate::filter::{Comparator, Filter, Test};
use crate::mask::Mask;
use crate::plan::masks::Masks;
use crate::plan::row::{self, DOCUMENT, MASK_NUMBER};
use crate::value::{Value, doc, list};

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
            decide_by_query(rows, &name, test);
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
    choose_by_query(rows, MASK_NUMBER, (0..distinct.len()).collect(), choices);
    let has = |number: usize| doc! { "$eq" => list![row::read(MASK_NUMBER), number] };
    distinct.into_iter().enumerate().skip(1).map(|(number, mask)| (has(number), mask)).collect()
}

/// Sets `field` to whether the document passes `test`.
pub fn decide_by_query(rows: &mut Rows, field: &str, test: &Filter) {
    choose_by_query(
        rows,
        field,
        list![true, false],
        vec![(test, true.into()), (&Filter::TRUE, false.into())],
    );
}

/// For tests that no expression can match exactly: sets `field` to the value of the first choice whose test holds. It
/// copies each row once for each of `values`, and lets a query keep the one copy that is right.
fn choose_by_query(rows: &mut Rows, field: &str, values: Value, choices: Vec<(&Filter, Value)>) {
    let is = |value| Filter::field(field, Test::Compare(Comparator::Eq, value));
    let is_right = first_match(choices.into_iter().map(|(test, value)| (test.under(DOCUMENT), is(value))));
    rows.add(vec![(field.to_owned(), values)]);
    rows.push(unwind(row::read(field)));
    rows.extend(matching(&is_right, ""));
}
