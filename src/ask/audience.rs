//! `audience`: what each of many payloads may do with one document. They go to the server as rows, which the same
//! conditions choose as for `whoCan`.

use super::Question;
use super::placeholders::Placeholders;
use super::roles::Holders;
use crate::access::lookups::Step;
use crate::access::{Access, unbound};
use crate::budget::Budget;
use crate::config::Role;
use crate::error::{Error, Result};
use crate::filter::payload::Payload;
use crate::judge::EffectiveRoles;
use crate::plan::emit::stage::{each_of, one_row, replace_with};
use crate::plan::row::{DOCUMENT, IDS};
use crate::protocol::{Audience, AudienceRequest, WireText};
use crate::value::order::as_i64;
use crate::value::{Value, doc, list};
use bson::Document;
use std::collections::{BTreeMap, BTreeSet};

impl Question<'_> {
    /// Fails for the first payload that a guard would refuse.
    pub fn require_usable(&self, request: &AudienceRequest) -> Result<()> {
        for (place, WireText(values)) in (request.first..).zip(&request.payloads) {
            let budget = Budget::for_plan();
            let mut payload = self.payload(values, &budget);
            payload.truths = self.collection.needs.comparisons.iter().map(|index| (*index, None)).collect();
            let placed =
                |error: Error| Error { message: format!("payloads[{place}]: {}", error.message), ..error };
            Access::new(self.policy, payload, false, self.sharding).roles(self.collection).map_err(placed)?;
        }
        Ok(())
    }

    fn payload<'p>(&'p self, values: &'p Value, budget: &'p Budget) -> Payload<'p> {
        let needs = &self.collection.needs;
        let mut payload = Payload::new(&self.policy.symbols, needs.values_in(values), budget);
        payload.keys = needs.keys.iter().map(|index| (*index, payload.key(*index, self.slots))).collect();
        payload
    }

    pub fn audience(&mut self, payloads: &[WireText]) -> Step<Audience> {
        let Question { policy, collection, .. } = *self;
        let Some((level, names)) = self.fetch()? else {
            return Ok(Audience { grants: vec![None], places: vec![0; payloads.len()] });
        };
        let placeholders = Placeholders::of(policy, &collection.roles);
        let paths: &BTreeMap<_, _> =
            &placeholders.indexes().map(|index| (index, format!("p{index}"))).collect();
        let mut holders = Holders::new(policy, paths, self.slots);
        let mut facets = Vec::new();
        for (role, holds) in holders.of_each(&level, &collection.roles)?.iter().enumerate() {
            let gather =
                doc! { "$group" => doc! { "_id" => Value::Null, IDS => doc! { "$push" => "$_id" } } };
            facets.push((
                format!("r{role}"),
                list![doc! { "$match" => holders.finished(holds)?.to_query() }, gather],
            ));
        }
        let row = |(place, WireText(values)): (usize, &WireText)| {
            let values = collection.needs.values_in(values).into_iter();
            let fields =
                values.filter_map(|(index, value)| Some((paths.get(&index)?.as_str(), value.clone())));
            Value::object([("_id", place.into())].into_iter().chain(fields))
        };
        let rows: Value = payloads.iter().enumerate().map(row).collect();
        let rows = each_of(replace_with(doc! { DOCUMENT => doc! { "$literal" => rows } }));
        let stages = [one_row(), rows, vec![doc! { "$facet" => Value::Doc(facets) }]].concat();
        let answer = self.lookups.run_one(&collection.name, stages)?.pop().unwrap_or_default();

        let names = Vec::from_iter(names.iter().map(String::as_str));
        let in_fields: BTreeSet<usize> = collection.roles.iter().flat_map(Role::field_keys).collect();
        let (mut audience, mut known) =
            (Audience { grants: Vec::new(), places: Vec::new() }, BTreeMap::new());
        for (matched, WireText(values)) in matched_roles(&answer, payloads.len()).into_iter().zip(payloads) {
            let mut keys = self.payload(values, &Budget::for_plan()).keys;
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
}

/// For each payload, the indexes of the roles that hold.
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
