//! Keys with `*` or `{%%path}` that cannot give what they say, since the policy is not strict.

use super::{Warning, shortened};
use crate::config::{Policy, Role};
use crate::error::child;
use crate::filter::Filter;
use crate::filter::walk::Part;
use crate::path::ANY;
use std::collections::BTreeSet;

pub fn needing_strict(policy: &Policy, role: &Role) -> Vec<Warning> {
    let warning = |at: String, key: &str| {
        let message = format!(
            "without strict, \"{}\" only takes away, since an older config may have it as literal text. Compile with \
             strict: true to let it grant",
            shortened(key)
        );
        Warning { fails_open: false, ..Warning::new("KEY_NEEDS_STRICT", &at, message) }
    };
    let fields = role
        .field_rules
        .held_back()
        .into_iter()
        .map(|key| warning(child(&child(&role.at, "fields"), &key), &key));
    let own = [("filter", &role.filter)].into_iter().chain(role.after.iter().map(|after| ("after", after)));
    let own = own.map(|(property, filter)| (child(&role.at, property), filter));
    let of_targets = role
        .placed_relations()
        .flat_map(|(at, one)| one.conditions().map(move |filter| (child(&at, "targetFilter"), filter)));
    let filters = own.chain(of_targets).filter(|_| !policy.is_strict && !role.restricts());
    let in_filters =
        filters.flat_map(|(at, filter)| keyed_paths(filter).into_iter().map(move |path| (at.clone(), path)));
    fields.chain(in_filters.map(|(at, path)| warning(at, &policy.symbols.written(path)))).collect()
}

fn keyed_paths(filter: &Filter) -> BTreeSet<&str> {
    let mut paths = BTreeSet::new();
    filter.walk(&mut |part, _| {
        if let Part::Path(path) = part {
            paths.extend(path.contains(ANY).then_some(path));
        }
    });
    paths
}
