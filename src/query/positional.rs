//! The positional projection, `"items.$"`: which of the filter's conditions picks the element.

use crate::error::{Code, Result};
use crate::filter::{Filter, Test};
use crate::path;
use crate::value::list;

/// The condition, as its field and its test, that picks an element on the path `field`.
///
/// The server takes the position from the last condition that meets an array.
pub fn picking_condition(filter: &Filter, field: &str, at: &str) -> Result<(String, Test)> {
    let shared = |tested: &str| tested.split('.').zip(field.split('.')).take_while(|(a, b)| a == b).count();
    let conditions = filter.conjuncts().iter().filter_map(|part| match part {
        Filter::Field(tested, test) if shared(tested) > 0 && !path::has_numeric_part(tested) => {
            let test = without_all(test)?;
            notes_position(&test).then_some((tested, test))
        }
        _ => None,
    });
    let (tested, test) = conditions.max_by_key(|(tested, _)| shared(tested)).ok_or_else(|| {
        let message = "the positional projection needs a condition on that array in the filter, outside any $or or \
                       negation; or use $elemMatch";
        Code::InvalidQuery.at(at, message)
    })?;
    Ok((tested.clone(), test))
}

/// An `$all` is one condition for each of its parts.
fn without_all(test: &Test) -> Option<Test> {
    match test {
        Test::All(values) => {
            values.as_array()?.last().filter(|last| !last.is_run()).map(|last| Test::In(list![last]))
        }
        Test::AllMatch(tests) => tests.last().cloned(),
        other => Some(other.clone()),
    }
}

fn notes_position(test: &Test) -> bool {
    match test {
        Test::Exists(_) => !test.holds_when_missing(),
        Test::Ne(_) | Test::Nin(_) | Test::Not(_) | Test::Size(_) => false,
        _ => true,
    }
}
