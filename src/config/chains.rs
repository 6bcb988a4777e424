//! Follows `targetRoles` from role to role: refuses cycles and runaway chains, and notes what each
//! collection needs from a payload.

use super::{Needs, Policy, Relation, Role};
use crate::error::{Code, Result, unknown};
use crate::filter::{Filter, Test};
use crate::value::Value;

/// Each hop nests up to two sub-pipelines, and the server allows 20.
const MOST_HOPS: usize = 8;
/// Distinct relations of one collection, counting each again wherever a chain reaches it.
const MOST_RELATIONS: usize = 128;

pub fn link(policy: &mut Policy) -> Result<()> {
    policy
        .collections
        .values()
        .flat_map(|c| &c.roles)
        .try_for_each(|role| check_target_roles(policy, role))?;
    let mut all_needs = Vec::new();
    for collection in policy.collections.values() {
        let mut walk = Walk { policy, chain: Vec::new(), relations: 0, needs: Needs::default() };
        walk.roles(&collection.name, &collection.roles)?;
        all_needs.push(walk.needs);
    }
    for (collection, needs) in policy.collections.values_mut().zip(all_needs) {
        collection.needs = needs;
    }
    Ok(())
}

fn check_target_roles(policy: &Policy, role: &Role) -> Result<()> {
    let Some(Relation { target, target_roles: Some(names), .. }) = &role.relation else { return Ok(()) };
    let at = format!("{}.collection", role.at);
    let Some(collection) = policy.collections.get(target) else {
        let problem = unknown("collection", target, policy.collections.keys());
        let message = format!("targetRoles needs the target in the policy: {problem}");
        return Err(Code::InvalidConfig.at(&format!("{at}.target"), message));
    };
    if names.is_empty() {
        return Err(Code::InvalidConfig.at(&format!("{at}.targetRoles"), "expected at least one role"));
    }
    let known: Vec<&String> = collection.roles.iter().filter_map(|role| role.name.as_ref()).collect();
    let Some((index, name)) = names.iter().enumerate().find(|(_, name)| !known.contains(name)) else {
        return Ok(());
    };
    let source = role.at.rsplit_once(".access[").map_or("", |(source, _)| source);
    let message =
        format!("in {source}.{} -> {target}.{name}: {}", role.label(), unknown("role", name, known));
    Err(Code::InvalidConfig.at(&format!("{at}.targetRoles[{index}]"), message))
}

struct Walk<'a> {
    policy: &'a Policy,
    chain: Vec<(&'a str, &'a Role)>,
    relations: usize,
    needs: Needs,
}

impl<'a> Walk<'a> {
    fn roles(&mut self, collection: &'a str, roles: &'a [Role]) -> Result<()> {
        for (index, role) in roles.iter().enumerate() {
            self.filter(&role.filter);
            let is_repeat = roles[..index].iter().any(|earlier| earlier.relation == role.relation);
            if let Some(relation) = role.relation.as_ref().filter(|_| !is_repeat) {
                self.chain.push((collection, role));
                self.check_chain(role)?;
                self.filter(&relation.target_filter);
                self.roles(&relation.target, self.policy.deciding_roles(relation))?;
                self.chain.pop();
            }
        }
        Ok(())
    }

    fn check_chain(&mut self, last: &Role) -> Result<()> {
        self.relations += 1;
        let visits = self.chain.iter().filter(|(_, role)| std::ptr::eq(*role, last)).count();
        let (code, problem) = if visits > 1 {
            (
                Code::RelationCycle,
                "targetRoles forms a cycle (a role also depends on the roles before it)".to_owned(),
            )
        } else if self.chain.len() > MOST_HOPS {
            (Code::InvalidConfig, format!("a chain of relations can have at most {MOST_HOPS} hops"))
        } else if self.relations > MOST_RELATIONS {
            (
                Code::InvalidConfig,
                format!("a collection can reach at most {MOST_RELATIONS} different relations"),
            )
        } else {
            return Ok(());
        };
        let chain: Vec<String> =
            self.chain.iter().map(|(name, role)| format!("{name}.{}", role.label())).collect();
        let property = if code == Code::RelationCycle { "collection.targetRoles" } else { "collection" };
        Err(code.at(&format!("{}.{property}", last.at), format!("{problem}: {}", chain.join(" -> "))))
    }

    fn filter(&mut self, filter: &Filter) {
        for leaf in filter.leaves() {
            match leaf {
                Filter::Field(_, test) => self.test(test),
                Filter::Comparison(index) => {
                    self.needs.comparisons.insert(*index);
                    self.policy.symbols.comparisons[*index]
                        .operands()
                        .into_iter()
                        .for_each(|v| self.operand(v));
                }
                _ => {}
            }
        }
    }

    fn test(&mut self, test: &Test) {
        match test {
            Test::ElementWith(filter) => self.filter(filter),
            Test::AllMatch(tests) | Test::ElementIs(tests) | Test::Not(tests) => {
                tests.iter().for_each(|test| self.test(test));
            }
            leaf => leaf.to_operators().iter().for_each(|(_, operand)| self.operand(operand)),
        }
    }

    fn operand(&mut self, operand: &Value) {
        match operand {
            Value::Placeholder(index) => self.needs.placeholders.extend([*index]),
            Value::Array(items) => items.iter().for_each(|item| self.operand(item)),
            Value::Doc(fields) => fields.iter().for_each(|(_, value)| self.operand(value)),
            _ => {}
        }
    }
}
