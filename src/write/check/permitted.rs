//! `permissions`: what a write would allow on each of some documents. It tells nothing that their view does not.

use super::row::Row;
use super::transfer::{Limit, shared_grants};
use crate::access::lookups::{Lookups, Step};
use crate::access::{self, Access, can_read, cases, live};
use crate::config::permissions::{Permissions, UPDATE};
use crate::config::{Collection, Role};
use crate::error::{Code, Result};
use crate::expression::keys::values_of;
use crate::filter::Filter;
use crate::filter::bind::Unknowns;
use crate::filter::evaluate::Matcher;
use crate::judge::stored::Stored;
use crate::judge::{Joined, Judge, matchers};
use crate::path;
use crate::plan::row::{DOCUMENT, TIME};
use crate::plan::{Output, Planner, Selection, inline};
use crate::protocol::{Lookup, Permitted, Wanted};
use crate::value::Value;
use crate::value::order::compare;
use crate::value::slots::{Slots, split_documents, unreadable};
use crate::write::has_id_in;
use bson::{Bson, Document, RawDocument};
use itertools::Itertools;
use std::collections::BTreeSet;

pub fn for_each<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    ids: &Value,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Vec<Option<Permitted>>> {
    ids.require_usable(Code::InvalidQuery, "ids")?;
    let ids = ids.as_array().ok_or_else(|| ids.mismatch(Code::InvalidQuery, "ids", "an array"))?;
    let ids = slots.resolve_all(ids)?;
    let roles = access.roles(collection)?;
    let named = has_id_in(ids.iter().filter(|id| can_be_id(id)));
    let selection = Selection {
        output: Output::CheckRows { relations: access::relations(&roles), with_view: false },
        ..Selection::new(&collection.name, named, cases::admitting(&roles, can_read))
    };
    let plan = Planner::nested(&access).scanning(&selection);
    let pipeline = inline::stages(&collection.name, plan, &access, lookups)?.into();
    let rows =
        lookups.ask(vec![Wanted::Lookup(Lookup { collection: collection.name.clone(), pipeline })])?[0];
    let rows = split_documents(rows)?;

    let Some(first) = rows.first() else { return Ok(vec![None; ids.len()]) };
    let slots = Slots { now: first.get_datetime(TIME).ok(), ..slots };
    let judge = Judge::new(&access, collection, roles.clone(), slots, matchers(&roles, slots)?);
    let rows = rows.into_iter().enumerate().map(|(number, row)| read(&judge, number, row));
    let mut rows = rows.collect::<Result<Vec<_>>>()?;
    rows.retain(|row| row.effective.can_read());
    rows.sort_by(|a, b| compare(a.id(), b.id()));
    let limits = shared_grants(&judge, &rows, |_, _| true, lookups)?;
    let answer = |id: &Bson| {
        let found = rows.binary_search_by(|row| compare(row.id(), id)).ok();
        found.map(|index| permitted(&judge, &rows[index], &limits[index])).transpose()
    };
    Ok(ids.iter().map(answer).collect::<Result<_>>()?)
}

/// False for a value that a query would read as a pattern or an operator.
pub(super) fn can_be_id(value: &Bson) -> bool {
    let is_operator = |name: &String| name.starts_with('$') && name != "$ref";
    match value {
        Bson::Document(fields) => !fields.keys().next().is_some_and(is_operator),
        other => !matches!(other, Bson::RegularExpression(_) | Bson::Undefined),
    }
}

/// Reads the root fields that roles read.
fn read<'r>(judge: &Judge<'r>, number: usize, row: &'r RawDocument) -> Result<Row<'r>> {
    let stored = Stored::new(row.get_document(DOCUMENT).map_err(unreadable)?)?;
    let roots_of = |role: &'r Role| role.roots().into_iter().chain(role.after_roots());
    let of_roles = live(&judge.roles).flat_map(|bound| roots_of(bound.role));
    let document = stored.read_fields(of_roles.chain(["_id"]))?;
    for root in nested_roots(&stored, judge.collection).filter(|root| !document.contains_key(root)) {
        stored.charge(root)?;
    }
    let joined = Joined::new(document, &judge.roles, |name| row.get_bool(name).ok());
    let effective = judge.effective_roles(&joined)?;
    Ok(Row::new(number, stored, joined, effective))
}

/// The root fields in which some role tells fields apart.
fn nested_roots<'r>(stored: &Stored<'r>, collection: &Collection) -> impl Iterator<Item = &'r str> {
    stored.names().filter(|name| collection.named.nested(name).is_some())
}

fn permitted(
    judge: &Judge,
    Row { stored, before, effective, .. }: &Row,
    limits: &[Limit],
) -> Result<Permitted> {
    let (collection, mask) = (judge.collection, &effective.mask);
    let failing = effective.roles().map(|role| failing_after(judge, role, &before.document));
    let failing = failing.collect::<Result<Vec<_>>>()?;
    let view = stored.view(mask, nested_roots(stored, collection))?;
    let shown = stored.names().filter(|name| mask.shows(name) || view.contains_key(name));
    let mut update = Vec::new();
    for root in effective.listed_roots(collection, shown) {
        let mut permissions = Permissions::default();
        for ((index, role), failing) in effective.held.iter().zip(&failing) {
            let is_limited = limits.iter().any(|(limited, roots)| limited == index && roots.contains(root));
            if !is_limited && helps_to_mend(root, failing, &role.permissions) {
                permissions.unite(&role.permissions);
            }
        }
        effective.denials().for_each(|denial| permissions.subtract(&denial.permissions));
        updatable(root.to_owned(), permissions.named(root), (collection, &view), &mut update);
    }
    let (delete, validators) = (effective.can_delete(), effective.delete_validators());
    let for_validators =
        (delete && !validators.is_empty()).then(|| (validators, stored.raw.as_bytes().to_vec().into()));
    Ok(Permitted { role: effective.name(), update, delete, for_validators })
}

/// The root fields of each condition of `after` that the document fails as it is. An update must mend them all.
fn failing_after<'r>(judge: &Judge, role: &'r Role, document: &Document) -> Result<Vec<BTreeSet<&'r str>>> {
    let mut failing = Vec::new();
    for condition in role.after.iter().flat_map(Filter::conjuncts) {
        let (bound, roots) =
            (judge.access.payload.bind(condition, Unknowns::FAIL)?.with_outer(document), condition.roots());
        if bound == Filter::FALSE {
            failing.push(BTreeSet::new());
        } else if !roots.iter().any(|root| judge.collection.stamps.sets_on_update(root))
            && !Matcher::new(&bound, judge.slots)?.matches(document)
        {
            failing.push(roots);
        }
    }
    Ok(failing)
}

/// Whether `root` is among the fields that one update must change, and may, to mend every `failing` condition.
fn helps_to_mend(root: &str, failing: &[BTreeSet<&str>], permissions: &Permissions) -> bool {
    let can_mend = |roots: &BTreeSet<&str>| roots.iter().any(|root| permissions.allows_in(UPDATE, root));
    failing.is_empty() || (failing.iter().any(|roots| roots.contains(root)) && failing.iter().all(can_mend))
}

/// Adds the path if all of it may be updated, and otherwise the parts of it that may.
fn updatable(
    at: String,
    permissions: &mut Permissions,
    (collection, view): (&Collection, &Document),
    paths: &mut Vec<String>,
) {
    if permissions.allows_all(UPDATE) {
        return paths.push(at);
    }
    if !permissions.allows_any(UPDATE) {
        return;
    }
    let shown = values_of(view, &at).into_iter().filter_map(Bson::as_document).flat_map(Document::keys);
    let in_schema = collection.nested_schema_keys.get(&at).into_iter().flatten();
    let named: Vec<String> = permissions.names().cloned().collect();
    for name in shown.chain(in_schema).chain(&named).unique() {
        updatable(path::join(&at, name), permissions.named(name), (collection, view), paths);
    }
}
