//! The documents that an action may reach, as a filter with its relations resolved.

use crate::access::action::Action;
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, cases};
use crate::config::Collection;
use crate::filter::Filter;
use crate::plan::{Planner, inline};
use crate::value::Value;
use std::collections::BTreeMap;

pub fn reached_by<'a>(
    action: Action,
    collection: &'a Collection,
    access: &mut Access<'a>,
    lookups: &mut Lookups,
) -> Step<Filter> {
    let condition = cases::condition(&action.reached(&access.roles(collection)?, collection));
    with_keys(access, collection, &condition, lookups)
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
