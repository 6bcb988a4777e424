//! What a collection's indexes make cheap. The list may be out of date, so no result may depend on it.

use crate::filter::{Filter, Test};
use crate::value::{Fields, Value, is_short};

/// A probe costs more than a key, so keys are better for more documents than this.
const MOST_UNIQUE_VALUES: usize = 4;

pub struct Indexes(Vec<Index>);

struct Index {
    /// Each field, and whether it ascends.
    fields: Vec<(String, bool)>,
    is_unique: bool,
    is_sparse: bool,
}

impl Indexes {
    /// From what `listIndexes` gives. Only those that can serve any plain query are kept.
    pub fn parse(listed: &[Value]) -> Indexes {
        let index = |one: &Value| {
            let field =
                |(name, direction): &(String, Value)| Some((name.clone(), direction.as_integer()? > 0));
            let fields = one.get("key")?.as_doc()?.iter().map(field).collect::<Option<_>>()?;
            let is_plain =
                !["partialFilterExpression", "collation", "hidden"].iter().any(|name| one.is_true(name));
            is_plain.then(|| Index {
                fields,
                is_unique: one.is_true("unique"),
                is_sparse: one.is_true("sparse"),
            })
        };
        Indexes(listed.iter().filter_map(index).collect())
    }

    /// Whether a unique index says that only a few documents pass.
    pub fn select_few(&self, filter: &Filter) -> bool {
        let count = |(field, _): &(String, bool)| {
            let values =
                filter.required_values(field).filter(|values| is_short(values, MOST_UNIQUE_VALUES))?;
            (!values.contains(&Value::Null)).then_some(values.len())
        };
        let mut counts = self.0.iter().filter(|index| index.is_unique).map(|index| {
            index.fields.iter().try_fold(1, |all: usize, field| Some(all.saturating_mul(count(field)?)))
        });
        counts.any(|count| count.is_some_and(|count| count <= MOST_UNIQUE_VALUES))
    }

    /// The conjuncts that an index finds without reading other documents, and the rest.
    pub fn split(&self, filter: &Filter) -> (Filter, Filter) {
        let most_bounded =
            self.0.iter().map(|index| index.bounded(filter)).max_by_key(Vec::len).unwrap_or_default();
        filter.split(|part| is_on(part, &most_bounded) || self.serve(part))
    }

    /// The same, for an index that also gives the documents in this order, if there is one.
    pub fn split_in_order(&self, filter: &Filter, sort: &Fields) -> Option<(Filter, Filter)> {
        let in_order = self.0.iter().filter(|index| index.gives_order(filter, sort));
        let bounded = in_order.map(|index| index.bounded(filter)).max_by_key(Vec::len)?;
        Some(filter.split(|part| is_on(part, &bounded)))
    }

    fn serve(&self, filter: &Filter) -> bool {
        match filter {
            Filter::Or(parts) => parts.iter().all(|part| self.serve(part)),
            _ => self.0.iter().any(|index| !index.bounded(filter).is_empty()),
        }
    }
}

impl Index {
    /// How many of its first fields the filter gives listed values.
    fn equalities(&self, filter: &Filter) -> usize {
        self.fields.iter().take_while(|(field, _)| filter.required_values(field).is_some()).count()
    }

    /// Those fields, and the next if the filter gives it a range.
    fn bounded(&self, filter: &Filter) -> Vec<&str> {
        let fields = self.fields.iter().map(|(field, _)| field.as_str()).take(self.equalities(filter) + 1);
        fields.take_while(|field| filter.conjuncts().iter().any(|part| is_on(part, &[field]))).collect()
    }

    fn gives_order(&self, filter: &Filter, sort: &Fields) -> bool {
        let follows = |fields: &[(String, bool)], is_forward: bool| {
            fields.len() >= sort.len()
                && sort.iter().zip(fields).all(|((name, direction), (field, ascends))| {
                    name == field && (direction.as_integer() == Some(1)) == (*ascends == is_forward)
                })
        };
        let mut starts = (0..=self.equalities(filter)).map(|start| &self.fields[start..]);
        !self.is_sparse && starts.any(|fields| follows(fields, true) || follows(fields, false))
    }
}

/// Whether it is an equality, a list or a range on one of the fields.
fn is_on(filter: &Filter, fields: &[&str]) -> bool {
    matches!(filter, Filter::Field(field, test) if fields.contains(&field.as_str())
        && (matches!(test, Test::Compare(..)) || test.listed_values().is_some()))
}
