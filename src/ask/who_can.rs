//! `whoCan`: a filter for the stored users who may do something with one document.

use super::invert::Inverter;
use super::keys::KeySplit;
use super::placeholders::Placeholders;
use super::reached::{Reached, fetch};
use super::roles::{Holders, for_users};
use crate::access::action::Action;
use crate::access::lookups::{Lookups, Step};
use crate::access::sharding::Sharding;
use crate::access::{cases, unbound};
use crate::config::Role;
use crate::filter::Filter;
use crate::filter::symbols::Keys;
use crate::protocol::NamedDocument;
use crate::value::Value;
use crate::value::slots::Slots;
use std::collections::BTreeSet;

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
    // A user's keys can decide whether a role allows anything.
    let is_allowed = |keys: &Keys| {
        let keyed = policy.with_keys(keys);
        let collection = keyed.collection(&collection.name, "collection")?;
        Ok(cases::condition(&action.reached(&unbound(&collection.roles), collection)))
    };
    let in_fields: BTreeSet<usize> = collection.roles.iter().flat_map(Role::field_keys).collect();
    let names = collection.named.paths().into_iter().flatten().chain(["_id"]).collect();
    let is_allowed =
        KeySplit { paths, names, outcome: &is_allowed }.over(&Vec::from_iter(in_fields), &Keys::new())?;
    let allows = for_users(&is_allowed, |role| by_role[role].clone());
    Ok(holders.finished(&Filter::and([allows, placeholders.are_usable(paths)]))?.to_enclosed_query())
}
