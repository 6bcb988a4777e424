//! The positional projection, `"items.$"`: which of the filter's conditions picks the element.

use crate::error::{Code, Result};
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::value::is_short;

/// The condition, as its field and its test, that picks an element on the path `field`.
///
/// The server takes the position from the last condition that meets an array, and tries them in an order of its own.
pub fn picking_condition(filter: &Filter, field: &str, at: &str) -> Result<(String, Test)> {
    let shared = |tested: &str| tested.split('.').zip(field.split('.')).take_while(|(a, b)| a == b).count();
    let conditions = filter.conjuncts().iter().filter_map(|part| match part {
        Filter::Field(tested, test) if shared(tested) > 0 && !path::has_numeric_part(tested) => {
            let test = without_all(test)?;
            Some(((shared(tested), turn(&test)?, tested), test))
        }
        _ => None,
    });
    let ((.., tested), test) = conditions.max_by_key(|(order, _)| *order).ok_or_else(|| {
        let message = "the positional projection needs a condition on that array in the filter, outside any $or or \
                       negation; or use $elemMatch";
        Code::InvalidQuery.at(at, message)
    })?;
    Ok((tested.clone(), test))
}

/// An `$all` of several has no one element.
fn without_all(test: &Test) -> Option<Test> {
    match test {
        Test::All(values) => {
            values.as_array().filter(|all| is_short(all, 1)).map(|_| Test::In(values.clone()))
        }
        Test::AllMatch(tests) => tests.first().filter(|_| tests.len() == 1).cloned(),
        other => Some(other.clone()),
    }
}

/// When the server tries a test, if that is one which notes a position.
fn turn(test: &Test) -> Option<u8> {
    Some(match test {
        Test::ElementWith(_) => 0,
        Test::ElementIs(_) => 1,
        Test::Compare(Comparator::Eq, _) => 2,
        Test::In(_) if test.listed_values().is_some_and(|values| is_short(values, 1)) => 2,
        Test::Compare(Comparator::Lte, _) => 3,
        Test::Compare(Comparator::Lt, _) => 4,
        Test::Compare(Comparator::Gt, _) => 5,
        Test::Compare(Comparator::Gte, _) => 6,
        Test::Other(_) if test.operator() == "$regex" => 7,
        Test::Other(_) if test.operator() == "$mod" => 8,
        Test::Exists(_) if !test.holds_when_missing() => 9,
        Test::In(_) => 10,
        Test::Other(_) => 11,
        _ => return None,
    })
}
