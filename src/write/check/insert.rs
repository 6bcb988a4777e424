//! Who may create which documents.

use super::duplicates::named_among;
use super::elements::{Element, ElementTests};
use super::key_arrays::array_refusal;
use super::references::{referred_by, refusals};
use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::config::Collection;
use crate::config::key_paths::{KeyPaths, with_array, with_single_value};
use crate::config::permissions::CREATE;
use crate::error::{Code, Result};
use crate::judge::own_target::OwnTargets;
use crate::judge::{Joined, Judge};
use crate::mask::Mask;
use crate::path::spelled;
use crate::protocol::{CheckedInserts, InsertVerdict, Issue, KeyValues};
use crate::value::order::ValueSet;
use crate::value::slots::Slots;
use crate::write::field_paths::{FieldPath, WrittenPaths};
use bson::{Bson, Document, Timestamp};
use itertools::Itertools;
use std::collections::BTreeSet;

/// Each row has, for one new document:
/// - `d`: the root fields that decide access
/// - `fields`: the names of all the root fields that the caller gave
/// - `nested`: the values of those in which some role tells fields apart
/// - `chosenId`: its `_id`, unless that was generated
pub fn check<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    rows: Vec<Document>,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<CheckedInserts> {
    // The roles come first, so that their relations have their usual numbers.
    access.roles(collection)?;
    let references =
        collection.references.iter().map(|one| access.reference(one)).collect::<Result<Vec<_>>>()?;
    let judge = Judge::at_server_time(&mut access, collection, slots, lookups)?;
    let (mut documents, mut fields, mut ids) = (Vec::new(), Vec::new(), Vec::new());
    for mut row in rows {
        fields.push((row.remove("fields"), row.remove("nested")));
        ids.push(row.remove("chosenId"));
        let joined = Joined::from_row(row, &[])?;
        refuse_empty_timestamps(collection, &joined.document)?;
        documents.push(joined);
    }
    judge.look_up(&mut documents, |_, joined| judge.open_relations(joined), lookups)?;

    let (mut verdicts, mut paths, mut element_tests) = (Vec::new(), Vec::new(), ElementTests::default());
    for (index, (joined, given)) in documents.iter().zip(&fields).enumerate() {
        // The documents of a batch mostly have the same fields.
        if index == 0 || fields[index - 1] != *given {
            paths = paths_of(collection, given);
        }
        verdicts.push(verdict(&judge, joined, &paths, &mut element_tests)?);
    }
    let referred = verdicts.iter().zip(&documents).map(|(verdict, Joined { document, .. })| {
        referred_by(judge.access, &references, |root| document.get(root).filter(|_| verdict.may_create))
    });
    for (issues, verdict) in
        refusals(judge.access, referred.collect(), lookups)?.into_iter().zip(&mut verdicts)
    {
        issues.into_iter().for_each(|issue| refuse(verdict, issue));
    }

    let key_paths = KeyPaths::of(judge.access.policy, collection);
    let found = documents.iter().map(|joined| key_paths.values_in_fields(&joined.document));
    if !judge.access.policy.is_strict {
        let found = found.flatten().collect();
        let key_values =
            KeyValues { single: distinct(with_single_value(&found)), array: distinct(with_array(&found)) };
        return Ok(CheckedInserts { verdicts, key_values });
    }
    for (verdict, found) in verdicts.iter_mut().zip(found).filter(|(verdict, _)| verdict.may_create) {
        distinct(with_array(&found)).iter().for_each(|field| refuse(verdict, array_refusal(field)));
    }
    // Only a user who could otherwise insert the document learns that its `_id` is named.
    let allowed = verdicts.iter_mut().zip(ids).filter(|(verdict, _)| verdict.issues.is_empty());
    let (allowed, ids): (Vec<_>, Vec<_>) = allowed.filter_map(|(verdict, id)| Some((verdict, id?))).unzip();
    let named = named_among(judge.access, collection, ids.iter(), lookups)?;
    let named: ValueSet = named.iter().collect();
    for (verdict, _) in allowed.into_iter().zip(&ids).filter(|(_, id)| named.contains(id)) {
        let issue = "other documents already name this _id, and the new one would inherit them";
        refuse(verdict, Issue::of_field("_id", issue));
    }
    Ok(CheckedInserts { verdicts, key_values: KeyValues::default() })
}

fn refuse_empty_timestamps(collection: &Collection, document: &Document) -> Result<()> {
    let is_read = |root: &str| collection.roles.iter().any(|role| collection.roots_of(role).contains(root));
    let empty = Bson::Timestamp(Timestamp { time: 0, increment: 0 });
    let found = document.iter().find(|(root, value)| *root != "_id" && **value == empty && is_read(root));
    let Some((root, _)) = found else { return Ok(()) };
    let message =
        format!("a role reads \"{root}\", and the server replaces Timestamp(0, 0) with its own time");
    Err(Code::UnsafeQuery.at("", message))
}

fn distinct<'p>(paths: impl Iterator<Item = &'p str>) -> Vec<String> {
    paths.collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect()
}

fn refuse(verdict: &mut InsertVerdict, issue: Issue) {
    verdict.may_create = false;
    verdict.issues.push(issue);
}

/// `fields` are the names of a new document's root fields, and `nested` has the values of those that a role divides.
fn paths_of(collection: &Collection, (fields, nested): &(Option<Bson>, Option<Bson>)) -> Vec<FieldPath> {
    let names = fields.iter().filter_map(Bson::as_array).flatten().filter_map(Bson::as_str);
    let mut written = WrittenPaths::new(collection);
    for name in names.filter(|name| !collection.stamps.sets(name)) {
        match nested.as_ref().and_then(Bson::as_document).and_then(|nested| nested.get(name)) {
            Some(value) => written.add_held(&[name], &value.into()),
            None => written.add_all(&[name]),
        }
    }
    written.all
}

/// What the user will see of a new document once it is stored, or null. The row is as for [`check`].
pub fn mask(judge: &Judge, row: Document, lookups: &mut Lookups) -> Step<Option<Mask>> {
    let own = OwnTargets::new(judge)?;
    let mut new = [Joined::from_row(row, &[])?];
    judge.look_up(&mut new, |_, new| own.open_relations((None, new)), lookups)?;
    let stored = own.as_changed(&[(None, &new[0])], &[], lookups)?.pop().flatten();
    Ok(judge.effective_roles(stored.as_ref().unwrap_or(&new[0]))?.visible_mask().cloned())
}

fn verdict<'a>(
    judge: &Judge<'a>,
    joined: &Joined,
    paths: &[FieldPath],
    element_tests: &mut ElementTests<'a>,
) -> Result<InsertVerdict> {
    let effective = judge.effective_roles(joined)?;
    let role = effective.deciding_name(|_, role| role.permissions.flags & CREATE != 0);
    let elements = element_tests.judge(judge, &effective, (paths, None), (None, &joined.document))?;
    let granting = |path: &[String]| effective.those(|_, role| role.permissions.flags_at(path) & CREATE != 0);
    let accepting = |element: &Element| {
        Vec::from_iter(granting(&element.written).into_iter().filter(|index| element.roles.contains(index)))
    };
    let refused = paths.iter().filter(|path| effective.permissions.flags_at(path) & CREATE == 0);
    let mut issues: Vec<Issue> = match effective.permissions.flags & CREATE {
        // One text for "no role" and "a role without Create", so that a ban cannot be told from a stranger.
        0 => vec![Issue::Document { issue: "no role may create this document" }],
        _ => refused.map(|path| Issue::of_field(&spelled(path), "the role may not set this field")).collect(),
    };
    if issues.is_empty() {
        let refused = elements.iter().filter(|element| accepting(element).is_empty());
        issues.extend(refused.map(Element::refusal).dedup());
    }
    if !issues.is_empty() {
        return Ok(InsertVerdict { role, may_create: false, issues, validators: Vec::new() });
    }
    let (mut denied, mut at_fault) = (Vec::new(), None);
    for index in effective.those(|_, role| !role.allows_transfer) {
        if let Some(relation) = judge.gains_unmatched_key(index, joined, &Document::new())? {
            denied.push(index);
            at_fault = at_fault.or(Some(relation));
        }
    }
    // For the document itself, each field and each element: the roles that grant it.
    let parts = [&[][..]].into_iter().chain(paths.iter().map(Vec::as_slice));
    let grants = parts.map(granting).chain(elements.iter().map(accepting));
    let is_denied = |roles: Vec<usize>| roles.iter().all(|index| denied.contains(index));
    if let Some(relation) = at_fault.filter(|_| grants.clone().any(is_denied)) {
        let text = "this field grants access, so the role must hold for each of its keys";
        issues.extend(relation.local_roots().map(|root| Issue::of_field(root, text)));
        denied.clear();
    }
    let remaining = grants.map(|roles| roles.into_iter().filter(|index| !denied.contains(index)).collect());
    let validators = effective.needing_validators(remaining, |role| role.has_create_validator);
    Ok(InsertVerdict { role, may_create: true, issues, validators })
}
