//! `$bitsAllSet` and its like, in a role.

use super::comparison::{Comparison, Subject};
use super::literal::of_types;
use super::symbols::{Symbols, intern};
use super::{Filter, Test};
use crate::value::Value;
use crate::value::operator::integer;
use bson::Bson;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bits {
    /// All of the named bits must be so, and not just one.
    pub is_all: bool,
    pub is_set: bool,
}

pub const OPERATORS: [&str; 4] = ["$bitsAnyClear", "$bitsAnySet", "$bitsAllClear", "$bitsAllSet"];

impl Bits {
    pub fn named(operator: &str) -> Option<Bits> {
        let index = OPERATORS.iter().position(|known| *known == operator)?;
        Some(Bits { is_all: index > 1, is_set: index % 2 == 1 })
    }

    pub fn operator(self) -> &'static str {
        OPERATORS[2 * usize::from(self.is_all) + usize::from(self.is_set)]
    }

    /// It is unknown where the field has no bits, or the payload no mask. Servers differ on a decimal's bits.
    pub fn filter(self, field: &str, operand: Value, symbols: &mut Symbols) -> Filter {
        let opposite = Bits { is_all: !self.is_all, is_set: !self.is_set };
        let [test, fails] =
            [self, opposite].map(|bits| Filter::field(field, Test::Bits(bits, operand.clone())));
        let is_mask = matches!(operand, Value::Placeholder(_)).then(|| {
            let comparison =
                Comparison { subject: Subject::Mask, negated: false, left: operand, right: Value::Null };
            Filter::Comparison(intern(&mut symbols.comparisons, comparison))
        });
        let has_bits = [Filter::or([test.clone(), fails]), of_types(field, &["decimal"]).negated()];
        Filter::if_known(Filter::and(is_mask.into_iter().chain(has_bits)), test)
    }

    pub fn holds_for(self, value: &Bson, positions: &[u32]) -> bool {
        let each = positions.iter().map(|position| is_set(value, *position));
        match is_set(value, 0) {
            None => false,
            _ if self.is_all => each.flatten().all(|is_set| is_set == self.is_set),
            _ => each.flatten().any(|is_set| is_set == self.is_set),
        }
    }
}

/// Nothing for a value without bits. A number's sign goes on for ever.
pub fn is_set(value: &Bson, position: u32) -> Option<bool> {
    match value {
        Bson::Binary(data) => {
            Some(data.bytes.get(position as usize / 8).is_some_and(|byte| byte >> (position % 8) & 1 == 1))
        }
        number => Some(plain_integer(number)? >> position.min(63) & 1 == 1),
    }
}

fn plain_integer(value: &Bson) -> Option<i64> {
    integer(value).filter(|_| !matches!(value, Bson::Decimal128(_)))
}

/// The bits that an operand names, unless the server would refuse it.
pub fn positions(operand: &Bson) -> Option<Vec<u32>> {
    let set_among = |count: usize| {
        (0..count as u32).filter(|position| is_set(operand, *position) == Some(true)).collect()
    };
    match operand {
        Bson::Array(items) => {
            items.iter().map(|item| u32::try_from(i32::try_from(plain_integer(item)?).ok()?).ok()).collect()
        }
        Bson::Binary(data) => Some(set_among(8 * data.bytes.len())),
        number => (plain_integer(number)? >= 0).then(|| set_among(63)),
    }
}
