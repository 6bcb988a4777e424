//! The payload values that a collection's roles read, and where a stored user has them.

use super::keys::can_be_key;
use super::users::{Part, has_type, is_array, is_null, passes};
use crate::config::{Policy, Role};
use crate::error::{Code, Result, child};
use crate::expression::if_else;
use crate::filter::walk::{self, Expected};
use crate::filter::{Filter, Test};
use crate::path;
use crate::value::{EMPTY, Value, doc, list};
use std::collections::{BTreeMap, BTreeSet};

/// Each with every kind of value that some test expects of it.
pub struct Placeholders(BTreeSet<(usize, Expected)>);

impl Placeholders {
    /// At any hop. Those of stamps and of `after` decide nothing here.
    pub fn of(policy: &Policy, roles: &[Role]) -> Placeholders {
        let mut found = BTreeSet::new();
        let (mut open, mut seen): (Vec<&Role>, BTreeSet<&str>) = (roles.iter().collect(), BTreeSet::new());
        while let Some(role) = open.pop() {
            if !seen.insert(&role.at) {
                continue;
            }
            for (operand, expected) in role.conditions().flat_map(|filter| operands(policy, filter)) {
                let is_whole = matches!(operand, Value::Placeholder(_));
                let expected = if is_whole { expected } else { Expected::Anything };
                found.extend(operand.placeholders().map(|index| (index, expected)));
            }
            found.extend(role.keys.iter().map(|index| (*index, Expected::Key)));
            open.extend(role.relations.iter().flat_map(|relation| policy.deciding_roles(relation)));
        }
        Placeholders(found)
    }

    pub fn indexes(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|(index, _)| *index)
    }

    /// `given` is the caller's option. It may name others too, so that one serves every collection.
    pub fn paths(&self, policy: &Policy, given: &Value) -> Result<BTreeMap<usize, String>> {
        const AT: &str = "options.payload";
        let given = if *given == Value::Undefined { &EMPTY } else { given };
        given.as_doc().ok_or_else(|| {
            given.mismatch(Code::InvalidQuery, AT, "an object, as in { \"user.id\": \"_id\" }")
        })?;
        let path_of = |index: usize| {
            let name = &policy.symbols.placeholders[index];
            let invalid = |problem: &str| Code::InvalidQuery.at(&child(AT, name), problem);
            let unmapped =
                format!("the option payload lacks \"{name}\", which must name the user's field for %%{name}");
            let field = given.get(name).ok_or_else(|| Code::MissingPayloadValue.at(name, unmapped))?;
            match field.as_str().ok_or_else(|| invalid("expected the path of a user's field"))? {
                field if path::has_numeric_part(field) && !field.is_empty() => {
                    Err(invalid("a path cannot hold a position"))
                }
                field if field.contains('\0') => Err(invalid("a field path cannot hold NUL")),
                field => {
                    path::fault(field).map_or(Ok((index, field.to_owned())), |fault| Err(invalid(fault)))
                }
            }
        };
        self.indexes().map(path_of).collect()
    }

    /// Holds for the users whose payload a guard would take. With any other, every call fails, whatever its roles.
    pub fn are_usable(&self, paths: &BTreeMap<usize, String>) -> Filter {
        let is_unexpected = |(index, expected): &(usize, Expected)| {
            let (path, value) = (&paths[index], Value::from(format!("${}", paths[index])));
            let has_type_of = |types: Value| doc! { "$in" => list![doc! { "$type" => &value }, types] };
            let is_count = doc! { "$and" => list![
                doc! { "$eq" => list![&value, doc! { "$trunc" => &value }] },
                doc! { "$gte" => list![&value, 0] },
                doc! { "$lte" => list![&value, i32::MAX] },
            ] };
            let fits = match expected {
                Expected::Anything => Filter::TRUE,
                Expected::List => is_array(path),
                Expected::Count => {
                    passes(if_else(has_type_of(list!["int", "long", "double"]), is_count, false))
                }
                Expected::Key => can_be_key(path),
                Expected::Boolean => passes(has_type_of(list!["bool"])),
            };
            Filter::or([fits, is_null(path, Part::Whole)]).negated()
        };
        let is_syntax = |path: &String| {
            let is_reference = Filter::field(&format!("{path}.$ref"), Test::Exists(true.into()));
            // The first test spares most users the others.
            let is_code = has_type(path, list!["regex", "javascript"]);
            Filter::and([
                has_type(path, list!["regex", "javascript", "object"]),
                Filter::or([is_code, is_reference]),
            ])
        };
        // An `_id` is no pattern, and an index on it can then answer alone.
        let others: BTreeSet<&String> = paths.values().filter(|path| *path != "_id").collect();
        // As a `$nor`, it does not tempt the server to find the users by these fields.
        Filter::or(self.0.iter().map(is_unexpected).chain(others.into_iter().map(is_syntax))).negated()
    }
}

fn operands<'f>(policy: &'f Policy, filter: &'f Filter) -> Vec<(&'f Value, Expected)> {
    let mut operands = Vec::new();
    filter.walk(&mut |part, _| match part {
        walk::Part::Path(_) => {}
        walk::Part::Operand(operand, expected) => operands.push((operand, expected)),
        walk::Part::Comparison(index) => {
            let comparison = &policy.symbols.comparisons[index];
            let of_right = if comparison.is_membership() { Expected::List } else { Expected::Anything };
            operands.extend([(&comparison.left, Expected::Anything), (&comparison.right, of_right)]);
        }
    });
    operands
}
