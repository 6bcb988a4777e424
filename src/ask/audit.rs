//! For the matrix and the diff: the documents for which each role holds, and what roles that hold together allow.

use crate::access::{Access, BoundRole, cases, unbound};
use crate::config::Collection;
use crate::config::permissions::{READ, UPDATE};
use crate::error::Result;
use crate::filter::Filter;
use crate::judge::EffectiveRoles;
use crate::plan::{Node, Plan, Planner, Selection, emit};
use crate::protocol::{Documents, Grants, GrantsRequest, PermittedPaths};

/// For each role that the payload leaves possible: the stored documents for which it holds, whichever role wins there.
/// Each pipeline is for a `$unionWith`.
pub fn role_pipelines<'a>(
    access: &mut Access<'a>,
    collection: &'a Collection,
) -> Result<Vec<Option<Documents>>> {
    let roles = access.roles(collection)?;
    let planner = Planner::nested(access);
    let pipeline = |bound: &BoundRole| {
        let cases = cases::unmasked(cases::admitting(std::slice::from_ref(bound), |_| true));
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
    let own = effective.held.iter().map(|(index, role)| {
        let grants = EffectiveRoles::new(&roles, &[*index]).grants(collection, &names);
        (*index, Grants { delete: role.can_delete && effective.can_delete(), ..grants })
    });
    own.collect()
}

pub fn permitted_paths(collection: &Collection, request: &GrantsRequest) -> PermittedPaths {
    let effective = EffectiveRoles::among(&unbound(&collection.roles), &request.matched);
    let stored = request.names.iter().map(|name| vec![name.as_str()]);
    let paths: Vec<Vec<&str>> =
        stored.chain(request.paths.iter().map(|path| path.split('.').collect())).collect();
    let having = |flag: u8, counts: &dyn Fn(&str) -> bool| -> Vec<String> {
        let has_flag =
            |path: &&Vec<&str>| counts(path[0]) && effective.permissions.flags_at(path) & flag != 0;
        paths.iter().filter(has_flag).map(|path| path.join(".")).collect()
    };
    let read = having(READ, &|root| root != "_id" && request.names.iter().any(|name| name == root));
    let mut update = having(UPDATE, &|root| collection.may_be_updated(root));
    update.extend((effective.permissions.flags & UPDATE != 0).then(|| "*".to_owned()));
    PermittedPaths {
        read: effective.can_read().then_some(read),
        update: (!update.is_empty()).then_some(update),
        delete: effective.can_delete().then(Vec::new),
    }
}
