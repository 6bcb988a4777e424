//! Follows `parentField`: up from some keys to learn which the user holds, or down from those that the user is given.
//!
//! `$graphLookup` would follow a null to every target that lacks the field, and a regular expression to all that match it.
//! So only targets whose key and parent hold nothing but keys are links of the tree. Others inherit nothing.

use super::Emitter;
use super::stage::{join, replace_with, set};
use crate::error::{Error, Result};
use crate::expression::keys::{is_key, keys_among, keys_at};
use crate::expression::{
    any, any_of, bind, concatenated, filtered, flattened, if_else, is_array, mapped_as, negation, reduced,
    size, values_at,
};
use crate::filter::{Filter, RelationId};
use crate::plan::node::Plan;
use crate::plan::row::{self, FOUND, FRONTIER, KEY, KEY_LIST, LINKS, PARENT};
use crate::value::{Value, doc, list};

impl Emitter<'_> {
    fn tree(&self, id: RelationId) -> Result<(&str, &str)> {
        self.relation(id).tree().ok_or_else(|| Error::internal("a relation without parentField is followed"))
    }

    /// Stages that put those of the array `asked` that the user holds `into` the row. `targets` is as in a probe.
    pub(super) fn held_in_tree(
        &self,
        id: RelationId,
        targets: &Plan,
        asked: Value,
        among: &Filter,
        into: &str,
    ) -> Result<Vec<Value>> {
        let (target, (key, parent)) = (&self.relation(id).target, self.tree(id)?);
        let restriction = doc! { "$and" => list![is_link(key, parent), among.to_query()] };
        // A plain field's value is left as it is, since most are no arrays.
        let value = |field: &str| {
            if field.contains('.') { values_at("$link.", field) } else { format!("$$link.{field}").into() }
        };
        let links = mapped_as("link", row::read(LINKS), doc! { KEY => value(key), PARENT => value(parent) });
        let parents = elements(format!("${LINKS}.{PARENT}").into());
        let given = [self.stages(targets)?, vec![replace_with(doc! { KEY => keys_at("", key) })]].concat();
        let given_keys = flattened(list![], format!("${into}.{KEY}"));
        let inherited = self.with_descendants(given_keys.clone(), key);
        let held = bind("held", inherited, filtered(&asked, self.is_among("$$this", "$$held")));
        // If only one key is asked about, every link is its ancestor. The walk down, which costs the square of
        // the depth, is then not needed.
        let is_given = any(given_keys, self.is_among("$$this", "$$above"));
        let of_one = bind("above", concatenated(&asked, &parents), if_else(is_given, &asked, list![]));
        let held = if_else(doc! { "$eq" => list![size(list![&asked]), 1] }, of_one, held);
        Ok(vec![
            following(target, asked.clone(), (parent, key), restriction, LINKS),
            set(LINKS, links),
            set(into, concatenated(asked, parents)),
            join(target, Some((into, key)), given, into),
            doc! { "$set" => doc! { into => held, LINKS => "$$REMOVE" } },
        ])
    }

    /// The keys, and those of the row's links that descend from them. Each step adds some, or ends the search.
    fn with_descendants(&self, keys: Value, key: &str) -> Value {
        let (all, last, parent) =
            (format!("$$state.{KEY_LIST}"), format!("$$state.{FRONTIER}"), format!("$$link.{PARENT}"));
        let has_parent = any(parent.as_str().into(), self.is_among("$$this", &last));
        let is_child = if_else(is_array(&parent), has_parent, self.is_among(&parent, &last));
        let children =
            doc! { "$filter" => doc! { "input" => row::read(LINKS), "as" => "link", "cond" => is_child } };
        let found = bind("children", children, format!("$$children.{KEY}"));
        let found = if key == "_id" { found } else { elements(found) };
        let new = match self.access.is_collated {
            true => filtered(found, negation(self.is_among("$$this", &all))),
            false => doc! { "$setDifference" => list![found, &all] },
        };
        let next = bind("new", new, doc! { KEY_LIST => concatenated(&all, "$$new"), FRONTIER => "$$new" });
        let step = bind("state", "$$value", if_else(size(&last), next, "$$state"));
        let steps = doc! { "$range" => list![0, size(row::read(LINKS))] };
        let start = bind("given", keys, doc! { KEY_LIST => "$$given", FRONTIER => "$$given" });
        bind("end", reduced(steps, start, step), format!("$$end.{KEY_LIST}"))
    }

    pub(super) fn descendants(&self, id: RelationId) -> Result<Vec<Value>> {
        let (target, (key, parent)) = (&self.relation(id).target, self.tree(id)?);
        let given = || Value::from(row::read(KEY_LIST));
        let each = mapped_as("link", row::read(FOUND), values_at("$link.", key));
        let found = if key == "_id" { format!("${FOUND}._id").into() } else { flattened(list![], each) };
        Ok(vec![
            replace_with(doc! { KEY_LIST => keys_among(given(), key) }),
            following(target, given(), (key, parent), is_link(key, parent), FOUND),
            replace_with(doc! { KEY_LIST => doc! { "$setUnion" => list![given(), found] } }),
        ])
    }
}

pub fn following(
    target: &str,
    start: Value,
    (from, to): (&str, &str),
    restriction: Value,
    into: &str,
) -> Value {
    doc! { "$graphLookup" => doc! {
        "from" => target,
        "startWith" => start,
        "connectFromField" => from,
        "connectToField" => to,
        "restrictSearchWithMatch" => restriction,
        "as" => into,
    } }
}

/// As a query. Its expression runs only for the types that can be or hold something other than a key.
pub fn is_link(key: &str, parent: &str) -> Value {
    let holds_other = |field: &str, may_be_null: bool| {
        let types = &["null", "undefined", "regex", "minKey", "object", "array"][usize::from(may_be_null)..];
        let is_null = may_be_null.then(|| doc! { "$eq" => list!["$$this", Value::Null] });
        let has_other =
            any(values_at("", field), negation(any_of(is_null.into_iter().chain([is_key("$$this")]))));
        doc! { field => doc! { "$type" => types.iter().copied().collect::<Value>() }, "$expr" => has_other }
    };
    // The server parses this for each level, and an `_id` can be few of those things.
    let on_key = match key {
        "_id" => vec![
            doc! { key => doc! { "$type" => list!["null", "minKey"] } },
            doc! { "_id.$ref" => doc! { "$exists" => true } },
        ],
        _ => vec![holds_other(key, false)],
    };
    doc! { "$nor" => [on_key, vec![holds_other(parent, true)]].concat() }
}

/// The values, with the elements of each array in its place.
fn elements(values: Value) -> Value {
    let (others, arrays) =
        (filtered("$$values", negation(is_array("$$this"))), filtered("$$values", is_array("$$this")));
    bind("values", values, flattened(others, arrays))
}
