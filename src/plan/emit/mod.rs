//! Turns a plan into stages.

mod batch_probe;
pub mod collation;
pub mod elements;
mod fetch;
mod few_keys;
mod joins;
mod key_array;
mod key_sets;
mod keys;
mod mask;
mod probe;
pub mod router;
mod rows;
pub mod stage;
pub mod tree;

use super::masks::Masks;
use super::node::{Node, Plan};
use super::row::{self, COUNT, DOCUMENT, FOUND, TIME, VIEW};
use crate::access::Access;
use crate::access::sharding::Release;
use crate::config::Relation;
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId};
use crate::value::{Value, doc};
use key_sets::key_set;
use rows::{Layout, Rows, matching, needing_document, windowing};
use stage::{barrier, each_of, join, join_stage, keep_if, one_row, only_ids, replace_with, seed, unwind};
use std::collections::BTreeSet;

pub fn stages(plan: &Plan, access: &Access) -> Result<Vec<Value>> {
    let (mut stages, sharding) = (Emitter { access }.stages(plan)?, access.sharding);
    if sharding.is_before(Release::V7) && sharding.allows_joins() {
        stages.extend(router::keeping_lookups_on_shards(&stages, &|name| sharding.is_sharded(name)));
    }
    Ok(stages)
}

struct Emitter<'a> {
    access: &'a Access<'a>,
}

impl Emitter<'_> {
    fn stages(&self, plan: &Plan) -> Result<Vec<Value>> {
        Ok(self.rows(plan)?.stages)
    }

    fn rows(&self, plan: &Plan) -> Result<Rows> {
        let mut rows = Rows::default();
        plan.nodes.iter().try_for_each(|node| self.node(node, &mut rows))?;
        Ok(rows)
    }

    fn relation(&self, id: RelationId) -> &Relation {
        self.access.relation(id).config
    }

    /// For a node that takes only relations of one field.
    fn local_path(&self, id: RelationId) -> Result<&str> {
        let local = self.relation(id).local_path();
        local.ok_or_else(|| Error::internal("a node is given a relation that it does not take"))
    }

    /// The guard of each arm holds a plan to what [`Node`] says of its input.
    fn node(&self, node: &Node, rows: &mut Rows) -> Result<()> {
        let is_start = rows.stages.is_empty();
        let are_documents = !rows.is_wrapped() && !rows.are_counts;
        let is_marked = matches!(rows.layout, Layout::Marked(_));
        match node {
            Node::Scan(_) if is_start => {}
            Node::Fetch(fetch) if is_start => *rows = self.fetch(fetch)?,
            Node::KeysPreflight { few_keys, routing } if is_start => {
                rows.extend(self.keys_preflight(few_keys, routing)?)
            }
            Node::BatchPreflight { batch, rechecked } if is_start => {
                rows.extend(self.batch_preflight(batch, rechecked)?)
            }
            Node::FetchIfFew { collection, few, documents } if is_start => {
                rows.extend(self.fetch_if_few(collection, few, documents)?)
            }
            Node::JoinOnHidden { local, collection, foreign, showing, hiding } if is_start => {
                rows.extend(self.join_on_hidden(collection, (local, foreign), showing, hiding)?)
            }
            Node::HeldInTree { relation, keys, among, targets } if is_start => {
                let held =
                    self.held_in_tree(*relation, targets, doc! { "$literal" => keys }, among, FOUND)?;
                let each = vec![unwind(row::read(FOUND)), replace_with(doc! { "_id" => row::read(FOUND) })];
                rows.extend([one_row(), held, each].concat());
            }
            Node::Branch { collection, plan, routing } if is_start => {
                *rows = enclosed(collection, routing, self.rows(plan)?)
            }
            Node::Probe(probes) if are_documents || is_marked => self.probe(rows, probes)?,
            Node::MarkByKeys(id, filter) if (are_documents || is_marked) && filter.is_local() => {
                rows.decide_by_query(&row::mark(*id), filter);
                rows.layout = Layout::Marked(rows.marks().into_iter().chain([*id]).collect());
            }
            Node::Mark { relations, is_for_check, view } if rows.can_tell(relations) => {
                self.mark(rows, relations, *is_for_check, view.as_ref())?
            }
            Node::Recheck(asked) if are_documents => rows.push(self.recheck(asked)),
            Node::TargetsOf { relation, targets } if are_documents => {
                rows.extend(self.targets_of(*relation, targets)?)
            }
            Node::Keys { relation, tests, one_per_row } if are_documents => {
                rows.extend(self.keys(*relation, tests, *one_per_row)?)
            }
            Node::Filter(filter) if rows.can_tell(&filter.relations()) => self.filter(rows, filter)?,
            Node::Window(window) if are_documents || is_marked => {
                if !window.sort.is_empty() {
                    rows.stages.last_mut().into_iter().for_each(router::spell_out_id);
                }
                rows.extend(windowing(window, &rows.prefix()))
            }
            Node::ChooseByView { filter, window } if is_marked => {
                rows.extend(matching(filter, &row::inside(VIEW)));
                rows.extend(windowing(window, &row::inside(VIEW)));
                rows.push(doc! { "$unset" => VIEW });
            }
            Node::Union { collection, branches } => {
                for branch in branches {
                    let Rows { stages, layout, are_counts } = self.rows(branch)?;
                    if layout != rows.layout || are_counts != rows.are_counts {
                        return Err(Error::internal("the branches of a union give different rows"));
                    }
                    rows.push(doc! { "$unionWith" => doc! { "coll" => collection, "pipeline" => stages } });
                }
            }
            Node::Barrier => rows.push(barrier()),
            Node::RequireSimpleCollation => rows.push(collation::require_simple()),
            Node::Unwrap => rows.unwrap(),
            Node::Mask { masks, is_last } => self.mask(rows, masks, *is_last)?,
            Node::Count { by } if !rows.is_keyed() => count(rows, by.as_ref()),
            Node::KeepRoots(roots) if is_marked => {
                let fields = (roots.iter().map(|root| rows.prefix() + root))
                    .chain(rows.marks().into_iter().map(row::mark))
                    .chain(self.access.policy.reads_clock().then(|| TIME.to_owned()));
                rows.push(doc! { "$project" => Value::object(fields.map(|field| (field, 1.into()))) });
            }
            Node::Ids if are_documents => rows.push(only_ids()),
            Node::Stages { stages, .. } if !rows.is_wrapped() => {
                rows.extend(stages.iter().cloned());
                rows.are_counts = false;
            }
            Node::Restricted { name, settings, property, filter, .. } if are_documents => {
                let query = (*filter != Filter::TRUE).then(|| (property.to_string(), filter.to_query()));
                rows.push(doc! { name => Value::object(settings.iter().cloned().chain(query)) });
            }
            Node::GatheredJoin { local, view, into, unwinding } if are_documents => {
                rows.extend(self.join_gathered_rows(view, local, into, unwinding.as_ref())?)
            }
            Node::Join { from, on, variables, view, into } if are_documents => {
                let on = on.as_ref().map(|(local, foreign)| (local.as_str(), foreign.as_str()));
                let pipeline = view.as_ref().map(|view| self.stages(view)).transpose()?;
                rows.push(join_stage(from, on, variables.clone(), pipeline, into));
            }
            Node::Facet(facets) if are_documents => {
                let facet = |(name, plan): &(String, Plan)| Ok((name.clone(), self.stages(plan)?.into()));
                rows.push(doc! { "$facet" => Value::Doc(facets.iter().map(facet).collect::<Result<_>>()?) });
            }
            _ => return Err(Error::internal("a node of the plan is given rows that it does not take")),
        }
        Ok(())
    }

    fn filter(&self, rows: &mut Rows, filter: &Filter) -> Result<()> {
        if !rows.is_keyed() {
            // Only at the start does the server see that such a test needs the stored document.
            let may_be_covered =
                !rows.is_wrapped() && rows.stages.iter().any(|stage| stage.get("$match").is_none());
            let fetching = (may_be_covered && filter.tells_missing_from_null()).then(needing_document);
            rows.extend(matching(&Filter::and([filter.clone()].into_iter().chain(fetching)), &rows.prefix()));
            return Ok(());
        }
        // A `$match` would serialize the key sets for each row.
        let test = self.as_expression(rows, filter);
        rows.push(keep_if(test.ok_or_else(|| Error::internal("a filter of keyed rows has no expression"))?));
        Ok(())
    }

    fn as_expression(&self, rows: &Rows, filter: &Filter) -> Option<Value> {
        filter.to_expression(&rows.prefix(), &|id| self.holds(rows, id))
    }

    /// The expression for whether a relation holds: by a key lookup in keyed rows, or else by a mark.
    fn holds(&self, rows: &Rows, id: RelationId) -> Value {
        match rows.layout {
            Layout::Keyed { sole, .. } if sole == Some(id) => true.into(),
            Layout::Keyed { key_lookup, .. } => self.is_held(id, key_set(id), &rows.prefix(), key_lookup),
            _ => row::read(&row::mark(id)).into(),
        }
    }

    fn mark(
        &self,
        rows: &mut Rows,
        relations: &BTreeSet<RelationId>,
        is_for_check: bool,
        view: Option<&Masks>,
    ) -> Result<()> {
        let view = view.map(|masks| self.masked(rows, masks)).transpose()?;
        let needs_time = is_for_check && self.access.policy.reads_clock();
        let mut fields = vec![(DOCUMENT.to_owned(), rows.document().into())];
        fields.extend(relations.iter().map(|id| (row::mark(*id), self.holds(rows, *id))));
        fields.extend(view.map(|view| (VIEW.to_owned(), view)));
        fields.extend(needs_time.then(|| (TIME.to_owned(), "$$NOW".into())));
        rows.reshape([replace_with(Value::Doc(fields))], Layout::Marked(relations.clone()));
        Ok(())
    }
}

fn count(rows: &mut Rows, by: Option<&BTreeSet<String>>) {
    let group = by.map(|roots| Value::object(roots.iter().map(|root| (root, row::read(root).into()))));
    let each = if rows.are_counts { format!("${}{COUNT}", rows.prefix()).into() } else { Value::from(1) };
    let counting = doc! { "$group" => doc! { "_id" => group, COUNT => doc! { "$sum" => each } } };
    rows.reshape([counting], Layout::Documents);
    rows.are_counts = true;
}

/// The same rows, with their stages run inside a `$lookup`.
///
/// MongoDB 6.0.5 crashes when it explains, with `executionStats`, a `$unionWith` whose own stages reshape
/// documents and then group or limit them. One level down, they do no harm.
fn enclosed(collection: &str, routing: &Filter, rows: Rows) -> Rows {
    if !rows.stages.iter().any(|stage| stage.get("$replaceWith").is_some()) {
        return rows;
    }
    Rows { stages: [seed(routing), each_of(join(collection, None, rows.stages, DOCUMENT))].concat(), ..rows }
}
