//! Who may create which documents.

use super::issue;
use super::judge::{Judge, Subject};
use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::config::permissions::CREATE;
use crate::config::{Collection, Role};
use crate::value::slots::Slots;
use crate::value::{Value, doc};
use bson::{Bson, Document};

/// Each row is `{ d, fields }`: the parts of a new document that roles read, and the names of all the root
/// fields that the caller gave. The answer has, for each, the index of its role or `{ issues }`.
pub fn check<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    rows: Vec<Document>,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Value> {
    let roles = access.roles(collection)?;
    let (mut subjects, mut fields) = (Vec::new(), Vec::new());
    for mut row in rows {
        fields.push(row.remove("fields"));
        subjects.push(Subject::from_row(row, &[])?);
    }
    let found = Judge::new(&access, &roles, slots)?.roles_of(&mut subjects, lookups)?;
    let verdict = |(role, fields): (Option<usize>, Option<Bson>)| {
        let names = fields.iter().filter_map(Bson::as_array).flatten().filter_map(Bson::as_str);
        match refusals(role.map(|index| roles[index].role), names) {
            issues if issues.is_empty() => role.into(),
            issues => doc! { "issues" => issues },
        }
    };
    Ok(found.into_iter().zip(fields).map(verdict).collect())
}

fn refusals<'n>(role: Option<&Role>, fields: impl Iterator<Item = &'n str>) -> Vec<Value> {
    match role.map(|role| &role.permissions) {
        Some(permissions) if permissions.document & CREATE != 0 => {
            let refused = fields.filter(|field| !permissions.allows(CREATE, field));
            refused.map(|field| issue(Some(field), "the role may not set this field")).collect()
        }
        // One text for "no role" and "a role without Create", so that a ban cannot be told from a stranger.
        _ => vec![issue(None, "no role may create this document")],
    }
}
