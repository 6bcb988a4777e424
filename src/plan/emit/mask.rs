//! Applies to each document the mask that its roles give it.

use super::Emitter;
use super::mask_expression::MaskExpression;
use super::rows::{Layout, Rows, matching};
use super::stage::{replace_with, unwind};
use crate::access::cases::first_match;
use crate::error::{Error, Result};
use crate::filter::symbols::intern;
use crate::filter::{Comparator, Filter, Test};
use crate::plan::masks::Masks;
use crate::plan::row::{self, DOCUMENT, MASK_NUMBER};
use crate::value::{Fields, Value, doc, list};

impl Emitter<'_> {
    pub(super) fn mask(&self, rows: &mut Rows, masks: &Masks, is_last: bool) -> Result<()> {
        // `$unset` hides nested fields for less, and is safe where no stage can be moved ahead of it.
        match masks.as_removals().filter(|paths| is_last && paths.iter().any(|path| path.contains('.'))) {
            Some(paths) => {
                rows.unwrap();
                rows.push(doc! { "$unset" => paths.iter().collect::<Value>() });
            }
            None => {
                let masked = self.masked(rows, masks)?;
                rows.reshape([replace_with(masked)], Layout::Documents);
            }
        }
        Ok(())
    }

    /// The masked document. It is an expression because the optimizer may move a later `$match` ahead of
    /// `$project` or `$unset`, and never ahead of a root that operators compute.
    pub(super) fn masked(&self, rows: &mut Rows, masks: &Masks) -> Result<Value> {
        let by = |mask| MaskExpression::by(mask, self.access.is_collated);
        if masks.are_united {
            let (mut united, mut outcomes) = (by(&masks.fallback), Fields::new());
            for (number, (test, _)) in
                masks.branches.iter().enumerate().filter(|(_, (test, _))| !test.has_expression())
            {
                let choices = [(test, true.into()), (&Filter::TRUE, false.into())];
                choose_by_query(rows, &row::outcome(number), list![true, false], choices)?;
            }
            for (number, (test, mask)) in masks.branches.iter().enumerate() {
                let name = row::outcome(number);
                united.masks.push((format!("$${name}").into(), mask));
                outcomes
                    .push((name.clone(), self.as_expression(rows, test).unwrap_or(row::read(&name).into())));
            }
            return Ok(
                doc! { "$let" => doc! { "vars" => Value::Doc(outcomes), "in" => united.of_object(&rows.document()) } },
            );
        }
        let tested = masks.branches.iter().map(|(test, mask)| Some((self.as_expression(rows, test)?, mask)));
        let branches: Vec<_> = match tested.collect() {
            Some(branches) => branches,
            None => {
                let mut distinct = vec![&masks.fallback];
                let numbered =
                    masks.branches.iter().map(|(test, mask)| (test, intern(&mut distinct, mask).into()));
                let choices: Vec<_> = numbered.chain([(&Filter::TRUE, 0.into())]).collect();
                choose_by_query(rows, MASK_NUMBER, (0..distinct.len()).collect(), choices)?;
                let has = |number: usize| doc! { "$eq" => list![row::read(MASK_NUMBER), number] };
                distinct.into_iter().enumerate().skip(1).map(|(number, mask)| (has(number), mask)).collect()
            }
        };
        let apply = |mask| by(mask).of_object(&rows.document());
        if branches.is_empty() {
            return Ok(apply(&masks.fallback));
        }
        let branches: Value =
            branches.into_iter().map(|(test, mask)| doc! { "case" => test, "then" => apply(mask) }).collect();
        Ok(doc! { "$switch" => doc! { "branches" => branches, "default" => apply(&masks.fallback) } })
    }
}

/// For tests that no expression can match exactly: sets `field` to the value of the first choice whose test holds. It
/// copies each row once for each of `values`, and lets a query keep the one copy that is right.
fn choose_by_query<'f>(
    rows: &mut Rows,
    field: &str,
    values: Value,
    choices: impl IntoIterator<Item = (&'f Filter, Value)>,
) -> Result<()> {
    if rows.is_keyed() {
        return Err(Error::internal("the masks of keyed rows have no expression"));
    }
    let is = |value| Filter::field(field, Test::Compare(Comparator::Eq, value));
    rows.add(vec![(field.to_owned(), values)]);
    rows.push(unwind(row::read(field)));
    rows.extend(matching(
        &first_match(choices.into_iter().map(|(test, value)| (test.under(DOCUMENT), is(value)))),
        "",
    ));
    Ok(())
}
