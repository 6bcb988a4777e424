//! `accessFilter`: the rows that an action may reach, as a filter with its relations resolved.

use crate::access::cases::{self, Case};
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRole, can_read};
use crate::config::Collection;
use crate::config::permissions::UPDATE;
use crate::error::{Code, unknown};
use crate::filter::Filter;
use crate::plan::{Planner, inline};
use crate::protocol::{AccessFilter, Doc};
use crate::value::{Value, doc, list};
use std::collections::BTreeMap;

pub fn access_filter<'a>(
    access: &mut Access<'a>,
    collection: &'a Collection,
    action: &str,
    lookups: &mut Lookups,
) -> Step<AccessFilter> {
    let choose: fn(&[BoundRole]) -> Vec<Case> = match action {
        "read" => |roles| cases::admitting(roles, can_read),
        "update" => |roles| cases::admitting(roles, |role| role.permissions.allows_any(UPDATE)),
        "delete" => |roles| cases::deletable(roles, |_| true),
        _ => Err(Code::InvalidQuery.at("action", unknown("action", action, ["read", "update", "delete"])))?,
    };
    let condition = cases::condition(&choose(&access.roles(collection)?));
    let resolved = with_keys(access, collection, &condition, lookups)?;
    // Under `$and`, a condition that the caller adds on the same field cannot replace this one.
    let filter = if resolved == Filter::TRUE {
        doc! {}
    } else {
        doc! { "$and" => list![resolved.to_query()] }
    };
    Ok(AccessFilter { filter: Doc(filter), compares_text: resolved.compares_text() })
}

/// The condition, with a list of the user's keys in place of each relation.
pub fn with_keys(
    access: &Access,
    collection: &Collection,
    condition: &Filter,
    lookups: &mut Lookups,
) -> Step<Filter> {
    let relations = condition.relations();
    let planner = Planner::nested(access);
    let found = inline::run(relations.iter().map(|id| (*id, planner.keys(*id))).collect(), access, lookups)?;
    let mut by_keys = BTreeMap::new();
    for (id, rows) in relations.iter().zip(found) {
        let keys = rows.iter().filter_map(|row| row.get("_id")).map(Value::from).collect();
        by_keys.insert(*id, access.has_one_of(*id, keys, &collection.name)?);
    }
    Ok(condition.with_relations(|id| by_keys.get(&id).cloned()))
}
