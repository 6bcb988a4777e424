//! Updates that go by array position. A mask can hide the scalar elements of an array. The user then numbers
//! the others differently from the server, and such an update would hit the wrong element, or tell of a
//! hidden one.

use super::paths::{is_array, split, without_positions};
use super::{Operation, Operator, Update, array_filter_name};
use crate::filter::Filter;
use crate::mask::Mask;
use crate::path::{self, is_positional};
use crate::value::Value;
use bson::{Bson, Document};

/// The elements of an array that an update counts over, or may change.
#[derive(Clone, Copy)]
enum Span {
    First(usize),
    Last(usize),
    All,
}

/// One array in which a hidden element would make an update mean something else.
pub struct Positions<'a> {
    /// The path in the update.
    pub field: &'a str,
    pub array: Vec<&'a str>,
    span: Span,
}

impl<'a> Update<'a> {
    /// The arrays that it indexes and that may have hidden elements, apart from those under `$`.
    pub fn positions(&self, mask: &Mask) -> Vec<Positions<'a>> {
        let mut all = Vec::new();
        for operation in self.changes() {
            for field in operation.paths().filter(|field| mask.field(path::root(field)).is_partial()) {
                let parts = split(field);
                let span = |end: usize| match parts.get(end) {
                    None => operation.span(),
                    Some(last) if end + 1 == parts.len() && self.picks_scalars(last) => Some(Span::All),
                    Some(part) if path::has_numeric_part(part) => {
                        Some(part.parse::<usize>().map_or(Span::All, |at| Span::First(at.saturating_add(1))))
                    }
                    Some(_) => None,
                };
                let positions =
                    |end| Some(Positions { field, array: parts[..end].to_vec(), span: span(end)? });
                all.extend((1..=parts.len()).filter_map(positions));
            }
        }
        all.retain(|positions| positions.may_be_hidden(mask));
        all
    }

    /// `$` takes its position from whichever array the filter met last. That is right in that array, and in no other.
    pub fn first_match_positions(&self, mask: &Mask, filter: &'a Filter) -> Vec<Positions<'a>> {
        let mut all = Vec::new();
        for field in self.changes().map(|operation| operation.path) {
            let parts = split(field);
            let Some(end) = parts.iter().position(|part| *part == "$") else { continue };
            // The array of `$` is among them even if the filter does not test it.
            let arrays = prefixes_of(filter).into_iter().chain([parts[..end].to_vec()]);
            all.extend(arrays.map(|array| Positions { field, array, span: Span::All }));
        }
        all.retain(|positions| positions.may_be_hidden(mask));
        all
    }

    /// A scalar has no fields, so an array filter on shown ones takes it as it would an empty object.
    fn picks_scalars(&self, part: &str) -> bool {
        let Some(name) = array_filter_name(part) else { return false };
        let when_missing = |leaf: &Filter| match leaf {
            Filter::Field(_, test) => Some(Filter::Const(test.holds_when_missing())),
            _ => None,
        };
        self.array_filters.get(name).is_none_or(|filter| filter.substitute(&when_missing) != Filter::FALSE)
    }
}

impl Operation<'_> {
    /// In the array at its own path.
    fn span(&self) -> Option<Span> {
        let count = |name| self.operand.get(name).map(Value::as_integer);
        match self.operator {
            Operator::Pop => Some(match self.operand.as_integer() {
                Some(..0) => Span::First(1),
                Some(_) => Span::Last(1),
                None => Span::All,
            }),
            Operator::Push if count("$slice").is_some() => Some(Span::All),
            Operator::Push => match count("$position")? {
                Some(0) => None,
                Some(n @ 1..) => Some(Span::First(n as usize)),
                Some(n) => Some(Span::Last(n.unsigned_abs() as usize)),
                None => Some(Span::All),
            },
            _ => None,
        }
    }
}

/// Each path that the filter tests, and each prefix of one.
fn prefixes_of(filter: &Filter) -> Vec<Vec<&str>> {
    let mut prefixes = Vec::new();
    for leaf in filter.leaves() {
        let Filter::Field(field, _) = leaf else { continue };
        let parts = split(field);
        prefixes.extend((1..=parts.len()).map(|end| parts[..end].to_vec()));
    }
    prefixes
}

impl Positions<'_> {
    fn may_be_hidden(&self, mask: &Mask) -> bool {
        let own = mask.at(without_positions(&self.array));
        own.is_partial() && !own.shows_rest
    }

    pub fn includes_hidden(&self, stored: &Document, mask: &Mask) -> bool {
        let (root, below) = (self.array[0], &self.array[1..]);
        stored.get(root).is_some_and(|own| includes_hidden(own, mask.field(root), below, self.span))
    }

    /// Whether this is the array of a `$`, and the only one that the filter meets.
    pub fn is_matched_alone(&self, stored: &Document, filter: &Filter) -> bool {
        let has_array =
            |prefix: &Vec<&str>| stored.get(prefix[0]).is_some_and(|root| is_array(root, &prefix[1..]));
        self.field.split('.').take_while(|part| *part != "$").eq(self.array.iter().copied())
            && prefixes_of(filter).iter().all(|prefix| *prefix == self.array || !has_array(prefix))
    }
}

fn includes_hidden(stored: &Bson, mask: &Mask, parts: &[&str], span: Span) -> bool {
    let is_hidden = |item: &Bson| !mask.shows_rest && !matches!(item, Bson::Document(_) | Bson::Array(_));
    match (stored, parts) {
        _ if !mask.is_partial() => false,
        (Bson::Array(items), []) => match span {
            Span::First(count) => items.iter().take(count).any(is_hidden),
            Span::Last(count) => items.iter().rev().take(count).any(is_hidden),
            Span::All => items.iter().any(is_hidden),
        },
        (Bson::Document(fields), [name, rest @ ..]) => {
            fields.get(name).is_some_and(|own| includes_hidden(own, mask.field(name), rest, span))
        }
        (Bson::Array(items), [part, rest @ ..]) => match path::position(part) {
            Some(position) => items.get(position).is_some_and(|item| includes_hidden(item, mask, rest, span)),
            None => {
                let rest = if is_positional(part) { rest } else { parts };
                items.iter().any(|item| includes_hidden(item, mask, rest, span))
            }
        },
        _ => false,
    }
}
