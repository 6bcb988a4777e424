//! What role filters take from the payload, numbered once for the policy.

use super::Filter;
use super::comparison::Comparison;
use super::walk::Part;
use crate::value::Value;

/// The placeholders and `$$` comparisons that role filters use, each numbered once for the policy.
#[derive(Debug, Default)]
pub struct Symbols {
    pub placeholders: Vec<String>,
    pub comparisons: Vec<Comparison>,
}

impl Symbols {
    /// Visits each operand of a role's filter that can be unknown, with whether it stands negated.
    pub fn each_operand(&self, filter: &Filter, visit: &mut impl FnMut(&Value, bool)) {
        filter.walk(&mut |part, negated| match part {
            Part::Operand(operand) => visit(operand, negated),
            Part::Comparison(index) if !self.comparisons[index].tests_for_null() => {
                let comparison = &self.comparisons[index];
                comparison.operands().into_iter().for_each(|v| visit(v, negated != comparison.negated))
            }
            _ => {}
        });
    }
}

/// The position of `item` in `table`, where it is added if it is new.
pub fn intern<T: PartialEq>(table: &mut Vec<T>, item: T) -> usize {
    table.iter().position(|known| *known == item).unwrap_or_else(|| {
        table.push(item);
        table.len() - 1
    })
}
