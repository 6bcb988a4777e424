//! A caller's aggregation stages. They are allowed by list.

use super::arguments::{INVALID, UNSAFE, field_name};
use super::find::{self, Read};
use super::geo::{Near, refuse_near};
use super::search::{self, SearchStage};
use super::{Reader, Start, own_stages};
use crate::config::Collection;
use crate::error::{Error, Result, child, unknown};
use crate::expression::reads::Reads;
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::plan::window::{Count, Window};
use crate::plan::{Node, Plan};
use crate::value::{EMPTY, Value, doc};

/// Stages that see nothing but the documents that come in.
#[rustfmt::skip]
pub(super) const SELF_CONTAINED: [&str; 20] = [
    "$project", "$set", "$addFields", "$unset", "$sort", "$skip", "$limit", "$count", "$group", "$unwind",
    "$bucket", "$bucketAuto", "$sortByCount", "$sample", "$replaceRoot", "$replaceWith", "$redact",
    "$setWindowFields", "$densify", "$fill",
];
const REWRITTEN: [&str; 6] = ["$match", "$facet", "$lookup", "$unionWith", "$graphLookup", "$geoNear"];

pub(super) struct Stage<'s> {
    name: &'s str,
    operand: &'s Value,
    at: String,
}

impl<'s> Stage<'s> {
    /// The operand, if it is an `$unwind` of `field`.
    pub(super) fn unwinding(&self, field: &str) -> Option<&'s Value> {
        let path = self.operand.get("path").unwrap_or(self.operand).as_str()?;
        (self.name == "$unwind" && path.strip_prefix('$') == Some(field)).then_some(self.operand)
    }
}

pub(super) fn parse<'s>(stages: &'s [Value], at: &str) -> Result<Vec<Stage<'s>>> {
    let stage = |(index, stage): (usize, &'s Value)| {
        let at = format!("{at}[{index}]");
        stage.require_usable(INVALID, &at)?;
        match stage.fields() {
            [(name, operand)] => Ok(Stage { name, operand, at: child(&at, name) }),
            _ => Err(INVALID.at(&at, "a stage is an object with exactly one property")),
        }
    };
    stages.iter().enumerate().map(stage).collect()
}

pub(super) fn as_stages<'s>(pipeline: &'s Value, at: &str) -> Result<&'s [Value]> {
    pipeline.as_array().ok_or_else(|| pipeline.mismatch(INVALID, at, "an array of stages"))
}

impl<'a> Reader<'a> {
    /// The caller's stages, on the user's view of a collection.
    pub(super) fn stages(
        &mut self,
        collection: &'a Collection,
        stages: &[Value],
        at: &str,
        start: Start,
    ) -> Result<Plan> {
        let (later, stages) = (stages.get(1..).unwrap_or_default(), parse(stages, at)?);
        let (read, start, mut rest) = match (stages.split_first(), start) {
            (Some((first, rest)), Start::Collection | Start::Union) if first.name == "$geoNear" => {
                let (near, filter) = Near::from_stage(first.operand, &first.at)?;
                (Read { filter, window: Window::default() }, Start::Near(near), rest)
            }
            (Some((Stage { name, operand, at }, rest)), _) if search::STAGES.contains(name) => {
                let (read, rest) = leading_read(rest)?;
                if read.filter.uses("$text") {
                    return Err(INVALID.at(at, format!("$text cannot follow {name}")));
                }
                (read, Start::Search(SearchStage { name, operand, at, later }), rest)
            }
            (_, start) => {
                let (read, rest) = leading_read(&stages)?;
                (read, start, rest)
            }
        };
        let count = rest.first().filter(|stage| stage.name == "$count");
        let count_as = count.map(|stage| count_name(stage.operand, &stage.at)).transpose()?;
        rest = &rest[usize::from(count.is_some())..];
        Ok(self.view(collection, read, start, count_as)?.followed_by(self.later_stages(rest, false)?))
    }

    /// Stages whose input is already a view.
    pub(super) fn later_stages(&mut self, stages: &[Stage], is_in_facet: bool) -> Result<Plan> {
        let node = |(index, stage)| self.later_stage(stage, (!is_in_facet).then(|| &stages[index + 1..]));
        Ok(Plan { nodes: stages.iter().enumerate().map(node).collect::<Result<_>>()? })
    }

    fn later_stage(
        &mut self,
        &Stage { name, operand, ref at }: &Stage,
        later: Option<&[Stage]>,
    ) -> Result<Node> {
        let as_given = || own_stages(name, vec![doc! { name => operand }]);
        match name {
            "$match" if match_filter(operand, at)?.uses("$text") => {
                Err(INVALID.at(at, "$text must be in the first stage"))
            }
            "$match" => Ok(as_given()),
            "$geoNear" => Err(INVALID
                .at(at, "$geoNear must be the first stage, and cannot follow a join by fields")),
            _ if search::STAGES.contains(&name) => Err(INVALID.at(
                at,
                format!("{name} must be the first stage, and cannot be in a $facet or follow a join on a hidden field"),
            )),
            "$lookup" => self.join(operand, at, later),
            "$unionWith" => self.union_with(operand, at),
            "$graphLookup" => self.graph_join(operand, at),
            "$facet" => self.facet(operand, at),
            _ if SELF_CONTAINED.contains(&name) => Reads::of(operand, at).map(|_| as_given()),
            _ => Err(refusal(name, at)),
        }
    }

    fn facet(&mut self, facets: &Value, at: &str) -> Result<Node> {
        let facets = facets.as_doc().ok_or_else(|| facets.mismatch(INVALID, at, "an object of pipelines"))?;
        let facet = |(name, pipeline): &(String, Value)| {
            let at = child(at, name);
            Ok((name.clone(), self.later_stages(&parse(as_stages(pipeline, &at)?, &at)?, true)?))
        };
        facets.iter().map(facet).collect::<Result<_>>().map(Node::Facet)
    }
}

/// The stages of a `watch`, which run on events that are masked already. They are those that the server allows there.
pub fn for_events(pipeline: &Value) -> Result<Vec<Value>> {
    const ALLOWED: [&str; 8] =
        ["$match", "$project", "$set", "$addFields", "$unset", "$replaceRoot", "$replaceWith", "$redact"];
    let stages = as_stages(pipeline, "pipeline")?;
    for Stage { name, operand, at } in parse(stages, "pipeline")? {
        match name {
            "$match" if match_filter(operand, &at)?.uses("$text") => {
                return Err(INVALID.at(&at, "$text cannot search a change stream"));
            }
            "$match" => {}
            _ if ALLOWED.contains(&name) => drop(Reads::of(operand, &at)?),
            _ => return Err(UNSAFE.at(&at, unknown("stage for a change stream", name, ALLOWED))),
        }
    }
    Ok(stages.to_vec())
}

/// Takes the stages at the front that amount to a find query.
fn leading_read<'s>(stages: &'s [Stage<'s>]) -> Result<(Read, &'s [Stage<'s>])> {
    let mut filters = Vec::new();
    let mut window = Window::default();
    let mut taken = 0;
    for Stage { name, operand, at } in stages {
        // A sort with a slot, such as a direction that is a `Long`, is left for the server to read.
        let is_known_sort = || **operand != EMPTY && !operand.contains(&|part| part.slot().is_some());
        let is_whole = window.skip.is_zero() && window.limit.is_none();
        match (*name, find::as_count(operand)) {
            ("$match", _) if is_whole => filters.push(match_filter(operand, at)?),
            ("$sort", _) if is_whole && window.sort.is_empty() && is_known_sort() => {
                window.sort = find::sort(operand, at)?
            }
            ("$skip", Some(skip)) if window.limit.is_none() && window.skip.slot.is_none() => {
                window.skip = window.skip.plus(skip)
            }
            ("$limit", Some(Count { known: limit @ 1.., slot: None, .. })) => {
                window.limit = Some(Count::of(window.limit.map_or(limit, |earlier| earlier.known.min(limit))))
            }
            _ => break,
        }
        taken += 1;
    }
    Ok((Read { filter: Filter::and(filters), window }, &stages[taken..]))
}

fn match_filter(filter: &Value, at: &str) -> Result<Filter> {
    let filter = caller_filter(filter, at)?;
    refuse_near(&filter, at)?;
    Ok(filter)
}

fn count_name<'s>(name: &'s Value, at: &str) -> Result<&'s str> {
    match field_name(name, at)? {
        name if name.contains('.') => Err(INVALID.at(at, "the name of a count cannot hold a dot")),
        name => Ok(name),
    }
}

fn refusal(name: &str, at: &str) -> Error {
    let reason = match name {
        "$out" | "$merge" => "it writes without the write checks",
        "$searchMeta" => "it counts hidden documents too",
        "$collStats" | "$indexStats" | "$planCacheStats" | "$currentOp" | "$listSessions"
        | "$listLocalSessions" => "server statistics describe hidden documents too",
        _ => {
            let known = SELF_CONTAINED.iter().chain(&REWRITTEN).chain(&search::STAGES);
            return UNSAFE.at(at, unknown("stage", name, known));
        }
    };
    UNSAFE.at(at, format!("{name} is refused: {reason}"))
}
