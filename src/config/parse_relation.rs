//! Checks a role's `collection`, and a collection's `references`.

use super::field_rules::plain_path;
use super::properties::*;
use super::{Pair, Relation};
use crate::error::{Result, child};
use crate::filter::Filter;
use crate::filter::parse::RoleSyntax;
use crate::path;
use crate::value::{Value, doc};

const MOST_PAIRS: usize = 8;

pub fn relations(
    config: &Value,
    at: &str,
    keys: SchemaKeys,
    syntax: &mut RoleSyntax,
) -> Result<Vec<Relation>> {
    if let Some([]) = config.as_array() {
        return Err(
            INVALID.at(at, "expected at least one relation, since an empty list would hold for everyone")
        );
    }
    one_or_each(config, at, |config, at| relation(config, at, keys, syntax))
}

fn relation(config: &Value, at: &str, keys: SchemaKeys, syntax: &mut RoleSyntax) -> Result<Relation> {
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
    let filter = config.optional("targetFilter", |value, at| syntax.filter(value, at, Some("$$DOC")))?;
    if filter.is_none() && target_roles.is_none() {
        return invalid("targetFilter", "it is required, unless targetRoles is given");
    }
    let (target_filter, correlation) =
        filter.unwrap_or(Filter::TRUE).split(|part| part.outer_paths().is_empty());
    let correlation = (correlation != Filter::TRUE).then_some(correlation);
    let is_absent = config.or_default("absent", boolean)?;
    let array_path = config.or_default("targetFieldArrayPath", relation_path)?;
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
    entries(config, at, "an object of paths and collections", |field, given, at| {
        plain_path(field, at, keys)?;
        let given = if given.as_str().is_some() { &doc! { "target" => given } } else { given };
        let config = Object::new(given, at, &["target", "targetRoles"])?;
        Ok(Relation {
            target: config.required("target", collection_name)?,
            target_filter: Filter::TRUE,
            correlation: None,
            pairs: vec![Pair { local: field.to_owned(), target: "_id".to_owned() }],
            array_path: String::new(),
            parent_path: None,
            target_roles: config.optional("targetRoles", strings)?,
            is_absent: false,
        })
    })
}

/// One path or a list of them, each with its place in the config.
fn paths(value: &Value, at: &str) -> Result<Vec<(String, String)>> {
    if value.as_array().is_some_and(|items| items.len() > MOST_PAIRS) {
        return Err(INVALID.at(at, format!("a key can have at most {MOST_PAIRS} fields")));
    }
    one_or_each(value, at, |value, at| Ok((relation_path(value, at)?, at.to_owned())))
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
