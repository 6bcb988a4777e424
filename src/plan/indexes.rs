//! What a collection's indexes make cheap. The list may be out of date, so no result may depend on it.

use crate::filter::{Filter, Test};
use crate::value::{Fields, Value, is_short};

/// For more documents than this, fetching by keys costs less than probing each.
const MOST_UNIQUE_VALUES: usize = 4;

/// What `listIndexes` gave during this very call. Unlike [`Indexes`], a decision on access can rest on it.
#[derive(Clone, Copy)]
pub enum Listing<'a> {
    NotAsked,
    Unavailable,
    Fresh(&'a [Value]),
}

impl<'a> Listing<'a> {
    pub fn new(indexes: &'a Value, is_fresh: bool) -> Self {
        match indexes.as_array() {
            _ if !is_fresh => Listing::NotAsked,
            Some(listed) => Listing::Fresh(listed),
            None => Listing::Unavailable,
        }
    }
}

pub struct Indexes(Vec<Index>);

struct Index {
    /// Each field, and whether it ascends. A hashed one does neither.
    fields: Vec<(String, Option<bool>)>,
    is_unique: bool,
    is_sparse: bool,
    /// The fields that a partial index has conditions on.
    partial_on: Vec<String>,
}

impl Indexes {
    /// From what `listIndexes` gives. Text, geospatial, collated and hidden indexes are left out.
    pub fn parse(listed: &[Value]) -> Indexes {
        let field = |(name, kind): &(String, Value)| match kind.as_integer() {
            Some(direction) => Some((name.clone(), Some(direction > 0))),
            None => (kind.as_str() == Some("hashed")).then(|| (name.clone(), None)),
        };
        let index = |one: &Value| {
            let conditions = one.get("partialFilterExpression").and_then(Value::as_doc).into_iter().flatten();
            let index = Index {
                fields: one.get("key")?.as_doc()?.iter().map(field).collect::<Option<_>>()?,
                is_unique: one.is_true("unique"),
                is_sparse: one.is_true("sparse"),
                partial_on: conditions.map(|(name, _)| name.clone()).collect(),
            };
            (!one.is_true("collation") && !one.is_true("hidden")).then_some(index)
        };
        Indexes(listed.iter().filter_map(index).collect())
    }

    /// Whether a unique index says that only a few documents pass.
    pub fn select_few(&self, filter: &Filter) -> bool {
        let count = |(field, _): &(String, _)| {
            let values =
                filter.required_values(field).filter(|values| is_short(values, MOST_UNIQUE_VALUES))?;
            (!values.contains(&Value::Null)).then_some(values.len())
        };
        let product = |index: &Index| {
            index.fields.iter().try_fold(1, |all: usize, field| Some(all.saturating_mul(count(field)?)))
        };
        let unique = self.0.iter().filter(|index| index.is_unique && index.partial_on.is_empty());
        unique.filter_map(product).any(|count| count <= MOST_UNIQUE_VALUES)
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

/// Without a list of indexes: the conjuncts that are taken to have one, and the rest. A search by pattern seldom has.
pub fn split_by_guess(filter: &Filter) -> (Filter, Filter) {
    filter.split(|part| is_narrowed(part, &|_, test| has_bounds(test) && !matches!(test, Test::Other(_))))
}

impl Index {
    /// How many of its first fields the filter gives listed values.
    fn equalities(&self, filter: &Filter) -> usize {
        self.fields.iter().take_while(|(field, _)| filter.required_values(field).is_some()).count()
    }

    /// Those fields, and the next if the filter gives it a range; then those of a partial index's condition.
    fn bounded(&self, filter: &Filter) -> Vec<Bound<'_>> {
        let equalities = self.equalities(filter);
        let has_ranges = self.fields.get(equalities).is_some_and(|(_, ascends)| ascends.is_some());
        let fields = self.fields.iter().take(equalities + usize::from(has_ranges));
        let bounds = fields.map(|(field, _)| Bound::Key(field));
        let found: Vec<_> = bounds.take_while(|bound| is_on(filter, &[*bound])).collect();
        // A filter that tests each field of a partial index's condition is taken to meet it.
        let is_tested = |field: &String| {
            filter.conjuncts().iter().any(|part| matches!(part, Filter::Field(tested, _) if tested == field))
        };
        if found.is_empty() || !self.partial_on.iter().all(is_tested) {
            return Vec::new();
        }
        found.into_iter().chain(self.partial_on.iter().map(|field| Bound::Condition(field))).collect()
    }

    fn gives_order(&self, filter: &Filter, sort: &Fields) -> bool {
        let follows = |fields: &[(String, Option<bool>)], is_forward: bool| {
            fields.len() >= sort.len()
                && sort.iter().zip(fields).all(|((name, direction), (field, ascends))| {
                    name == field && *ascends == Some((direction.as_integer() == Some(1)) == is_forward)
                })
        };
        let mut starts = (0..=self.equalities(filter)).map(|start| &self.fields[start..]);
        let is_whole = !self.is_sparse && (self.partial_on.is_empty() || !self.bounded(filter).is_empty());
        is_whole && starts.any(|fields| follows(fields, true) || follows(fields, false))
    }
}

/// A field whose tests an index answers.
#[derive(Clone, Copy)]
enum Bound<'a> {
    /// Of its key: equalities, lists, ranges and patterns. Under a wildcard key, any field that it covers.
    Key(&'a str),
    /// Of a partial index's condition: any test.
    Condition(&'a str),
}

/// Whether all that the filter selects is within bounds on one of the fields.
fn is_on(filter: &Filter, bounds: &[Bound]) -> bool {
    is_narrowed(filter, &|field, test| {
        bounds.iter().any(|bound| match *bound {
            Bound::Key(key) => {
                let is_covered =
                    key.strip_suffix("$**").map_or(key == field, |start| field.starts_with(start));
                is_covered && has_bounds(test)
            }
            Bound::Condition(tested) => tested == field,
        })
    })
}

/// Whether all that the filter selects passes some test that `narrows`. A page by keyset has one in each branch of an `$or`.
fn is_narrowed(filter: &Filter, narrows: &impl Fn(&str, &Test) -> bool) -> bool {
    match filter {
        Filter::And(parts) => parts.iter().any(|part| is_narrowed(part, narrows)),
        Filter::Or(parts) => parts.iter().all(|part| is_narrowed(part, narrows)),
        Filter::Field(field, test) => narrows(field, test),
        _ => false,
    }
}

fn has_bounds(test: &Test) -> bool {
    match test {
        Test::Compare(..) | Test::All(_) => true,
        // Even a pattern without a prefix reads only the index.
        Test::Other(operators) => operators.iter().any(|(name, _)| name == "$regex"),
        _ => test.listed_values().is_some(),
    }
}
