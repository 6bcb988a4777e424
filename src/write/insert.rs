//! Who may create which documents.

use super::demands::{FieldPath, WrittenPaths};
use super::key_arrays::array_refusal;
use super::key_paths::{KeyPaths, with_array, with_single_value};
use super::mask_of;
use super::named_ids::named_among;
use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::config::permissions::CREATE;
use crate::config::{Collection, Role};
use crate::error::{Code, Result};
use crate::judge::own_target::OwnTargets;
use crate::judge::{Joined, Judge, with_server_time};
use crate::mask::Mask;
use crate::protocol::{CheckedInserts, InsertVerdict, Issue, KeyValues};
use crate::value::order::ValueSet;
use crate::value::slots::Slots;
use bson::{Bson, Document};
use std::collections::BTreeSet;

/// Each row is `{ d, fields, divided, chosenId }`: the root fields of a new document that decide access, the names of all the
/// root fields that the caller gave, what the caller gave in those that roles divide, and its `_id` unless that was generated.
pub fn check<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    rows: Vec<Document>,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<CheckedInserts> {
    let roles = access.roles(collection)?;
    let slots = with_server_time(slots, collection, lookups)?;
    let judge = Judge::new(&access, collection, &roles, slots)?;
    let is_read = |root: &str| collection.roles.iter().any(|role| collection.roots_of(role).contains(root));
    let (mut documents, mut fields, mut ids) = (Vec::new(), Vec::new(), Vec::new());
    for mut row in rows {
        fields.push((row.remove("fields"), row.remove("divided")));
        ids.push(row.remove("chosenId"));
        let joined = Joined::from_row(row, &[])?;
        let is_unset =
            |value: &Bson| value.as_timestamp().is_some_and(|at| (at.time, at.increment) == (0, 0));
        if let Some((root, _)) =
            joined.document.iter().find(|(root, value)| *root != "_id" && is_unset(value) && is_read(root))
        {
            let message =
                format!("a role reads \"{root}\", and the server replaces Timestamp(0, 0) with its own time");
            return Err(Code::UnsafeQuery.at("", message).into());
        }
        documents.push(joined);
    }
    let open: Vec<_> = documents.iter().map(|joined| judge.open_relations(joined)).collect();
    judge.look_up(documents.iter_mut().zip(open).collect(), lookups)?;
    let mut verdicts = Vec::new();
    let mut places = Vec::new();
    for (index, (joined, given)) in documents.iter().zip(&fields).enumerate() {
        // The documents of a batch mostly have the same fields.
        if index == 0 || fields[index - 1] != *given {
            places = places_of(collection, given);
        }
        verdicts.push(verdict(&judge, joined, &places)?);
    }
    let key_paths = KeyPaths::of(access.policy, collection);
    let found = documents.iter().map(|joined| key_paths.values_in_fields(&joined.document));
    if !access.policy.is_strict {
        let found = found.flatten().collect();
        let key_values =
            KeyValues { single: distinct(with_single_value(&found)), array: distinct(with_array(&found)) };
        return Ok(CheckedInserts { verdicts, key_values });
    }
    for (verdict, found) in verdicts.iter_mut().zip(found).filter(|(verdict, _)| verdict.may_create) {
        distinct(with_array(&found)).iter().for_each(|field| refuse(verdict, array_refusal(field)));
    }
    // Only a user who could otherwise insert the document learns that its `_id` is named.
    ids.iter_mut()
        .zip(&verdicts)
        .filter(|(_, verdict)| !verdict.issues.is_empty())
        .for_each(|(id, _)| *id = None);
    let named = named_among(&access, collection, ids.iter().flatten(), lookups)?;
    let named: ValueSet = named.iter().collect();
    for (verdict, id) in verdicts.iter_mut().zip(&ids) {
        if id.as_ref().is_some_and(|id| named.contains(id)) {
            let issue = "other documents already name this _id, and the new one would inherit them";
            refuse(verdict, Issue::of_field("_id", issue));
        }
    }
    Ok(CheckedInserts { verdicts, key_values: KeyValues::default() })
}

fn distinct<'p>(paths: impl Iterator<Item = &'p str>) -> Vec<String> {
    paths.collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect()
}

fn refuse(verdict: &mut InsertVerdict, issue: Issue) {
    verdict.may_create = false;
    verdict.issues.push(issue);
}

/// `fields` are the names of a new document's root fields, and `divided` has the values of those that a role divides.
fn places_of(collection: &Collection, (fields, divided): &(Option<Bson>, Option<Bson>)) -> Vec<FieldPath> {
    let names = fields.iter().filter_map(Bson::as_array).flatten().filter_map(Bson::as_str);
    let mut demands = WrittenPaths::new(collection);
    for name in names.filter(|name| !collection.stamps.sets(name)) {
        match divided.as_ref().and_then(Bson::as_document).and_then(|divided| divided.get(name)) {
            Some(value) => demands.add_held(&[name], &value.into()),
            None => demands.add_all(&[name]),
        }
    }
    demands.places
}

/// What the user will see of a new document once it is stored, or null. The row is as for [`check`].
pub fn mask<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    row: Document,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Option<Mask>> {
    let roles = access.roles(collection)?;
    let slots = with_server_time(slots, collection, lookups)?;
    let judge = Judge::new(&access, collection, &roles, slots)?;
    let own = OwnTargets::new(&judge)?;
    let mut joined = Joined::from_row(row, &[])?;
    let open = own.relations_to_look_up(&judge, None, &joined);
    judge.look_up(vec![(&mut joined, open)], lookups)?;
    let stored = own.as_changed(&[(None, &joined)], &[], lookups)?.pop().flatten();
    Ok(mask_of(&*judge.effective_roles(stored.as_ref().unwrap_or(&joined))?))
}

fn verdict(judge: &Judge, joined: &Joined, places: &[FieldPath]) -> Result<InsertVerdict> {
    let effective = judge.effective_roles(joined)?;
    let refused = places.iter().filter(|place| effective.permissions.flags_at(place) & CREATE == 0);
    let mut issues: Vec<Issue> = match effective.permissions.flags & CREATE {
        // One text for "no role" and "a role without Create", so that a ban cannot be told from a stranger.
        0 => vec![Issue::Document { issue: "no role may create this document" }],
        _ => refused
            .map(|place| Issue::of_field(&place.join("."), "the role may not set this field"))
            .collect(),
    };
    let role = effective.deciding_name(|_, role| role.permissions.flags & CREATE != 0);
    if !issues.is_empty() {
        return Ok(InsertVerdict { role, may_create: false, issues, validators: Vec::new() });
    }
    let (mut barred, mut overreach) = (Vec::new(), None);
    for index in effective.those(|_, role| !role.allows_transfer) {
        if let Some(relation) = judge.gains_unmatched_key(index, joined, &Document::new())? {
            barred.push(index);
            overreach = overreach.or(Some(relation));
        }
    }
    // The document itself, and each field.
    let parts = || [&[][..]].into_iter().chain(places.iter().map(Vec::as_slice));
    let granting = |place: &[String], barred: &[usize]| {
        effective.those(|index, role: &Role| {
            role.permissions.flags_at(place) & CREATE != 0 && !barred.contains(&index)
        })
    };
    if let Some(relation) = overreach.filter(|_| parts().any(|place| granting(place, &barred).is_empty())) {
        let text = "this field grants access, so the role must hold for each of its keys";
        issues.extend(relation.local_roots().map(|root| Issue::of_field(root, text)));
        barred.clear();
    }
    let validators = effective
        .needing_validators(parts().map(|place| granting(place, &barred)), |role| role.has_create_validator);
    Ok(InsertVerdict { role, may_create: true, issues, validators })
}
