//! Chooses the mask of each document.

use super::Emitter;
use super::mask_expression::MaskExpression;
use super::rows::{Layout, Rows, matching};
use super::stage::unwind;
use crate::access::cases::first_match;
use crate::error::{Error, Result};
use crate::filter::symbols::intern;
use crate::filter::{Comparator, Filter, Test};
use crate::mask::Mask;
use crate::plan::masks::Masks;
use crate::plan::row::{self, DOCUMENT, MASK_NUMBER};
use crate::value::{Fields, Value, doc, list};

impl Emitter<'_> {
    /// The masked document. It is an expression because the optimizer may move a later `$match` ahead of
    /// `$project` or `$unset`, and never ahead of a root that operators compute.
    pub(super) fn masked(&self, rows: &mut Rows, masks: &Masks) -> Result<Value> {
        if masks.are_united {
            return self.united(rows, masks);
        }
        let as_expression =
            |(test, _): &(Filter, Mask)| test.to_expression(&rows.prefix(), &|id| self.holds(rows, id));
        let branches = match masks.branches.iter().map(as_expression).collect::<Option<Vec<_>>>() {
            Some(tests) => tests.into_iter().zip(masks.branches.iter().map(|(_, mask)| mask)).collect(),
            None if matches!(rows.layout, Layout::Keyed { .. }) => {
                return Err(Error::internal("the masks of keyed rows have no expression"));
            }
            None => try_each(rows, masks),
        };
        let apply = |mask| MaskExpression::by(mask, self.access.is_collated).of_object(&rows.document());
        if branches.is_empty() {
            return Ok(apply(&masks.fallback));
        }
        let branches: Value =
            branches.into_iter().map(|(test, mask)| doc! { "case" => test, "then" => apply(mask) }).collect();
        Ok(doc! { "$switch" => doc! { "branches" => branches, "default" => apply(&masks.fallback) } })
    }

    fn united(&self, rows: &mut Rows, masks: &Masks) -> Result<Value> {
        for (number, (test, _)) in
            masks.branches.iter().enumerate().filter(|(_, (test, _))| !test.has_expression())
        {
            if matches!(rows.layout, Layout::Keyed { .. }) {
                return Err(Error::internal("the masks of keyed rows have no expression"));
            }
            note_outcome(rows, test, &row::outcome(number));
        }
        let mut shown = MaskExpression::by(&masks.fallback, self.access.is_collated);
        let mut outcomes = Fields::new();
        for (number, (test, mask)) in masks.branches.iter().enumerate() {
            let (name, holds) =
                (row::outcome(number), test.to_expression(&rows.prefix(), &|id| self.holds(rows, id)));
            shown.masks.push((format!("$${name}").into(), mask));
            outcomes.push((name.clone(), holds.unwrap_or_else(|| row::read(&name).into())));
        }
        Ok(
            doc! { "$let" => doc! { "vars" => Value::Doc(outcomes), "in" => shown.of_object(&rows.document()) } },
        )
    }
}

/// Copies each row for both outcomes of the test, and lets a query keep the copy that is right.
fn note_outcome(rows: &mut Rows, test: &Filter, field: &str) {
    let is = |outcome: bool| Filter::field(field, Test::Compare(Comparator::Eq, outcome.into()));
    rows.add(vec![(field.to_owned(), list![true, false])]);
    rows.stages.push(unwind(row::read(field)));
    rows.stages
        .extend(matching(&first_match([(test.under(DOCUMENT), is(true)), (Filter::TRUE, is(false))]), ""));
}

/// For filters that no expression can match exactly: copies each row once for each mask, and lets a query
/// keep the one copy whose number is right. Gives the test for each mask but the fallback.
fn try_each<'m>(rows: &mut Rows, masks: &'m Masks) -> Vec<(Value, &'m Mask)> {
    let mut distinct = vec![&masks.fallback];
    let all =
        masks.branches.iter().map(|(test, mask)| (test, mask)).chain([(&Filter::TRUE, &masks.fallback)]);
    let numbered: Vec<_> = all
        .map(|(test, mask)| {
            let has_number = Test::Compare(Comparator::Eq, intern(&mut distinct, mask).into());
            (test.under(DOCUMENT), Filter::field(MASK_NUMBER, has_number))
        })
        .collect();
    rows.add(vec![(MASK_NUMBER.to_owned(), (0..distinct.len()).collect())]);
    rows.stages.push(unwind(row::read(MASK_NUMBER)));
    rows.stages.extend(matching(&first_match(numbered), ""));
    let test = |number| doc! { "$eq" => list![row::read(MASK_NUMBER), number] };
    distinct.into_iter().enumerate().skip(1).map(|(number, mask): (usize, _)| (test(number), mask)).collect()
}
