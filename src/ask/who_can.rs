//! `whoCan`: a filter for the stored users who may do something with one document.

use super::invert::Inverter;
use super::placeholders::Placeholders;
use super::reached::{Reached, fetch};
use super::roles::{Holders, for_users};
use crate::access::action::Action;
use crate::access::lookups::{Lookups, Step};
use crate::access::sharding::Sharding;
use crate::access::{cases, unbound};
use crate::filter::Filter;
use crate::protocol::NamedDocument;
use crate::value::Value;
use crate::value::slots::Slots;

pub fn filter(
    named: &NamedDocument,
    action: Action,
    paths: &Value,
    sharding: Sharding,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Value> {
    let policy = sharding.policy;
    let collection = policy.collection(&named.collection, "collection")?;
    let placeholders = Placeholders::of(policy, &collection.roles);
    let paths = &placeholders.paths(policy, paths)?;
    let Some(Reached { level, slots, .. }) = fetch(collection, named, sharding, slots, lookups)? else {
        return Ok(Filter::FALSE.to_enclosed_query());
    };
    let mut holders = Holders::new(policy, Inverter { symbols: &policy.symbols, paths, slots });
    let by_role = holders.of_each(&level, &collection.roles)?;
    let is_allowed = cases::condition(&action.reached(&unbound(&collection.roles), collection));
    let allows = for_users(&is_allowed, |role| by_role[role].clone());
    Ok(holders.finished(&Filter::and([allows, placeholders.are_usable(paths)]))?.to_enclosed_query())
}
