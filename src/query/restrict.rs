//! Decides how much of a caller's filter, sort and limit can run on the stored documents, where the
//! indexes are, and still mean what it means on the view.

use super::find::Read;
use crate::access::Access;
use crate::access::cases::{Case, admitted, condition, masks, pruned};
use crate::budget::Weigh;
use crate::error::{Code, Result};
use crate::expression::reads::Reads;
use crate::filter::{Filter, Opaque};
use crate::path;
use crate::plan::Selection;
use crate::plan::window::Window;
use crate::value::Value;

/// What must wait for the masked documents, behind a barrier.
pub type Residual = Read;

pub fn restrict<'a>(
    access: &Access,
    collection: &'a str,
    cases: Vec<Case>,
    read: Read,
) -> Result<(Selection<'a>, Residual)> {
    // Each part of the query is compared with each mask, and a plan repeats it for each access path.
    let budget = access.payload.budget;
    let sort_weight: usize = read.window.sort.iter().map(|(field, _)| 2 * field.weight()).sum();
    let parts = read.filter.leaves().len() + read.filter.roots().len() + read.window.sort.len();
    budget.spend(parts * cases.len())?;
    access.spend_on_plan(&cases, read.filter.weight() + sort_weight)?;
    let reads_alike = |cases: &[Case], part: &Filter| masks(cases).all(|mask| mask.reads_alike(part));
    let (shown, rest) = read.filter.split(|part| reads_alike(&cases, part));
    if rest.uses("$text") {
        let reason = "$text cannot share an $or with $expr, or with a test of a hidden field";
        return Err(Code::UnsafeQuery.at("filter.$text", reason));
    }
    let (by_role, residual) = rest
        .split(|part| part.opaques().next().is_none() && admitted(&cases).all(|case| case.can_rewrite(part)));
    // Each case gets its own rewritten filter, and a plan compares them with each other.
    budget.spend(by_role.weight() * cases.len() * (2 + cases.len() / 64))?;
    let added_masks: usize =
        cases.iter().flat_map(|case| &case.added_masks).map(|added| added.0.weight()).sum();
    budget.spend(by_role.leaves().len() * added_masks)?;
    let (hoisted, cases) = rewrite_for_stored(cases, &by_role);
    let implied: Vec<Filter> = residual.conjuncts().iter().flat_map(implied_parts).collect();
    budget.spend(implied.len() * cases.len())?;
    let implied = implied.into_iter().filter(|part| reads_alike(&cases, part));
    let routing = access.sharding.routing(collection, &condition(&cases));
    let common = Filter::and([shown, hoisted].into_iter().chain(implied).chain([routing]));

    let mut window = read.window;
    let is_by_field = |direction: &Value| direction.as_integer().is_some();
    window.sort.retain(|(field, direction)| {
        !is_by_field(direction)
            || admitted(&cases).flat_map(Case::masks).any(|mask| !mask.hides(path::root(field)))
    });
    let sorts_alike = window
        .sort
        .iter()
        .all(|(field, d)| is_by_field(d) && masks(&cases).all(|mask| mask.sorts_alike(field)));
    let (early, late) = match residual == Filter::TRUE && sorts_alike {
        true => (window, Window::default()),
        false => (Window::default(), window),
    };
    let selection = Selection { window: early, ..Selection::new(collection, common, cases) };
    Ok((selection, Residual { filter: residual, window: late }))
}

/// Rewrites `filter` for each case's masks. A result that all the remaining cases share is returned
/// instead, since there it can narrow the whole plan.
fn rewrite_for_stored(cases: Vec<Case>, filter: &Filter) -> (Filter, Vec<Case>) {
    let own =
        |case: Case| Case { then: Filter::and([case.then.clone(), case.rewrite_for_stored(filter)]), ..case };
    let mut cases = pruned(cases.into_iter().map(own));
    let shared = cases.last().map_or(Filter::TRUE, |case| case.then.clone());
    if !shared.is_local() || cases.iter().any(|case| case.admits() && case.then != shared) {
        return (Filter::TRUE, cases);
    }
    cases.iter_mut().filter(|case| case.admits()).for_each(|case| case.then = Filter::TRUE);
    (shared, cases)
}

/// The terms of `$expr: { $and }`. A join's equality among them can use an index though another term must wait.
fn implied_parts(filter: &Filter) -> Vec<Filter> {
    let Filter::Opaque(opaque) = filter else { return Vec::new() };
    let terms = opaque.operand.get("$and").and_then(Value::as_array).filter(|_| opaque.operator == "$expr");
    let as_filter = |term: &Value| {
        let reads = Reads::of(term, "").ok()?;
        Some(Filter::Opaque(Box::new(Opaque { operator: "$expr".to_owned(), operand: term.clone(), reads })))
    };
    terms.into_iter().flatten().filter_map(as_filter).collect()
}
