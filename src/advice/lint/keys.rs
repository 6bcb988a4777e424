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
        Warning { fails_open: false, ..Warning::new("KEY_NEEDS_STRICT", at, message) }
    };
    let of_field = |key: &String| warning(child(&child(&role.at, "fields"), key), key);
    let mut warnings: Vec<Warning> = role.field_rules.held_back().iter().map(of_field).collect();
    if policy.is_strict || role.restricts() {
        return warnings;
    }
    let mut check = |at: String, filter: &Filter| {
        let mut keyed = BTreeSet::new();
        filter.walk(&mut |part, _| match part {
            Part::Path(path) if path.contains(ANY) => _ = keyed.insert(path),
            _ => {}
        });
        warnings.extend(keyed.into_iter().map(|path| warning(at.clone(), &policy.symbols.written(path))));
    };
    check(child(&role.at, "filter"), &role.filter);
    role.after.iter().for_each(|after| check(child(&role.at, "after"), after));
    for (at, relation) in role.placed_relations() {
        relation.conditions().for_each(|filter| check(child(&at, "targetFilter"), filter));
    }
    warnings
}
