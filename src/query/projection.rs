//! A find projection as stages. `$project` lacks find's `$slice` and `$elemMatch`.

use super::arguments::{INVALID, field_path};
use crate::access::sharding::Sharding;
use crate::budget::{Budget, Weigh};
use crate::error::{Result, child};
use crate::expression::reads::Reads;
use crate::expression::{bind, filtered, if_else, is_array, is_object, mapped_as};
use crate::filter::parse::caller_element_test;
use crate::filter::{Filter, Test};
use crate::path;
use crate::plan::emit::elements::{first_match, only_matching};
use crate::value::{Fields, Value, doc, list};

enum Entry {
    Include,
    Exclude,
    Computed(Value),
    Metadata(Value),
    Slice(Vec<Value>),
    FirstMatch(Test),
    Positional,
}

pub struct Projection {
    /// By dotted path.
    entries: Vec<(String, Entry)>,
    /// Only the named fields are kept.
    includes: bool,
    pub reads: Reads,
    /// For `"items.$"`: that path, and the condition that picks the element.
    positional: Option<(String, Filter)>,
}

impl Projection {
    pub fn parse(projection: &Value, filter: &Filter, budget: &Budget) -> Result<Projection> {
        projection.require_usable(INVALID, "projection")?;
        let mut entries = Vec::new();
        flatten(projection, "", &mut entries, budget)?;
        let mut reads = Reads::default();
        for (field, entry) in &entries {
            reads.paths.insert(path::root(field).to_owned());
            if let Entry::Computed(expression) | Entry::Metadata(expression) = entry {
                reads.scan(expression, &child("projection", field))?;
            }
        }
        let positional = positional(&entries, filter)?;
        reads.can_fail |= positional.is_some();
        Ok(Projection { includes: is_inclusion(&entries)?, entries, reads, positional })
    }

    pub fn is_positional(&self) -> bool {
        self.positional.is_some()
    }

    pub fn reads_metadata(&self) -> bool {
        self.entries.iter().any(|(_, entry)| matches!(entry, Entry::Metadata(_)))
    }

    /// Whether it only keeps or drops fields, and so cannot fail.
    pub fn is_plain(&self) -> bool {
        self.entries.iter().all(|(_, entry)| matches!(entry, Entry::Include | Entry::Exclude))
    }

    /// For a plain projection: whether it keeps the fields that it names or drops them, and their paths.
    pub fn as_paths(&self) -> (bool, Vec<&str>) {
        let named = self.entries.iter().filter(|(_, entry)| matches!(entry, Entry::Include) == self.includes);
        let keeps_id = self.includes && self.entries.iter().all(|(field, _)| path::root(field) != "_id");
        (self.includes, named.map(|(field, _)| field.as_str()).chain(keeps_id.then_some("_id")).collect())
    }

    /// For a pipeline that runs on `collection`.
    pub fn stages(&self, collection: &str, sharding: Sharding) -> Vec<Value> {
        let collection = Some(collection).filter(|name| !sharding.may_be_sharded(name));
        let includes = self.includes;
        let projected = |(field, entry): &(String, Entry)| {
            let value = match entry {
                Entry::Exclude => 0.into(),
                Entry::Computed(expression) | Entry::Metadata(expression) if includes => expression.clone(),
                _ if includes => 1.into(),
                _ => return None,
            };
            Some((field.clone(), value))
        };
        let projected: Fields = self.entries.iter().filter_map(projected).collect();
        let picking =
            self.positional.iter().flat_map(|(field, by)| only_matching(collection, field, by.clone()));
        let projecting = (!projected.is_empty()).then(|| doc! { "$project" => Value::Doc(projected) });
        let mut stages: Vec<Value> = picking.chain(projecting).collect();
        for (field, entry) in &self.entries {
            match entry {
                Entry::Metadata(expression) if !includes => {
                    stages.push(doc! { "$set" => doc! { field => expression } })
                }
                Entry::Slice(bounds) => {
                    let parts: Vec<&str> = field.split('.').collect();
                    let value = sliced(&format!("${}", parts[0]), &parts[1..], bounds);
                    stages.push(doc! { "$set" => doc! { parts[0] => value } });
                }
                Entry::FirstMatch(test) => {
                    stages.extend(first_match(collection, field, test.clone(), includes))
                }
                _ => {}
            }
        }
        stages
    }
}

fn flatten(
    projection: &Value,
    parent: &str,
    entries: &mut Vec<(String, Entry)>,
    budget: &Budget,
) -> Result<()> {
    /// About what the stages of a `$slice` or an `$elemMatch` weigh, for each part of its path.
    const STAGES_WEIGHT: usize = 250;
    let stages_weight = |field: &str| field.split('.').map(|part| STAGES_WEIGHT + 10 * part.weight()).sum();
    let fields =
        projection.as_doc().ok_or_else(|| projection.mismatch(INVALID, "projection", "an object"))?;
    for (key, value) in fields {
        let field = path::join(parent, key);
        budget.spend(field.weight())?;
        let at = child("projection", &field);
        if let Some(array) = field.strip_suffix(".$") {
            if !matches!(entry(array, value, &at)?, Entry::Include) {
                return Err(INVALID.at(&at, "a positional projection can only include: expected 1"));
            }
            budget.spend(stages_weight(array))?;
            entries.push((field_path(array, &at)?.to_owned(), Entry::Positional));
            continue;
        }
        field_path(&field, &at)?;
        if value.fields().first().is_some_and(|(key, _)| !key.starts_with('$')) {
            flatten(value, &field, entries, budget)?;
            continue;
        }
        let entry = entry(&field, value, &at)?;
        if matches!(entry, Entry::Slice(_) | Entry::FirstMatch(_)) {
            budget.spend(stages_weight(&field))?;
        }
        entries.push((field, entry));
    }
    Ok(())
}

fn entry(field: &str, value: &Value, at: &str) -> Result<Entry> {
    const MOST: i64 = i32::MAX as i64;
    if let Some(condition) = value.get("$elemMatch") {
        if field.contains('.') {
            return Err(INVALID.at(at, "$elemMatch can only project a root field"));
        }
        return caller_element_test(condition, at).map(Entry::FirstMatch);
    }
    let bounds = value.get("$slice").map(|bounds| bounds.as_array().unwrap_or(std::slice::from_ref(bounds)));
    let bounds = bounds.and_then(|bounds| bounds.iter().map(Value::as_integer).collect::<Option<Vec<_>>>());
    if let Some(bounds) = bounds {
        // `find` takes any whole number, and the expression only 32 bits.
        let clamped = |bound: &i64| Value::Number(*bound.clamp(&-MOST, &MOST) as f64);
        return match bounds[..] {
            [_] | [_, 1..=i64::MAX] => Ok(Entry::Slice(bounds.iter().map(clamped).collect())),
            _ => Err(INVALID.at(at, "$slice takes a number, or [skip, limit] with a limit above 0")),
        };
    }
    Ok(match value {
        Value::Bool(false) | Value::Number(0.0) => Entry::Exclude,
        Value::Bool(true) | Value::Number(_) => Entry::Include,
        _ if value.slot().is_some() => {
            return Err(INVALID.at(at, "expected 0, 1 or an expression; put a constant in $literal"));
        }
        _ if value.get("$meta").is_some() => Entry::Metadata(value.clone()),
        _ => Entry::Computed(value.clone()),
    })
}

fn positional(entries: &[(String, Entry)], filter: &Filter) -> Result<Option<(String, Filter)>> {
    let Some((field, _)) = entries.iter().find(|(_, entry)| matches!(entry, Entry::Positional)) else {
        return Ok(None);
    };
    let at = child("projection", &format!("{field}.$"));
    let clashes = |(other, entry): &(String, Entry)| match entry {
        Entry::Positional | Entry::FirstMatch(_) => other != field,
        // The server would show it the whole array.
        Entry::Computed(expression) => Reads::of(expression, &at)
            .is_ok_and(|reads| reads.whole_document || reads.roots().any(|root| root == path::root(field))),
        _ => false,
    };
    if entries.iter().any(clashes) {
        let message = "a positional projection cannot stand beside another, an $elemMatch, or an expression that reads its array";
        return Err(INVALID.at(&at, message));
    }
    let message = "the positional projection needs a condition on that array in the filter, outside any $or or \
                   negation; or use $elemMatch";
    Ok(Some((field.clone(), picking_condition(filter, field).ok_or_else(|| INVALID.at(&at, message))?)))
}

/// The condition that picks an element on the path `field`. The server takes the position from the last one that
/// meets an array.
fn picking_condition(filter: &Filter, field: &str) -> Option<Filter> {
    let shared = |tested: &str| tested.split('.').zip(field.split('.')).take_while(|(a, b)| a == b).count();
    let conditions = filter.conjuncts().iter().filter_map(|part| match part {
        Filter::Field(tested, test) if shared(tested) > 0 && !path::has_numeric_part(tested) => {
            Some((tested, picking_test(test)?))
        }
        _ => None,
    });
    let (tested, test) = conditions.max_by_key(|(tested, _)| shared(tested))?;
    Some(Filter::Field(tested.clone(), test))
}

/// The part of a test for which the server notes a position, if any. An `$all` is one test for each of its parts.
fn picking_test(test: &Test) -> Option<Test> {
    match test {
        Test::All(values) => {
            values.as_array()?.last().filter(|last| !last.is_run()).map(|last| Test::In(list![last]))
        }
        Test::AllMatch(tests) => picking_test(tests.last()?),
        Test::Exists(_) if test.holds_when_missing() => None,
        Test::Ne(_) | Test::Nin(_) | Test::Not(_) | Test::Size(_) => None,
        other => Some(other.clone()),
    }
}

/// Whether only the named fields are kept.
fn is_inclusion(entries: &[(String, Entry)]) -> Result<bool> {
    if let Some((outer, inner)) = path::first_overlap(entries.iter().map(|(field, _)| field.as_str())) {
        return Err(INVALID.at(&child("projection", inner), format!("it overlaps \"{outer}\"")));
    }
    let has = |test: fn(&str, &Entry) -> bool| entries.iter().any(|(field, entry)| test(field, entry));
    let includes = has(|field, entry| {
        matches!(entry, Entry::Computed(_) | Entry::Positional)
            || (field != "_id" && matches!(entry, Entry::Include))
    });
    let excludes = has(|field, entry| field != "_id" && matches!(entry, Entry::Exclude));
    if includes && excludes {
        return Err(
            INVALID.at("projection", "a projection cannot both include and exclude fields, _id aside")
        );
    }
    let includes_id = has(|_, entry| matches!(entry, Entry::Include));
    let picks_element = has(|_, entry| matches!(entry, Entry::FirstMatch(_)))
        && !has(|_, entry| matches!(entry, Entry::Slice(_)));
    Ok(includes || (!excludes && (includes_id || picks_element)))
}

/// The value at `reference`, with the arrays at the path `below` it sliced.
fn sliced(reference: &str, below: &[&str], bounds: &[Value]) -> Value {
    let Some((part, rest)) = below.split_first() else {
        let arguments: Value = [reference.into()].iter().chain(bounds).collect();
        return if_else(is_array(reference), doc! { "$slice" => arguments }, reference);
    };
    let item = format!("item{}", rest.len());
    let this = format!("$${item}");
    let changed = doc! { "$mergeObjects" => list![&this, doc! { part => sliced(&format!("{this}.{part}"), rest, bounds) }] };
    // An inclusion leaves holes where it drops an array's scalars, and `$map` would make nulls of them.
    let items = filtered(reference, doc! { "$ne" => list![doc! { "$type" => "$$this" }, "missing"] });
    let input = if_else(is_array(reference), items, list![reference]);
    let each = mapped_as(&item, input, if_else(is_object(&this), changed, &this));
    let single = if_else(is_object(reference), doc! { "$first" => "$$each" }, reference);
    bind("each", each, if_else(is_array(reference), "$$each", single))
}
