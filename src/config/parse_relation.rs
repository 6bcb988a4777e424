//! Checks one entry of a role's `collection`, and a collection's `references`.

use super::field_rules::plain_path;
use super::properties::*;
use super::{Pair, Relation};
use crate::error::{Result, child};
use crate::filter::Filter;
use crate::path;
use crate::value::{Value, doc};

const MOST_PAIRS: usize = 8;

pub fn relation(
    config: &Value,
    at: &str,
    keys: SchemaKeys,
    filter: impl FnOnce(&Value, &str) -> Result<Filter>,
) -> Result<Relation> {
    let known = [
        "target",
        "targetFilter",
        "targetField",
        "targetFieldArrayPath",
        "localField",
        "parentField",
        "targetRoles",
        "absent",
    ];
    let config = Object::new(config, at, &known)?;
    let invalid = |property: &str, problem: &str| Err(INVALID.at(&child(at, property), problem));
    let target = config.required("target", collection_name)?;
    let target_roles = config.optional("targetRoles", strings)?;
    let target_filter = match config.optional("targetFilter", filter)? {
        None if target_roles.is_none() => {
            return invalid("targetFilter", "it is required, unless targetRoles is given");
        }
        filter => filter.unwrap_or(Filter::TRUE),
    };
    let (target_filter, correlation) = target_filter.split(|part| part.outer_paths().is_empty());
    let correlation = (correlation != Filter::TRUE).then_some(correlation);
    let is_absent = config.optional("absent", boolean)?.unwrap_or(false);
    let array_path = config.optional("targetFieldArrayPath", relation_path)?.unwrap_or_default();
    let (targets, locals) = (config.required("targetField", paths)?, config.required("localField", paths)?);
    locals.iter().try_for_each(|(local, at)| require_in_schema(path::root(local), at, keys))?;
    let parent_path = config.optional("parentField", relation_path)?;
    if targets.len() != locals.len() {
        return invalid("localField", "it must name as many fields as targetField");
    }
    if targets.len() != 1 && !array_path.is_empty() {
        let problem = "it needs exactly one targetField: several would match on one target, and not in one element. \
                       Keep the elements in a collection of their own";
        return invalid("targetFieldArrayPath", problem);
    }
    let targets = targets.iter().map(|(target, _)| path::join(&array_path, target));
    let pairs = locals.into_iter().zip(targets).map(|((local, _), target)| Pair { local, target }).collect();
    let relation = Relation {
        target,
        target_filter,
        correlation,
        pairs,
        array_path,
        parent_path,
        target_roles,
        is_absent,
    };
    match (&relation.parent_path, relation.target_path()) {
        _ if is_absent && relation.target_roles.is_some() => {
            invalid("absent", "it cannot stand beside targetRoles")
        }
        (Some(_), _) if relation.correlation.is_some() => {
            invalid("parentField", "it cannot stand beside a targetFilter that reads $$DOC")
        }
        (Some(_), None) => invalid("parentField", "it needs exactly one targetField to lead to"),
        (Some(parent), Some(key)) if parent == key => {
            invalid("parentField", "it must differ from targetField")
        }
        _ => Ok(relation),
    }
}

pub fn references(config: &Value, at: &str, keys: SchemaKeys) -> Result<Vec<Relation>> {
    let one = |(field, given): &(String, Value)| {
        let at = &child(at, field);
        plain_path(field, at, keys)?;
        let given = if given.as_str().is_some() { &doc! { "target" => given } } else { given };
        let config = Object::new(given, at, &["target", "targetRoles"])?;
        Ok(Relation {
            target: config.required("target", collection_name)?,
            target_filter: Filter::TRUE,
            correlation: None,
            pairs: vec![Pair { local: field.clone(), target: "_id".to_owned() }],
            array_path: String::new(),
            parent_path: None,
            target_roles: config.optional("targetRoles", strings)?,
            is_absent: false,
        })
    };
    config
        .as_doc()
        .ok_or_else(|| config.mismatch(INVALID, at, "an object of paths and collections"))?
        .iter()
        .map(one)
        .collect()
}

/// One path or a list of them, each with its place in the config.
fn paths(value: &Value, at: &str) -> Result<Vec<(String, String)>> {
    let placed = |value: &Value, at: &str| Ok((relation_path(value, at)?, at.to_owned()));
    match value.as_array() {
        None => Ok(vec![placed(value, at)?]),
        Some(items) if items.len() > MOST_PAIRS => {
            Err(INVALID.at(at, format!("a key can have at most {MOST_PAIRS} fields")))
        }
        Some(items) => each(items, at, placed),
    }
}

fn relation_path(value: &Value, at: &str) -> Result<String> {
    let field = string(value, at)?;
    require_path(&field, at)?;
    if field.starts_with("%%") {
        Err(INVALID.at(at, "a placeholder cannot be a field name"))
    } else if path::has_numeric_part(&field) {
        Err(INVALID.at(at, "a relation's field cannot have a numeric part; arrays match by any element"))
    } else if field.split('.').count() > MOST_PARTS {
        Err(INVALID.at(at, format!("a relation's field can have at most {MOST_PARTS} parts")))
    } else {
        Ok(field)
    }
}
