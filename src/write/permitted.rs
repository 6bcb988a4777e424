//! `permissions`: what a write would allow on each of some documents. It tells nothing that their view does not.

use super::transfer::{Limit, foreign_grants};
use crate::access::lookups::{Lookups, Step};
use crate::access::{self, Access, can_read, cases, live};
use crate::config::permissions::{Permissions, UPDATE};
use crate::config::{Collection, Role};
use crate::error::{Code, Result};
use crate::expression::keys::values_of;
use crate::filter::bind::OnUnknown;
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, Test};
use crate::judge::stored::Stored;
use crate::judge::{EffectiveRoles, Joined, Judge};
use crate::path;
use crate::plan::row::{DOCUMENT, TIME};
use crate::plan::{Output, Planner, Selection, emit};
use crate::protocol::{Lookup, Permitted, Wanted};
use crate::value::Value;
use crate::value::order::compare;
use crate::value::slots::{Slots, split_documents, unreadable};
use bson::{Bson, Document, RawDocument};
use std::collections::BTreeSet;
use std::rc::Rc;

struct Found<'r> {
    raw: &'r RawDocument,
    stored: Stored<'r>,
    /// The root fields that roles read or divide.
    document: Document,
    effective: Rc<EffectiveRoles<'r>>,
    limits: Vec<Limit<'r>>,
}

pub fn for_each<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    ids: &Value,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Vec<Option<Permitted>>> {
    ids.require_usable(Code::InvalidQuery, "ids")?;
    let ids = slots
        .resolve_all(ids.as_array().ok_or_else(|| ids.mismatch(Code::InvalidQuery, "ids", "an array"))?)?;
    let roles = access.roles(collection)?;
    let named = Filter::field("_id", Test::In(ids.iter().filter(|id| can_be_id(id)).collect()));
    let selection = Selection {
        output: Output::Facts { relations: access::relations(&roles), with_view: false },
        ..Selection::new(&collection.name, named, cases::admitting(&roles, can_read))
    };
    let pipeline = emit::stages(&Planner::nested(&access).scanning(&selection), &access)?.into();
    let rows =
        lookups.ask(vec![Wanted::Lookup(Lookup { collection: collection.name.clone(), pipeline })])?[0];
    let rows = split_documents(rows)?;

    let Some(first) = rows.first() else { return Ok(vec![None; ids.len()]) };
    let now = first.get_datetime(TIME).ok();
    let judge = Judge::new(&access, collection, &roles, Slots { now, ..slots })?;
    let mut found = rows.into_iter().map(|row| read(&judge, row)).collect::<Result<Vec<_>>>()?;
    found.retain(|one| one.effective.can_read());
    found.sort_by(|a, b| compare(a.id(), b.id()));
    let documents: Vec<_> = found.iter().map(|one| (&*one.effective, &one.document)).collect();
    for (number, limit) in foreign_grants(&judge, &documents, |_, _| true, lookups)? {
        found[number].limits.push(limit);
    }
    let answer = |id: &Bson| {
        let place = found.binary_search_by(|one| compare(one.id(), id)).ok();
        place.map(|place| found[place].permitted(&judge)).transpose()
    };
    Ok(ids.iter().map(answer).collect::<Result<_>>()?)
}

/// In a query, the others would be patterns or operators.
fn can_be_id(value: &Bson) -> bool {
    let is_operator = |name: &String| name.starts_with('$') && name != "$ref";
    match value {
        Bson::Document(fields) => !fields.keys().next().is_some_and(is_operator),
        other => !matches!(other, Bson::RegularExpression(_) | Bson::Undefined),
    }
}

fn read<'r>(judge: &Judge<'r>, row: &'r RawDocument) -> Result<Found<'r>> {
    let raw = row.get_document(DOCUMENT).map_err(unreadable)?;
    let (stored, mut document) = (Stored::new(raw)?, Document::new());
    for role in live(judge.roles).map(|bound| bound.role) {
        stored.read_into(
            &mut document,
            role.roots().into_iter().chain(role.after.iter().flat_map(Filter::roots)),
        )?;
    }
    let divided = stored.names.iter().copied().filter(|name| judge.collection.named.divided(name).is_some());
    stored.read_into(&mut document, divided.chain(["_id"]))?;
    let joined = Joined::new(document, judge.roles, |name| row.get_bool(name).ok());
    Ok(Found {
        raw,
        stored,
        effective: judge.effective_roles(&joined)?,
        document: joined.document,
        limits: Vec::new(),
    })
}

impl Found<'_> {
    fn id(&self) -> &Bson {
        self.document.get("_id").unwrap_or(&Bson::Null)
    }

    fn permitted(&self, judge: &Judge) -> Result<Permitted> {
        let EffectiveRoles { held, mask, .. } = &*self.effective;
        let collection = judge.collection;
        let failing =
            held.iter().map(|(_, role)| self.failing_after(judge, role)).collect::<Result<Vec<_>>>()?;
        let view = mask.apply_to_fields(&self.document);
        let shown =
            self.stored.names.iter().copied().filter(|name| mask.shows(name) || view.contains_key(name));
        let configured =
            collection.schema_keys.iter().flatten().chain(self.effective.permissions.fields.keys());
        let mut update = Vec::new();
        for root in distinct(shown.chain(configured.map(String::as_str))) {
            if root == "_id" || collection.stamps.sets_on_update(root) {
                continue;
            }
            let mut permissions = Permissions::default();
            for ((index, role), failing) in held.iter().zip(&failing) {
                let is_limited =
                    self.limits.iter().any(|(limited, roots)| limited == index && roots.contains(root));
                if !is_limited && helps_to_mend(root, failing, &role.permissions) {
                    permissions.unite(&role.permissions);
                }
            }
            updatable(root.to_owned(), permissions.named(root), (collection, &view), &mut update);
        }
        let validators = self.effective.delete_validators();
        let delete = self.effective.can_delete();
        Ok(Permitted {
            role: self.effective.name(),
            update,
            delete,
            for_validators: (delete && !validators.is_empty())
                .then(|| (validators, self.raw.as_bytes().to_vec().into())),
        })
    }

    /// The root fields of each condition of `after` that the document fails as it is. An update must mend them all.
    fn failing_after<'r>(&self, judge: &Judge, role: &'r Role) -> Result<Vec<BTreeSet<&'r str>>> {
        let mut failing = Vec::new();
        for condition in role.after.iter().flat_map(Filter::conjuncts) {
            let (bound, roots) = (judge.access.payload.bind(condition, OnUnknown::Skip)?, condition.roots());
            if bound == Filter::FALSE {
                failing.push(BTreeSet::new());
            } else if !roots.iter().any(|root| judge.collection.stamps.sets_on_update(root))
                && !Matcher::new(&bound, judge.slots)?.matches(&self.document)
            {
                failing.push(roots);
            }
        }
        Ok(failing)
    }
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
    let named: Vec<String> = permissions.fields.keys().cloned().collect();
    for name in distinct(shown.chain(in_schema).chain(&named).map(String::as_str)) {
        updatable(path::join(&at, name), permissions.named(name), (collection, view), paths);
    }
}

fn distinct<'n>(names: impl Iterator<Item = &'n str>) -> impl Iterator<Item = &'n str> {
    let mut seen = BTreeSet::new();
    names.filter(move |name| seen.insert(*name))
}
