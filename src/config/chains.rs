//! Follows `targetRoles` from role to role: refuses cycles and runaway chains, and notes what each
//! collection needs from a payload.

use super::properties::INVALID;
use super::{Needs, Policy, Relation, Role};
use crate::error::{Code, Result, unknown};
use crate::filter::Filter;
use crate::filter::walk::Part;
use crate::value::Value;
use std::collections::{BTreeMap, BTreeSet};

/// Each hop nests up to two sub-pipelines, and the server allows 20.
const MOST_HOPS: usize = 8;
/// Distinct relations of one collection, counting each again wherever a chain reaches it.
const MOST_RELATIONS: usize = 128;

pub fn link(policy: &mut Policy) -> Result<()> {
    for role in policy.collections.values().flat_map(|collection| &collection.roles) {
        role.placed_relations()
            .try_for_each(|(at, relation)| check_target_roles(policy, role, relation, &at))?;
    }
    let mut all_needs = Vec::new();
    for collection in policy.collections.values() {
        let mut walk = Walk { policy, chain: Vec::new(), relations: 0, needs: Needs::default() };
        walk.roles(&collection.name, collection.roles.iter().collect())?;
        collection.roles.iter().filter_map(|role| role.after.as_ref()).for_each(|after| walk.filter(after));
        walk.needs.placeholders.extend(collection.stamps.all().flat_map(|(_, value)| value.placeholders()));
        all_needs.push(walk.needs);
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
    for (collection, needs) in policy.collections.values_mut().zip(all_needs) {
        collection.needs = needs;
        collection.granting = granting.remove(&collection.name).unwrap_or_default();
    }
    Ok(())
}

fn check_target_roles(policy: &Policy, role: &Role, relation: &Relation, at: &str) -> Result<()> {
    let Relation { target, target_roles: Some(names), .. } = relation else { return Ok(()) };
    let Some(collection) = policy.collections.get(target) else {
        let problem = unknown("collection", target, policy.collections.keys());
        let message = format!("targetRoles needs the target in the policy: {problem}");
        return Err(INVALID.at(&format!("{at}.target"), message));
    };
    if names.is_empty() {
        return Err(INVALID.at(&format!("{at}.targetRoles"), "expected at least one role"));
    }
    let known: Vec<&String> = collection.roles.iter().filter_map(|role| role.name.as_ref()).collect();
    let Some((index, name)) = names.iter().enumerate().find(|(_, name)| !known.contains(name)) else {
        return Ok(());
    };
    let source = role.at.rsplit_once(".access[").map_or("", |(source, _)| source);
    let message =
        format!("in {source}.{} -> {target}.{name}: {}", role.label(), unknown("role", name, known));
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
            for (at, relation) in role.placed_relations() {
                if seen.contains(&relation) {
                    continue;
                }
                seen.push(relation);
                self.chain.push((collection, role));
                self.check_chain(role, &at)?;
                self.filter(&relation.target_filter);
                self.roles(&relation.target, self.policy.deciding_roles(relation))?;
                self.chain.pop();
            }
        }
        Ok(())
    }

    fn check_chain(&mut self, last: &Role, at: &str) -> Result<()> {
        self.relations += 1;
        let refuse = |code: Code, at: &str, problem: &str| {
            let chain: Vec<_> =
                self.chain.iter().map(|(name, role)| format!("{name}.{}", role.label())).collect();
            Err(code.at(at, format!("{problem}: {}", chain.join(" -> "))))
        };
        if self.chain.iter().filter(|(_, role)| std::ptr::eq(*role, last)).count() > 1 {
            let problem = "targetRoles forms a cycle (a role also depends on the roles before it)";
            refuse(Code::RelationCycle, &format!("{at}.targetRoles"), problem)
        } else if self.chain.len() > MOST_HOPS {
            refuse(INVALID, at, &format!("a chain of relations can have at most {MOST_HOPS} hops"))
        } else if self.relations > MOST_RELATIONS {
            refuse(
                INVALID,
                at,
                &format!("a collection can reach at most {MOST_RELATIONS} different relations"),
            )
        } else {
            Ok(())
        }
    }

    fn filter(&mut self, filter: &Filter) {
        let Needs { placeholders, comparisons, reads_clock } = &mut self.needs;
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
