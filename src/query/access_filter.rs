//! `accessFilter`: the rows that an action may reach, as a filter with its relations resolved.

use crate::access::action::Action;
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, cases};
use crate::config::Collection;
use crate::filter::Filter;
use crate::plan::{Planner, inline};
use crate::protocol::{AccessFilter, Doc};
use crate::value::Value;
use std::collections::BTreeMap;

pub fn access_filter<'a>(
    access: &mut Access<'a>,
    collection: &'a Collection,
    action: Action,
    lookups: &mut Lookups,
) -> Step<AccessFilter> {
    let condition = cases::condition(&action.reached(&access.roles(collection)?, collection));
    let resolved = with_keys(access, collection, &condition, lookups)?;
    Ok(AccessFilter { filter: Doc(resolved.to_enclosed_query()), compares_text: resolved.compares_text() })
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
