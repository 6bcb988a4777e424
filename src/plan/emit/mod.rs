//! Turns a plan into stages.

mod batch_probe;
pub mod collation;
pub mod elements;
mod fetch;
mod few_keys;
mod inputs;
mod key_lookup;
mod key_sets;
mod keys;
mod mask;
mod mask_expression;
mod partitions;
mod probe;
mod rows;
pub mod stage;
mod tree;

use super::masks::Masks;
use super::node::{Node, Plan};
use super::row::{self, COMPLETE, COUNT, DOCUMENT, FOUND, KEY, SWITCH_VARIABLE, TIME, VIEW};
use crate::access::Access;
use crate::config::Relation;
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId};
use crate::value::{Fields, Value, doc, list};
use rows::{Layout, Rows, matching, windowing};
use stage::{Join, barrier, barrier_without_limit, keep_if, one_row, only_ids, replace_with, seed, unwind};
use std::collections::BTreeSet;

pub fn stages(plan: &Plan, access: &Access) -> Result<Vec<Value>> {
    Emitter { access }.stages(plan)
}

struct Emitter<'a> {
    access: &'a Access<'a>,
}

impl Emitter<'_> {
    fn stages(&self, plan: &Plan) -> Result<Vec<Value>> {
        Ok(self.rows(plan)?.stages)
    }

    fn rows(&self, plan: &Plan) -> Result<Rows> {
        self.rows_from(Layout::Documents, plan)
    }

    fn rows_from(&self, layout: Layout, plan: &Plan) -> Result<Rows> {
        let mut rows = Rows { stages: Vec::new(), layout };
        plan.nodes.iter().try_for_each(|node| self.node(node, &mut rows))?;
        Ok(rows)
    }

    fn relation(&self, id: RelationId) -> &Relation {
        self.access.relation(id).config
    }

    /// For a node that takes only relations of one field.
    fn local_path(&self, id: RelationId) -> Result<&str> {
        self.relation(id)
            .local_path()
            .ok_or_else(|| Error::internal("a node is given a relation that it does not take"))
    }

    fn node(&self, node: &Node, rows: &mut Rows) -> Result<()> {
        if !inputs::takes(node, rows) {
            return Err(Error::internal("a node of the plan is given rows that it does not take"));
        }
        match node {
            Node::Scan { .. } => {}
            Node::Near { settings, filter, .. } => {
                let query = (*filter != Filter::TRUE).then(|| ("query".to_owned(), filter.to_query()));
                rows.stages.push(doc! { "$geoNear" => Value::object(settings.iter().cloned().chain(query)) });
            }
            Node::SearchIndex { stage, .. } => rows.stages.push(stage.clone()),
            Node::GatherKeys { collection, joins_on, sets } => {
                rows.reshape(self.gather_keys(collection, joins_on.as_deref(), sets)?, Layout::KeySets)
            }
            Node::JoinOnHidden { local, collection, foreign, showing, hiding } => {
                rows.stages.extend(self.join_on_hidden(collection, (local, foreign), showing, hiding)?)
            }
            Node::HeldInTree { relation, keys, among, targets } => {
                let held =
                    self.held_in_tree(*relation, targets, doc! { "$literal" => keys }, among, FOUND)?;
                let each = vec![unwind(row::read(FOUND)), replace_with(doc! { "_id" => row::read(FOUND) })];
                rows.stages.extend([one_row(), held, each].concat());
            }
            Node::CombinedKeys(id) => rows.reshape(
                [replace_with(doc! { KEY => self.target_values(*id) }), unwind(row::read(KEY))],
                Layout::Keys,
            ),
            Node::Descendants(id) => rows.stages.extend(self.descendants(*id)?),
            Node::GatherFewKeys { sets, .. } => rows.reshape(self.gather_few_keys(sets)?, Layout::KeySets),
            Node::IfIncomplete { collection, plan } => {
                rows.stages.extend(self.if_incomplete(collection, plan)?)
            }
            Node::KeepComplete => rows.stages.push(doc! { "$match" => doc! { COMPLETE => true } }),
            Node::TryCandidates { collection, candidates, sets } => {
                rows.stages.extend(self.try_candidates(collection, candidates, sets)?)
            }
            Node::GatherAllKeys { collection, sets } => {
                rows.stages.extend(self.key_sets(collection, None, sets, (COMPLETE, true.into()))?)
            }
            Node::FetchIfComplete { collection, relation, documents } => {
                rows.reshape(self.fetch_if_complete(collection, *relation, documents)?, Layout::Documents)
            }
            Node::BatchProbe(sift) => rows.reshape(self.sift(sift)?, Layout::Sifted),
            Node::KeepSifted(relations) => rows.stages.push(self.keep_sifted(rows, relations)),
            Node::ReportFewKeys { sets, .. } => rows.reshape(self.report_few_keys(sets)?, Layout::Survey),
            Node::ReportSifted { held, checked } => {
                rows.reshape([batch_probe::report(held, checked)], Layout::Survey)
            }
            Node::CollectIds { collection, by, documents, sort_can_fail, unless_sifted } => {
                rows.stages.extend(self.collect_ids(
                    collection,
                    by.as_ref(),
                    documents,
                    *sort_can_fail,
                    *unless_sifted,
                )?)
            }
            Node::Fetch(fetch) => self.fetch(rows, fetch)?,
            Node::Flag(relations) => self.flag(rows, relations),
            Node::Probe(probes) => self.probe(rows, probes)?,
            Node::Filter(filter) => self.filter(rows, filter)?,
            Node::Window(window) => rows.stages.extend(windowing(window, &rows.prefix())),
            Node::Union { collection, branches } => {
                for branch in branches {
                    let Rows { stages, layout } = self.rows(branch)?;
                    if layout != rows.layout {
                        return Err(Error::internal("the branches of a union give different rows"));
                    }
                    rows.stages
                        .push(doc! { "$unionWith" => doc! { "coll" => collection, "pipeline" => stages } });
                }
            }
            Node::Branch { collection, plan } => {
                let inner = self.rows(plan)?;
                rows.reshape(enclosed(collection, inner.stages), inner.layout);
            }
            Node::Barrier => rows.stages.push(barrier()),
            Node::SearchBarrier => rows.stages.push(barrier_without_limit()),
            Node::Unwrap => rows.unwrap(),
            Node::Mask(masks) => {
                let masked = self.masked(rows, masks)?;
                rows.reshape([replace_with(masked)], Layout::Documents);
            }
            Node::GroupForCount(roots) => {
                let key = Value::object(roots.iter().map(|root| (root, row::read(root).into())));
                rows.reshape([sum(key, 1.into())], Layout::Groups);
            }
            Node::Count => {
                let each = match rows.layout {
                    Layout::Counts => row::read(COUNT).into(),
                    Layout::Flagged { of_groups: true, .. } => {
                        row::read(&format!("{DOCUMENT}.{COUNT}")).into()
                    }
                    _ => 1.into(),
                };
                rows.reshape([sum(Value::Null, each)], Layout::Counts);
            }
            Node::NameCount(name) => {
                rows.reshape([replace_with(doc! { name => row::read(COUNT) })], Layout::Documents)
            }
            Node::Facts { relations, view } => self.facts(rows, relations, view.as_ref())?,
            Node::ChooseByView { filter, window } => {
                rows.stages.extend(matching(filter, &row::inside(VIEW)));
                rows.stages.extend(windowing(window, &row::inside(VIEW)));
                rows.stages.push(doc! { "$unset" => VIEW });
            }
            Node::KeepRoots(roots) => {
                let fields = roots
                    .iter()
                    .map(|root| rows.prefix() + root)
                    .chain(rows.flags().into_iter().map(row::flag))
                    .chain(self.access.policy.reads_clock().then(|| TIME.to_owned()));
                let kept = Value::object(fields.map(|field| (field, 1.into())));
                rows.stages.push(doc! { "$project" => kept });
            }
            Node::Ids => rows.stages.push(only_ids()),
            Node::Values { field, tests } => rows.reshape(key_sets::values(field, tests), Layout::Keys),
            Node::KeyList { may_repeat } => rows.reshape(
                [key_sets::collect(if *may_repeat { "$addToSet" } else { "$push" }, KEY)],
                Layout::Documents,
            ),
            Node::DistinctKeys => rows.reshape(key_sets::distinct_keys(), Layout::Documents),
            Node::Stages { stages, .. } | Node::Project(stages) => rows.stages.extend(stages.iter().cloned()),
            Node::Join { from, on, variables, view, into } => {
                let on = on.as_ref().map(|(local, foreign)| (local.as_str(), foreign.as_str()));
                let pipeline = view.as_ref().map(|view| self.stages(view)).transpose()?;
                rows.stages.push(Join { from, on, variables: variables.clone(), pipeline, into }.stage());
            }
            Node::GraphJoin { settings, filter, .. } => {
                let restriction = ("restrictSearchWithMatch".to_owned(), filter.to_query());
                rows.stages.push(
                    doc! { "$graphLookup" => Value::object(settings.iter().cloned().chain([restriction])) },
                );
            }
            Node::Facet(facets) => {
                let facet = |(name, plan): &(String, Plan)| Ok((name.clone(), self.stages(plan)?.into()));
                rows.stages
                    .push(doc! { "$facet" => Value::Doc(facets.iter().map(facet).collect::<Result<_>>()?) });
            }
            Node::RequireSimpleCollation => rows.stages.push(collation::require_simple()),
        }
        Ok(())
    }

    fn if_incomplete(&self, collection: &str, plan: &Plan) -> Result<[Value; 2]> {
        let stages = self.rows_from(Layout::KeySets, plan)?.stages;
        let either = doc! { "$ifNull" => list![doc! { "$first" => row::read(FOUND) }, "$$ROOT"] };
        Ok([join_if(doc! { "$not" => row::read(COMPLETE) }, collection, stages), replace_with(either)])
    }

    fn filter(&self, rows: &mut Rows, filter: &Filter) -> Result<()> {
        if !matches!(rows.layout, Layout::Keyed { .. }) {
            rows.stages.extend(matching(filter, &rows.prefix()));
            return Ok(());
        }
        // A `$match` would serialize the key sets for each row.
        let test = filter.to_expression(&rows.prefix(), &|id| self.holds(rows, id));
        rows.stages
            .push(keep_if(test.ok_or_else(|| Error::internal("a filter of keyed rows has no expression"))?));
        Ok(())
    }

    /// The expression for whether a relation holds: by a search of keyed rows, or else by a flag.
    fn holds(&self, rows: &Rows, id: RelationId) -> Value {
        match rows.layout {
            Layout::Keyed { sole, .. } if sole == Some(id) => true.into(),
            Layout::Keyed { lookup, .. } => self.is_held(id, &rows.prefix(), lookup),
            _ => row::read(&row::flag(id)).into(),
        }
    }

    fn flag(&self, rows: &mut Rows, relations: &BTreeSet<RelationId>) {
        let of_groups = matches!(rows.layout, Layout::Keyed { of_groups: true, .. });
        let row = self.flagged_row(rows, relations, Fields::new());
        rows.reshape([row], Layout::Flagged { flags: relations.clone(), of_groups });
    }

    fn facts(&self, rows: &mut Rows, relations: &BTreeSet<RelationId>, masks: Option<&Masks>) -> Result<()> {
        let view = masks.map(|masks| self.masked(rows, masks)).transpose()?;
        let time = self.access.policy.reads_clock().then(|| (TIME.to_owned(), "$$NOW".into()));
        let row = self.flagged_row(
            rows,
            relations,
            view.map(|view| (VIEW.to_owned(), view)).into_iter().chain(time).collect(),
        );
        rows.reshape([row], Layout::Flagged { flags: relations.clone(), of_groups: false });
        Ok(())
    }

    /// The stage that leaves a row nothing but its document, these flags and the `others`.
    fn flagged_row(&self, rows: &Rows, relations: &BTreeSet<RelationId>, others: Fields) -> Value {
        let flags = relations.iter().map(|id| (row::flag(*id), self.holds(rows, *id)));
        let document = (DOCUMENT.to_owned(), rows.document().into());
        replace_with(Value::object([document].into_iter().chain(flags).chain(others)))
    }
}

/// One row for each value of `key`, which adds up `each` of its rows.
fn sum(key: Value, each: Value) -> Value {
    doc! { "$group" => doc! { "_id" => key, COUNT => doc! { "$sum" => each } } }
}

/// The same rows, with `stages` run inside a `$lookup`.
///
/// MongoDB 6.0.5 crashes when it explains, with `executionStats`, a `$unionWith` whose own stages reshape
/// documents and then group or limit them. One level down, they do no harm.
fn enclosed(collection: &str, stages: Vec<Value>) -> Vec<Value> {
    if !stages.iter().any(|stage| stage.get("$replaceWith").is_some()) {
        return stages;
    }
    [seed(), each_of(Join::new(collection, None, stages, DOCUMENT).stage())].concat()
}

/// A `$lookup` that runs `stages` on one row if this row passes `test`, and otherwise finds nothing.
///
/// A `$facet` could skip them for less. But a `$lookup` inside one may not read a time series, nor some server-side views.
fn join_if(test: Value, collection: &str, stages: Vec<Value>) -> Value {
    let stages = [seed(), vec![keep_if(format!("$${SWITCH_VARIABLE}").into())], stages].concat();
    Join::new(collection, None, stages, FOUND).with_variable(SWITCH_VARIABLE, test).stage()
}

/// Runs a stage that leaves an array in the row's document field, and gives each element as a row.
fn each_of(stage: Value) -> Vec<Value> {
    vec![stage, unwind(row::read(DOCUMENT)), replace_with(row::read(DOCUMENT))]
}
