//! `$geoNear`, and `$near` and `$nearSphere`, which a pipeline can only have as `$geoNear`.

use super::arguments::{INVALID, UNSAFE, field_name, optional};
use crate::access::cases::{Case, masks, role_that, role_that_hides};
use crate::error::{Result, child};
use crate::expression::reads::Reads;
use crate::filter::parse::caller_filter;
use crate::filter::{Filter, Test};
use crate::value::{Fields, Value, doc};
use std::hash::{BuildHasher, RandomState};

/// The properties that name a field to write, and so must not be written before the roles are judged.
const OUTPUTS: [&str; 2] = ["distanceField", "includeLocs"];

pub struct Near {
    at: String,
    /// The stage's properties, without `query`, and with its outputs under `scratch`.
    pub settings: Fields,
    /// Each output property that the caller gave, with the field that it names.
    outputs: Vec<(&'static str, String)>,
    /// The server writes its outputs into the stored document. Under a random name, they replace nothing.
    scratch: String,
}

fn near_test(leaf: &Filter) -> Option<(&str, &Fields)> {
    match leaf {
        Filter::Field(field, test @ Test::Other(operators)) if test.operator().starts_with("$near") => {
            Some((field, operators))
        }
        _ => None,
    }
}

pub fn refuse_near(filter: &Filter, at: &str) -> Result<()> {
    match filter.leaves().into_iter().find_map(near_test) {
        Some((field, _)) => {
            let message = "$near and $nearSphere work once, at the top level of a read's filter; in stages, use $geoNear";
            Err(INVALID.at(&child(at, field), message))
        }
        None => Ok(()),
    }
}

impl Near {
    fn new(at: String, mut settings: Fields, outputs: Vec<(&'static str, String)>) -> Near {
        let scratch = format!("near{:016x}", RandomState::new().hash_one(0));
        let is_wanted = |key: &&str| *key == "distanceField" || outputs.iter().any(|(given, _)| given == key);
        let in_scratch = |key: &str| (key.to_owned(), child(&scratch, key).into());
        settings.extend(OUTPUTS.into_iter().filter(is_wanted).map(in_scratch));
        Near { at, settings, outputs, scratch }
    }

    /// Takes a `$near` or `$nearSphere` condition out of a find filter.
    pub fn take_from(filter: &mut Filter) -> Result<Option<Near>> {
        let mut parts = filter.conjuncts().to_vec();
        let taken = parts.iter().position(|part| near_test(part).is_some()).map(|index| parts.remove(index));
        *filter = Filter::and(parts);
        refuse_near(filter, "filter")?;
        let Some((field, operators)) = taken.as_ref().and_then(near_test) else { return Ok(None) };

        let at = child("filter", field);
        let (operator, operand) = &operators[0];
        let geometry = operand.get("$geometry");
        let is_spherical = operator == "$nearSphere" || geometry.is_some() || operand.get("type").is_some();
        let point = geometry.unwrap_or(operand);
        Reads::of(point, &at)?;
        if geometry.is_some() {
            operand.require_properties(INVALID, &at, &["$geometry", "$minDistance", "$maxDistance"])?;
        }
        let search = doc! { "near" => point, "key" => field, "spherical" => is_spherical };
        let bounds = operators.iter().chain(operand.fields()).filter(|(key, _)| key.ends_with("Distance"));
        let bounds = bounds.map(|(key, bound)| (key.trim_start_matches('$').to_owned(), bound.clone()));
        Ok(Some(Near::new(at, search.fields().iter().cloned().chain(bounds).collect(), Vec::new())))
    }

    /// A `$geoNear` stage, and its `query`.
    pub fn from_stage(stage: &Value, at: &str) -> Result<(Near, Filter)> {
        let settings = ["near", "key", "spherical", "minDistance", "maxDistance", "distanceMultiplier"];
        stage.require_properties(INVALID, at, &[&settings[..], &OUTPUTS, &["query"]].concat())?;
        let query = optional(stage, at, "query", caller_filter)?.unwrap_or(Filter::TRUE);
        refuse_near(&query, at)?;
        let given = |key: &'static str| stage.get(key).map(|value| (key, value));
        let output = |(key, field)| Ok((key, field_name(field, &child(at, key))?.to_owned()));
        let outputs = OUTPUTS.into_iter().filter_map(given).map(output).collect::<Result<_>>()?;
        let setting =
            |(key, value): (&str, &Value)| Reads::of(value, at).map(|_| (key.to_owned(), value.clone()));
        let settings = settings.into_iter().filter_map(given).map(setting).collect::<Result<_>>()?;
        Ok((Near::new(at.to_owned(), settings, outputs), query))
    }

    /// Refuses a search that could measure a hidden field, and lets the outputs through the masks.
    pub fn admit(&self, cases: Vec<Case>) -> Result<Vec<Case>> {
        let key = self.settings.iter().find(|(name, _)| name == "key").and_then(|(_, field)| field.as_str());
        let reason = match key {
            Some(field) => masks(&cases).any(|mask| !mask.shows_path(field)).then(|| {
                let role = role_that(&cases, |mask| !mask.shows_path(field));
                format!("{role} hides \"{field}\", and distances would reveal it")
            }),
            None => role_that_hides(&cases).map(|role| {
                format!("{role} hides fields, and the index may be on one; name a readable field as key")
            }),
        };
        if let Some(reason) = reason {
            return Err(UNSAFE.at(&self.at, format!("the search by distance is refused: {reason}")));
        }
        Ok(cases.into_iter().map(|case| Case { mask: case.mask.showing(&self.scratch), ..case }).collect())
    }

    /// Moves the outputs to where the caller wants them.
    pub fn closing_stages(&self) -> Vec<Value> {
        let moved = |(key, field): &(&str, String)| doc! { "$set" => doc! { field => format!("${}.{key}", self.scratch) } };
        self.outputs.iter().map(moved).chain([doc! { "$unset" => &self.scratch }]).collect()
    }
}
