//! The one filter tree. Role filters and callers' filters are parsed into it, folded as they are bound,
//! and then emitted as a query, emitted as an expression, or evaluated.

mod as_expression;
mod as_query;
pub mod bind;
pub mod bits;
mod collation;
pub mod comparison;
pub mod evaluate;
pub mod fields;
pub mod keys;
pub mod literal;
pub mod parse;
pub mod payload;
mod role_expression;
pub mod symbols;
#[cfg(test)]
mod tests;
pub mod walk;

use crate::expression::reads::Reads;
use crate::path;
use crate::value::{Fields, Kind, Value};
use bson::Document;
use fields::FieldComparison;
use std::cmp::Ordering;
use std::collections::BTreeSet;

/// A relation as bound for one request. See [`crate::access::Access::relation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RelationId(pub usize);

#[derive(Clone, Debug, PartialEq)]
pub enum Filter {
    Const(bool),
    And(Vec<Filter>),
    Or(Vec<Filter>),
    Not(Box<Filter>),
    Field(String, Test),
    /// A `$$` comparison, until the payload is bound. It indexes the policy's comparisons.
    Comparison(usize),
    /// A `$$` comparison that reads the document, or one of a role's `$expr`.
    Fields(Box<FieldComparison>),
    /// A condition, and a test that is unknown for the documents that fail it. Binding decides what those get.
    IfKnown(Box<[Filter; 2]>),
    /// The document has a target under this relation.
    Related(RelationId),
    /// A caller's `$expr`, `$text` or the like, which only the server can evaluate.
    Opaque(Box<Opaque>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Opaque {
    pub operator: String,
    pub operand: Value,
    pub reads: Reads,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Compare(Comparator, Value),
    Ne(Value),
    In(Value),
    Nin(Value),
    All(Value),
    /// `$all` over `$elemMatch` tests.
    AllMatch(Vec<Test>),
    Size(Value),
    /// In a role. The operand is a mask, or a list of positions.
    Bits(bits::Bits, Value),
    Exists(Value),
    /// `$elemMatch` with conditions on an element's fields.
    ElementWith(Box<Filter>),
    /// `$elemMatch` with tests of the element itself.
    ElementIs(Vec<Test>),
    Not(Vec<Test>),
    /// A caller's `$regex`, `$type`, `$near` or the like, with its modifiers. None matches a missing field.
    Other(Fields),
    /// A role's `$regex`, `$type` or `$mod`.
    Literal(Box<literal::LiteralTest>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparator {
    Eq,
    Gt,
    Gte,
    Lt,
    Lte,
}

impl Comparator {
    pub fn named(operator: &str) -> Option<Comparator> {
        use Comparator::*;
        [Eq, Gt, Gte, Lt, Lte].into_iter().find(|comparator| comparator.operator() == operator)
    }

    pub fn operator(self) -> &'static str {
        match self {
            Comparator::Eq => "$eq",
            Comparator::Gt => "$gt",
            Comparator::Gte => "$gte",
            Comparator::Lt => "$lt",
            Comparator::Lte => "$lte",
        }
    }

    /// For the same operands the other way round.
    pub fn mirrored(self) -> Comparator {
        use Comparator::*;
        match self {
            Eq => Eq,
            Gt => Lt,
            Gte => Lte,
            Lt => Gt,
            Lte => Gte,
        }
    }

    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Comparator::Eq => order.is_eq(),
            Comparator::Gt => order.is_gt(),
            Comparator::Gte => order.is_ge(),
            Comparator::Lt => order.is_lt(),
            Comparator::Lte => order.is_le(),
        }
    }
}

impl Filter {
    pub const TRUE: Filter = Filter::Const(true);
    pub const FALSE: Filter = Filter::Const(false);

    pub fn and(parts: impl IntoIterator<Item = Filter>) -> Filter {
        Filter::join(parts, true)
    }

    pub fn or(parts: impl IntoIterator<Item = Filter>) -> Filter {
        Filter::join(parts, false)
    }

    fn join(parts: impl IntoIterator<Item = Filter>, is_and: bool) -> Filter {
        let mut kept = Vec::new();
        for part in parts {
            match part {
                Filter::Const(value) if value == is_and => {}
                Filter::Const(value) => return Filter::Const(value),
                Filter::And(inner) if is_and => kept.extend(inner),
                Filter::Or(inner) if !is_and => kept.extend(inner),
                other => kept.push(other),
            }
        }
        kept.dedup();
        match kept.len() {
            0 | 1 => kept.pop().unwrap_or(Filter::Const(is_and)),
            _ if is_and => Filter::And(kept),
            _ => Filter::Or(kept),
        }
    }

    pub fn if_known(known: Filter, test: Filter) -> Filter {
        if known == Filter::TRUE { test } else { Filter::IfKnown(Box::new([known, test])) }
    }

    /// Whether a document can leave it unknown, whatever the payload.
    pub fn may_be_unknown(&self) -> bool {
        match self {
            Filter::And(parts) | Filter::Or(parts) => parts.iter().any(Filter::may_be_unknown),
            Filter::Not(inner) => inner.may_be_unknown(),
            Filter::Field(field, test) => field.contains(path::ANY) || test.may_be_unknown(),
            other => matches!(other, Filter::IfKnown(_)),
        }
    }

    pub fn negated(self) -> Filter {
        match self {
            Filter::Const(value) => Filter::Const(!value),
            Filter::Not(inner) => *inner,
            other => Filter::Not(Box::new(other)),
        }
    }

    pub fn field(path: &str, test: Test) -> Filter {
        match &test {
            Test::In(Value::Array(items)) | Test::All(Value::Array(items)) if items.is_empty() => {
                Filter::FALSE
            }
            Test::Nin(Value::Array(items)) if items.is_empty() => Filter::TRUE,
            _ => Filter::Field(path.to_owned(), test),
        }
    }

    /// `field` passes every test.
    pub fn all_on(field: &str, tests: &[Test]) -> Filter {
        Filter::and(tests.iter().map(|test| Filter::field(field, test.clone())))
    }

    /// The parts that must all hold.
    pub fn conjuncts(&self) -> &[Filter] {
        match self {
            Filter::Const(true) => &[],
            Filter::And(parts) => parts,
            other => std::slice::from_ref(other),
        }
    }

    /// The conjuncts that pass `test`, and the others.
    pub fn split(&self, test: impl Fn(&Filter) -> bool) -> (Filter, Filter) {
        let (passing, others): (Vec<_>, Vec<_>) = self.conjuncts().iter().cloned().partition(test);
        (Filter::and(passing), Filter::and(others))
    }

    /// What the document alone must pass, and what remains for its relations.
    pub fn split_local(&self) -> (Filter, Filter) {
        let (local, related) = self.split(Filter::is_local);
        (Filter::and([local, related.loosened(&|leaf| matches!(leaf, Filter::Related(_)))]), related)
    }

    /// The filter as it would be if each of the leaves that `is_open` turned out in its favour.
    pub fn loosened(&self, is_open: &impl Fn(&Filter) -> bool) -> Filter {
        self.map_leaves(false, &|leaf, negated| is_open(leaf).then_some(Filter::Const(!negated)))
    }

    /// What it implies by the leaves that `is_kept`, where they are not negated.
    pub fn implied(&self, is_kept: &impl Fn(&Filter) -> bool) -> Filter {
        self.map_leaves(false, &|leaf, negated| {
            let is_dropped = !matches!(leaf, Filter::Const(_)) && (negated || !is_kept(leaf));
            is_dropped.then_some(Filter::Const(!negated))
        })
    }

    /// Everything below the logical operators.
    pub fn leaves(&self) -> Vec<&Filter> {
        match self {
            Filter::Const(_) => Vec::new(),
            Filter::And(parts) | Filter::Or(parts) => parts.iter().flat_map(Filter::leaves).collect(),
            Filter::IfKnown(parts) => parts.iter().flat_map(Filter::leaves).collect(),
            Filter::Not(inner) => inner.leaves(),
            leaf => vec![leaf],
        }
    }

    /// Replaces the leaves for which `replace` has an answer, and folds what that decides.
    pub fn substitute(&self, replace: &impl Fn(&Filter) -> Option<Filter>) -> Filter {
        self.map_leaves(false, &|leaf, _| replace(leaf))
    }

    /// `replace` is also told whether the leaf stands negated.
    fn map_leaves(&self, negated: bool, replace: &impl Fn(&Filter, bool) -> Option<Filter>) -> Filter {
        match self {
            Filter::And(parts) => Filter::and(parts.iter().map(|part| part.map_leaves(negated, replace))),
            Filter::Or(parts) => Filter::or(parts.iter().map(|part| part.map_leaves(negated, replace))),
            Filter::Not(inner) => inner.map_leaves(!negated, replace).negated(),
            Filter::IfKnown(parts) => {
                let [known, test] = parts.each_ref().map(|part| part.map_leaves(negated, replace));
                Filter::if_known(known, test)
            }
            leaf => replace(leaf, negated).unwrap_or_else(|| leaf.clone()),
        }
    }

    /// The same tests, on a document that is the field `parent` of another.
    pub fn under(&self, parent: &str) -> Filter {
        let moved = |field: &str| format!("{parent}.{field}");
        self.substitute(&|leaf| match leaf {
            Filter::Field(field, test) => Some(Filter::Field(moved(field), test.clone())),
            _ => Some(leaf.with_operands(&|value| match value {
                Value::Field(field) => Some(Value::Field(moved(field))),
                _ => None,
            })),
        })
    }

    /// Replaces each part of its comparisons' operands for which `replace` has an answer.
    pub fn with_operands(&self, replace: &impl Fn(&Value) -> Option<Value>) -> Filter {
        self.substitute(&|leaf| {
            let Filter::Fields(comparison) = leaf else { return None };
            let [left, right] = comparison.operands().map(|operand| operand.replace(replace));
            Some(Filter::Fields(Box::new(FieldComparison { left, right, ..**comparison })))
        })
    }

    /// With the values of this document in place of `$$OLD` or `$$DOC`.
    pub fn with_outer(&self, outer: &Document) -> Filter {
        let stored = |value| Value::Stored(Box::new(value));
        self.with_operands(&|operand| match operand {
            Value::Outer(field) => Some(fields::value_at(outer, field).map_or(Value::Undefined, stored)),
            _ => None,
        })
    }

    /// The paths that it reads of `$$OLD` or `$$DOC`.
    pub fn outer_paths(&self) -> BTreeSet<&str> {
        let operands = self.leaves().into_iter().filter_map(|leaf| match leaf {
            Filter::Fields(comparison) => Some(comparison.operands()),
            _ => None,
        });
        let scalars = operands.flatten().flat_map(Value::scalars);
        scalars
            .filter_map(|value| if let Value::Outer(field) = value { Some(&**field) } else { None })
            .collect()
    }

    /// Replaces the relations for which `replace` has an answer.
    pub fn with_relations(&self, replace: impl Fn(RelationId) -> Option<Filter>) -> Filter {
        self.substitute(&|leaf| if let Filter::Related(id) = leaf { replace(*id) } else { None })
    }

    /// For documents for which `relation` is known to hold.
    pub fn given(&self, relation: Option<RelationId>) -> Filter {
        self.with_relations(|id| (Some(id) == relation).then_some(Filter::TRUE))
    }

    pub fn relations(&self) -> BTreeSet<RelationId> {
        let related = |leaf: &Filter| if let Filter::Related(id) = leaf { Some(*id) } else { None };
        self.leaves().into_iter().filter_map(related).collect()
    }

    /// Whether the relation stands negated in it.
    pub fn negates(&self, id: RelationId) -> bool {
        let is_negated = std::cell::Cell::new(false);
        self.map_leaves(false, &|leaf, negated| {
            is_negated.set(is_negated.get() || (negated && *leaf == Filter::Related(id)));
            None
        });
        is_negated.get()
    }

    /// Whether the document alone decides it.
    pub fn is_local(&self) -> bool {
        self.relations().is_empty()
    }

    pub fn opaques(&self) -> impl Iterator<Item = &Opaque> {
        self.leaves()
            .into_iter()
            .filter_map(|leaf| if let Filter::Opaque(o) = leaf { Some(&**o) } else { None })
    }

    pub fn uses(&self, operator: &str) -> bool {
        self.opaques().any(|opaque| opaque.operator == operator)
    }

    /// Whether its result can differ between a missing field and a null one.
    pub fn tells_missing_from_null(&self) -> bool {
        let is_alike = |leaf: &Filter| match leaf {
            Filter::Field(_, test) => {
                test.listed_values().is_some() || matches!(test, Test::Ne(_) | Test::Nin(_))
            }
            other => matches!(other, Filter::Related(_)),
        };
        !self.leaves().into_iter().all(is_alike)
    }

    /// The root fields that it names.
    pub fn roots(&self) -> BTreeSet<&str> {
        let mut roots = BTreeSet::new();
        for leaf in self.leaves() {
            match leaf {
                Filter::Field(field, _) => roots.extend([path::root(field)]),
                Filter::Fields(comparison) => roots.extend(comparison.fields().map(path::root)),
                Filter::Opaque(opaque) => roots.extend(opaque.reads.roots()),
                _ => {}
            }
        }
        roots
    }

    /// The values that a conjunct requires `field` to have one of: the shortest such list.
    pub fn required_values(&self, field: &str) -> Option<&[Value]> {
        let lists = self.conjuncts().iter().filter_map(|part| match part {
            Filter::Field(path, test) if path == field => test.listed_values(),
            _ => None,
        });
        lists.min_by_key(|values| (values.iter().any(Value::is_run), values.len()))
    }
}

impl Test {
    /// The tests directly under its `$all`, `$elemMatch` or `$not`.
    pub fn inner_tests(&self) -> &[Test] {
        match self {
            Test::AllMatch(tests) | Test::ElementIs(tests) | Test::Not(tests) => tests,
            _ => &[],
        }
    }

    fn may_be_unknown(&self) -> bool {
        matches!(self, Test::ElementWith(filter) if filter.may_be_unknown())
            || self.inner_tests().iter().any(Test::may_be_unknown)
    }

    /// The values of an equality or `$in` test that holds no pattern.
    pub fn listed_values(&self) -> Option<&[Value]> {
        let values = match self {
            Test::Compare(Comparator::Eq, value) => std::slice::from_ref(value),
            Test::In(values) => values.as_array()?,
            _ => return None,
        };
        let is_pattern = |value: &Value| value.is_kind(Kind::Regex) || matches!(value, Value::Pattern(_));
        (!values.iter().any(is_pattern)).then_some(values)
    }

    /// What a caller's test makes of a path that leads into an array without objects.
    pub fn holds_without_values(&self) -> bool {
        match self {
            Test::Ne(_) | Test::Nin(_) => true,
            Test::Exists(_) => self.holds_when_missing(),
            Test::Not(tests) => !tests.iter().all(Test::holds_without_values),
            _ => false,
        }
    }

    /// What a caller's test makes of a document that lacks the field.
    pub fn holds_when_missing(&self) -> bool {
        let lists_null = |list: &Value| list.as_array().is_some_and(|items| items.contains(&Value::Null));
        match self {
            Test::Compare(comparator, Value::Null) => !matches!(comparator, Comparator::Gt | Comparator::Lt),
            Test::Compare(Comparator::Gt | Comparator::Gte, bound) => bound.is_kind(Kind::MinKey),
            Test::Compare(Comparator::Lt | Comparator::Lte, bound) => bound.is_kind(Kind::MaxKey),
            Test::Ne(value) => *value != Value::Null,
            Test::In(list) => lists_null(list),
            Test::Nin(list) => !lists_null(list),
            Test::All(list) => {
                lists_null(list) && list.as_array().into_iter().flatten().all(|v| *v == Value::Null)
            }
            Test::Exists(wanted) => *wanted == Value::Bool(false),
            Test::Not(tests) => !tests.iter().all(Test::holds_when_missing),
            Test::Compare(Comparator::Eq, _)
            | Test::AllMatch(_)
            | Test::Size(_)
            | Test::Bits(..)
            | Test::ElementWith(_)
            | Test::ElementIs(_)
            | Test::Other(_)
            | Test::Literal(_) => false,
        }
    }
}
