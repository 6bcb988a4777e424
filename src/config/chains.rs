//! Follows `targetRoles` from role to role: refuses cycles and runaway chains, and notes what each
//! collection needs from a payload.

use super::properties::INVALID;
use super::{Collection, Needs, Policy, Relation, Role};
use crate::error::{Code, Result, child, unknown};
use crate::filter::Filter;
use crate::filter::walk::Part;
use crate::value::Value;
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Each hop nests up to two sub-pipelines, and the server allows 20.
const MOST_HOPS: usize = 8;
/// Distinct relations of one collection, counting each again wherever a chain reaches it.
const MOST_RELATIONS: usize = 128;
/// Of the denials that [`limits`] makes. A plan has a case for each combination.
const MOST_LIMITS: usize = 8;

pub fn link(policy: &mut Policy) -> Result<()> {
    for collection in policy.collections.values() {
        for role in &collection.roles {
            let source = format!("{}.{}", collection.name, role.label());
            role.placed_relations()
                .try_for_each(|(at, one)| check_target_roles(policy, &source, one, &at))?;
        }
        for reference in &collection.references {
            let at = child(&child(&collection.name, "references"), &reference.pairs[0].local);
            require_target(policy, reference, &at, "a reference needs its collection")?;
            check_target_roles(policy, &at, reference, &at)?;
        }
    }
    let mut linked = Vec::new();
    for collection in policy.collections.values() {
        let mut walk = Walk { policy, chain: Vec::new(), relations: 0, needs: Needs::default() };
        let referred = collection.references.iter().filter_map(|one| policy.collections.get(&one.target));
        for read in referred.chain([collection]) {
            walk.relations = 0;
            walk.roles(&read.name, read.roles.iter().collect())?;
        }
        collection.roles.iter().flat_map(Role::write_conditions).for_each(|filter| walk.filter(filter));
        walk.needs.placeholders.extend(collection.stamps.all().flat_map(|(_, value)| value.placeholders()));
        linked.push((walk.needs, limits(policy, collection)?));
    }
    let mut granting: BTreeMap<String, BTreeMap<String, BTreeSet<String>>> = BTreeMap::new();
    for relation in policy.relations() {
        let by_roles = policy.deciding_roles(relation).into_iter().flat_map(Role::roots);
        let roots: Vec<String> = by_roles.chain(relation.target_roots()).map(str::to_owned).collect();
        let by_field = granting.entry(relation.target.clone()).or_default();
        for pair in &relation.pairs {
            by_field.entry(pair.target.clone()).or_default().extend(roots.clone());
        }
    }
    for (collection, (needs, limits)) in policy.collections.values_mut().zip(linked) {
        let collection = Arc::make_mut(collection);
        collection.needs = needs;
        collection.roles.extend(limits);
        collection.note_named();
        collection.granting = granting.remove(&collection.name).unwrap_or_default();
    }
    Ok(())
}

/// Where the first role decides, one that is unknown for a document must not let a later one give more than it would.
fn limits(policy: &Policy, collection: &Collection) -> Result<Vec<Role>> {
    let mut limits = Vec::new();
    for (index, role) in collection.roles.iter().enumerate() {
        if role.is_united || role.is_ban || !may_be_unknown(policy, role) {
            continue;
        }
        let limit = role.limit(index + 1);
        let loses =
            |later: &Role| !later.keys.is_empty() || later.grants_more(&later.without([&limit].into_iter()));
        let mut later = collection.roles[index + 1..].iter().filter(|later| !later.is_ban);
        if later.any(|later| !role.keys.is_empty() || loses(later)) {
            limits.push(role.denying(limit));
        }
        if limits.len() > MOST_LIMITS {
            let message = format!(
                "at most {MOST_LIMITS} roles that can be unknown for a document may come before a role that grants more. Put \
                 that one first, or unite the roles"
            );
            return Err(INVALID.at(&role.at, message));
        }
    }
    Ok(limits)
}

fn may_be_unknown(policy: &Policy, role: &Role) -> bool {
    let in_target =
        |relation| policy.deciding_roles(relation).into_iter().any(|role| may_be_unknown(policy, role));
    role.conditions().any(Filter::may_be_unknown)
        || role.relations.iter().any(|one| one.is_absent || in_target(one))
}

fn require_target<'p>(
    policy: &'p Policy,
    relation: &Relation,
    at: &str,
    need: &str,
) -> Result<&'p Collection> {
    policy.collections.get(&relation.target).map(Arc::as_ref).ok_or_else(|| {
        let problem = unknown("collection", &relation.target, policy.collections.keys());
        INVALID.at(at, format!("{need} in the policy: {problem}"))
    })
}

fn check_target_roles(policy: &Policy, source: &str, relation: &Relation, at: &str) -> Result<()> {
    let Relation { target, target_roles: Some(names), .. } = relation else { return Ok(()) };
    let collection =
        require_target(policy, relation, &format!("{at}.target"), "targetRoles needs the target")?;
    if names.is_empty() {
        return Err(INVALID.at(&format!("{at}.targetRoles"), "expected at least one role"));
    }
    let known: Vec<&String> = collection.roles.iter().filter_map(|role| role.name.as_ref()).collect();
    let Some((index, name)) = names.iter().enumerate().find(|(_, name)| !known.contains(name)) else {
        return Ok(());
    };
    let message = format!("in {source} -> {target}.{name}: {}", unknown("role", name, known));
    Err(INVALID.at(&format!("{at}.targetRoles[{index}]"), message))
}

struct Walk<'a> {
    policy: &'a Policy,
    chain: Vec<(&'a str, &'a Role)>,
    relations: usize,
    needs: Needs,
}

impl<'a> Walk<'a> {
    fn roles(&mut self, collection: &'a str, roles: Vec<&'a Role>) -> Result<()> {
        let mut seen: Vec<&Relation> = Vec::new();
        for role in roles {
            self.filter(&role.filter);
            self.needs.keys.extend(&role.keys);
            self.needs.placeholders.extend(&role.keys);
            for (at, relation) in role.placed_relations() {
                if seen.contains(&relation) {
                    continue;
                }
                seen.push(relation);
                self.chain.push((collection, role));
                self.check_chain(role, &at)?;
                relation.conditions().for_each(|filter| self.filter(filter));
                self.roles(&relation.target, self.policy.deciding_roles(relation))?;
                self.chain.pop();
            }
        }
        Ok(())
    }

    fn check_chain(&mut self, last: &Role, at: &str) -> Result<()> {
        self.relations += 1;
        let refuse = |code: Code, at: &str, problem: &str| {
            let chain = self.chain.iter().map(|(name, role)| format!("{name}.{}", role.label())).join(" -> ");
            Err(code.at(at, format!("{problem}: {chain}")))
        };
        if self.chain.iter().filter(|(_, role)| std::ptr::eq(*role, last)).count() > 1 {
            let problem = "targetRoles forms a cycle (a role also depends on the roles before it)";
            refuse(Code::RelationCycle, &format!("{at}.targetRoles"), problem)
        } else if self.chain.len() > MOST_HOPS {
            refuse(INVALID, at, &format!("a chain of relations can have at most {MOST_HOPS} hops"))
        } else if self.relations > MOST_RELATIONS {
            let problem = format!("a collection can reach at most {MOST_RELATIONS} different relations");
            refuse(INVALID, at, &problem)
        } else {
            Ok(())
        }
    }

    fn filter(&mut self, filter: &Filter) {
        let Needs { placeholders, comparisons, reads_clock, .. } = &mut self.needs;
        filter.walk(&mut |part, _| match part {
            Part::Path(_) => {}
            Part::Operand(operand, _) => {
                placeholders.extend(operand.placeholders());
                *reads_clock |= operand.contains(&|part| *part == Value::Now);
            }
            Part::Comparison(index) => {
                comparisons.insert(index);
                let operands = self.policy.symbols.comparisons[index].operands();
                placeholders.extend(operands.into_iter().flat_map(Value::placeholders));
            }
        });
    }
}
