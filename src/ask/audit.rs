//! For the matrix and the diff: the documents for which each role holds, and what roles that hold together allow.

use crate::access::{Access, BoundRole, cases, unbound};
use crate::config::Collection;
use crate::config::permissions::{READ, UPDATE};
use crate::error::Result;
use crate::expression::{flattened, if_else, is_array, is_object, mapped, values_at};
use crate::filter::Filter;
use crate::filter::keys::written_parts;
use crate::filter::symbols::Symbols;
use crate::judge::EffectiveRoles;
use crate::path;
use crate::plan::{Node, Plan, Planner, Selection, emit};
use crate::protocol::{Documents, Grants, GrantsRequest, PermittedPaths};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// For each role that the payload leaves possible: the stored documents for which it holds, whichever role wins there.
/// Each pipeline is for a `$unionWith`.
pub fn role_pipelines<'a>(
    access: &mut Access<'a>,
    collection: &'a Collection,
) -> Result<Vec<Option<Documents>>> {
    let roles = access.roles(collection)?;
    let planner = Planner::nested(access);
    let pipeline = |bound: &BoundRole| {
        let cases = cases::having(std::slice::from_ref(bound), |_| true);
        let selection = Selection::new(&collection.name, Filter::TRUE, cases);
        let (plan, routing) = (planner.select(&selection), planner.routing(&selection));
        let branch = Plan::of(Node::Branch { collection: collection.name.clone(), plan, routing });
        emit::stages(&branch, access).map(Documents::from)
    };
    roles.iter().map(|bound| (bound.filter != Filter::FALSE).then(|| pipeline(bound)).transpose()).collect()
}

/// Each role that the documents get, by its index, with what it allows by itself.
pub fn role_grants(collection: &Collection, request: &GrantsRequest) -> Vec<(usize, Grants)> {
    let (roles, names) =
        (unbound(&collection.roles), Vec::from_iter(request.names.iter().map(String::as_str)));
    let effective = EffectiveRoles::among(&roles, &request.matched);
    let denying = || effective.denying.iter().map(|(index, _)| *index);
    let own = effective.held.iter().map(|(index, role)| {
        let grants = EffectiveRoles::among(&roles, &Vec::from_iter(denying().chain([*index])))
            .grants(collection, &names);
        (*index, Grants { delete: role.can_delete && effective.can_delete(), ..grants })
    });
    let named = denying().filter_map(|index| Some((index, collection.roles[index].name.clone()?)));
    let empty = |(index, role)| {
        (index, Grants { role: Some(role), read: Vec::new(), update: Vec::new(), delete: false })
    };
    own.chain(named.map(empty)).collect()
}

fn is_pattern((text, key): &(&str, Option<&str>)) -> bool {
    *text == "*" || key.is_some()
}

/// The keys of a map are data, so in a root field that has a pattern only the policies' own paths are told apart.
fn in_maps(paths: &[String]) -> impl Iterator<Item = &String> {
    let root = |path| written_parts(path)[0];
    let roots: Vec<_> = paths
        .iter()
        .filter(|path| written_parts(path).iter().any(is_pattern))
        .map(|path| root(path))
        .collect();
    paths.iter().filter(move |path| roots.iter().any(|own| is_pattern(own) || *own == root(path)))
}

/// The paths below `prefix` that the given ones imply together: `a.*.x` and `a.ann` give `a.ann.x` too.
fn crossed(paths: &[Vec<(&str, Option<&str>)>], prefix: &[&str]) -> Vec<String> {
    let matches = |parts: &&Vec<(&str, Option<&str>)>| {
        parts.len() > prefix.len()
            && parts.iter().zip(prefix).all(|(part, name)| is_pattern(part) || part.0 == *name)
    };
    let names: BTreeSet<&str> = paths.iter().filter(matches).map(|parts| parts[prefix.len()].0).collect();
    let with_those_below = |name| {
        let path = [prefix, &[name]].concat();
        [path.join(".")].into_iter().chain(crossed(paths, &path))
    };
    names.into_iter().flat_map(with_those_below).collect()
}

/// The paths of the objects in which one of `paths` names a field.
fn holders(paths: &[String]) -> BTreeSet<&str> {
    let in_maps: BTreeSet<&String> = in_maps(paths).collect();
    paths
        .iter()
        .filter(|path| !in_maps.contains(path))
        .flat_map(|path| path.match_indices('.').map(|(end, _)| &path[..end]))
        .collect()
}

/// An expression for the paths that a document has in the [`holders`]. One of those stands for itself where it is no object.
pub fn nested_paths(paths: &[String]) -> Value {
    let holders = holders(paths);
    let literal = |value: Value| doc! { "$literal" => value };
    let is_missing =
        |field: &str| doc! { "$eq" => list![doc! { "$type" => format!("${field}") }, "missing"] };
    let within = |holder: &&str| {
        let child = doc! { "$concat" => list![literal(format!("{holder}.").into()), "$$this.k"] };
        let children = mapped(doc! { "$objectToArray" => "$$this" }, child);
        let children =
            doc! { "$setDifference" => list![children, literal(holders.iter().copied().collect())] };
        // An array in an array is not opened, so it could have any of them.
        let named = paths.iter().map(String::as_str).filter(|path| path::is_within(path, holder)).collect();
        let others = if_else(is_array("$$this"), literal(named), literal(list![*holder]));
        let found =
            flattened(list![], mapped(values_at("", holder), if_else(is_object("$$this"), children, others)));
        if_else(is_missing(holder), list![], found)
    };
    let in_map = |path: &String| {
        let root = written_parts(path)[0];
        let lacks_root = if is_pattern(&root) { false.into() } else { is_missing(root.0) };
        if_else(lacks_root, list![], literal(list![path]))
    };
    let in_maps = crossed(&Vec::from_iter(in_maps(paths).map(|path| written_parts(path))), &[]);
    doc! { "$concatArrays" => holders.iter().map(within).chain(in_maps.iter().map(in_map)).chain([list![]]).collect::<Value>() }
}

pub fn permitted_paths(
    collection: &Collection,
    symbols: &Symbols,
    request: &GrantsRequest,
) -> PermittedPaths {
    let effective = EffectiveRoles::among(&unbound(&collection.roles), &request.matched);
    let (holders, keys) = (holders(&request.paths), collection.needs.keys_in(&request.keys));
    let name = |part: (&str, Option<&str>)| {
        let own = keys.iter().find(|(index, _)| Some(symbols.placeholders[**index].as_str()) == part.1);
        own.and_then(|(_, key)| key.clone())
            .unwrap_or_else(|| if is_pattern(&part) { path::ANY } else { part.0 }.to_owned())
    };
    let with_parts =
        |path: &String| (path.clone(), Vec::from_iter(written_parts(path).into_iter().map(name)));
    let roots = request
        .names
        .iter()
        .filter(|name| !holders.contains(name.as_str()) && !request.nested.contains(name));
    let stored =
        roots.map(|name| (name.clone(), vec![name.clone()])).chain(request.nested.iter().map(with_parts));
    let having = |flag: u8, (path, parts): (String, Vec<String>)| {
        (effective.permissions.flags_at(&parts) & flag != 0).then_some(path)
    };
    let read =
        stored.clone().filter(|(_, parts)| parts[0] != "_id").filter_map(|path| having(READ, path)).collect();
    // An update can add what no document has.
    let possible = stored
        .chain(request.paths.iter().map(with_parts))
        .filter(|(_, parts)| collection.may_be_updated(&parts[0]));
    let mut update: Vec<String> = possible.filter_map(|path| having(UPDATE, path)).collect();
    update.extend((effective.permissions.flags_at(&[path::ANY]) & UPDATE != 0).then(|| "*".to_owned()));
    PermittedPaths {
        read: effective.can_read().then_some(read),
        update: (!update.is_empty()).then_some(update),
        delete: effective.can_delete().then(Vec::new),
    }
}
