//! `audience`: what each of many payloads may do with one document. They go to the server as rows, which the same
//! conditions choose as for `whoCan`.

use super::invert::Inverter;
use super::placeholders::Placeholders;
use super::reached::{Reached, fetch};
use super::roles::Holders;
use crate::access::lookups::{Lookups, Step};
use crate::access::sharding::Sharding;
use crate::access::{Access, unbound};
use crate::budget::Budget;
use crate::config::{Collection, Policy, Role};
use crate::error::{Error, Result};
use crate::filter::payload::Payload;
use crate::judge::EffectiveRoles;
use crate::plan::emit::stage::{each_of, one_row, replace_with};
use crate::plan::row::{DOCUMENT, IDS};
use crate::protocol::{Audience, AudienceRequest, WireText};
use crate::value::order::as_i64;
use crate::value::slots::Slots;
use crate::value::{Value, doc, list};
use bson::Document;
use std::collections::{BTreeMap, BTreeSet};

/// Fails for the first payload that a guard would refuse.
pub fn require_usable(request: &AudienceRequest, sharding: Sharding, slots: Slots) -> Result<()> {
    let policy = sharding.policy;
    let collection = policy.collection(&request.document.collection, "collection")?;
    for (place, WireText(values)) in (request.first..).zip(&request.payloads) {
        let budget = Budget::for_plan();
        let mut payload = payload_of(policy, collection, values, slots, &budget);
        payload.truths = collection.needs.comparisons.iter().map(|index| (*index, None)).collect();
        let placed =
            |error: Error| Error { message: format!("payloads[{place}]: {}", error.message), ..error };
        Access::new(policy, payload, false, sharding).roles(collection).map_err(placed)?;
    }
    Ok(())
}

fn payload_of<'a>(
    policy: &'a Policy,
    collection: &Collection,
    values: &'a Value,
    slots: Slots,
    budget: &'a Budget,
) -> Payload<'a> {
    let mut payload = Payload::new(&policy.symbols, collection.needs.values_in(values), budget);
    payload.keys = collection.needs.keys.iter().map(|index| (*index, payload.key(*index, slots))).collect();
    payload
}

pub fn grants(
    request: &AudienceRequest,
    sharding: Sharding,
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Audience> {
    let policy = sharding.policy;
    let collection = policy.collection(&request.document.collection, "collection")?;
    let Some(Reached { level, names, slots }) =
        fetch(collection, &request.document, sharding, slots, lookups)?
    else {
        return Ok(Audience { grants: vec![None], places: vec![0; request.payloads.len()] });
    };
    let placeholders = Placeholders::of(policy, &collection.roles);
    let paths: &BTreeMap<_, _> = &placeholders.indexes().map(|index| (index, format!("p{index}"))).collect();
    let mut holders = Holders::new(policy, Inverter { symbols: &policy.symbols, paths, slots });
    let mut facets = Vec::new();
    for (role, holds) in holders.of_each(&level, &collection.roles)?.iter().enumerate() {
        let gather = doc! { "$group" => doc! { "_id" => Value::Null, IDS => doc! { "$push" => "$_id" } } };
        facets.push((
            format!("r{role}"),
            list![doc! { "$match" => holders.finished(holds)?.to_query() }, gather],
        ));
    }
    let row = |(place, WireText(values)): (usize, &WireText)| {
        let values = collection.needs.values_in(values).into_iter();
        let fields = values.filter_map(|(index, value)| Some((paths.get(&index)?.as_str(), value.clone())));
        Value::object([("_id", place.into())].into_iter().chain(fields))
    };
    let rows: Value = request.payloads.iter().enumerate().map(row).collect();
    let rows = each_of(replace_with(doc! { DOCUMENT => doc! { "$literal" => rows } }));
    let stages = [one_row(), rows, vec![doc! { "$facet" => Value::Doc(facets) }]].concat();
    let answer = lookups.run_one(&collection.name, stages)?.pop().unwrap_or_default();

    let names = Vec::from_iter(names.iter().map(String::as_str));
    let in_fields: BTreeSet<usize> = collection.roles.iter().flat_map(Role::field_keys).collect();
    let (mut audience, mut known) = (Audience { grants: Vec::new(), places: Vec::new() }, BTreeMap::new());
    for (matched, WireText(values)) in
        matched_roles(&answer, request.payloads.len()).into_iter().zip(&request.payloads)
    {
        let mut keys = payload_of(policy, collection, values, slots, &Budget::for_plan()).keys;
        keys.retain(|index, _| in_fields.contains(index));
        let place = known.entry((matched, keys)).or_insert_with_key(|(matched, keys)| {
            let collection = &policy.with_keys(keys).collections[&collection.name];
            let effective = EffectiveRoles::among(&unbound(&collection.roles), matched);
            audience.grants.push(effective.can_read().then(|| effective.grants(collection, &names)));
            audience.grants.len() - 1
        });
        audience.places.push(*place);
    }
    Ok(audience)
}

/// For each payload.
fn matched_roles(facets: &Document, payloads: usize) -> Vec<Vec<usize>> {
    let mut matched = vec![Vec::new(); payloads];
    for role in 0..facets.len() {
        let lists = facets
            .get_array(format!("r{role}"))
            .into_iter()
            .flatten()
            .filter_map(|row| row.as_document()?.get_array(IDS).ok());
        lists.flatten().filter_map(as_i64).for_each(|place| matched[place as usize].push(role));
    }
    matched
}
