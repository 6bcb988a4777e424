//! The read that gives the check its rows: the matched documents, each with its relations.

use crate::access::lookups::{Lookups, Step};
use crate::access::{self, cases, live};
use crate::config::Relation;
use crate::error::Code;
use crate::filter::{Filter, RelationId};
use crate::judge::in_batches;
use crate::judge::stored::ids_of;
use crate::path;
use crate::plan::emit::stage::replace_with;
use crate::plan::indexes::Indexes;
use crate::plan::row::DOCUMENT;
use crate::plan::window::Window;
use crate::plan::{Node, Output, Planner, Selection, inline};
use crate::protocol::{Documents, IndexHint, Select, Wanted};
use crate::query::hint::Hint;
use crate::query::restrict::{Residual, restrict};
use crate::value::order::ValueSet;
use crate::value::slots::read_documents;
use crate::value::{Value, doc};
use crate::write::{Change, Roots, Write, has_id_in};
use bson::Bson;
use std::collections::BTreeSet;

impl Write<'_> {
    pub(super) fn planner<'p>(&'p self, indexes: Option<&'p Indexes>) -> Planner<'p> {
        let may_union = !self.request.in_transaction();
        Planner { may_union, may_adapt: true, indexes, ..Planner::nested(&self.access) }
    }

    pub(super) fn select(
        &self,
        planner: Planner,
        mut selection: Selection,
        residual: Residual,
        hint: &Hint,
        lookups: &mut Lookups,
    ) -> Step<Select> {
        if residual.filter.opaques().any(|one| one.reads.whole_document || one.operator != "$expr") {
            let message =
                "a write's filter cannot sample, or read the whole document as $$ROOT and $jsonSchema do";
            return Err(Code::UnsafeQuery.at("filter", message).into());
        }
        let relations = self.judged_relations(&selection);
        selection.output = Output::CheckRows { relations, with_view: !residual.is_empty() };
        // In `_id` order, the cursor cannot meet a document again after the write has moved it in an index.
        if self.request.is_streamed() && !self.is_delete() {
            selection.window = Window::by_id();
        }
        // A hint decides which document comes first, and reaches no sub-pipeline.
        let mut plan = if selection.common.uses("$text") || matches!(hint, Hint::Safe(_)) {
            planner.scanning(&selection)
        } else {
            planner.select(&selection)
        };
        if !residual.is_empty() {
            plan.push(Node::Barrier);
            plan.push(Node::ChooseByView { filter: residual.filter, window: residual.window });
        }
        if let Some(roots) = self.needed_roots(&selection) {
            let roots = roots.into_iter().filter(|root| path::fault(root).is_none());
            plan.push(Node::KeepRoots(roots.map(str::to_owned).collect()));
        }
        // No index serves this sort, so every role is decided before the first document is written.
        if self.request.is_streamed() && self.reads_itself(&selection) {
            plan.push(Node::Window(Window::by_id()));
        }
        // The check itself compares strings, whatever the roles do.
        if !self.access.is_collated {
            plan.push(Node::RequireSimpleCollation);
        }
        Ok(Select {
            hint: hint.to_send(plan.scans() && self.only.is_none()).map(IndexHint),
            pipeline: inline::stages(&self.collection.name, plan, &self.access, lookups)?.into(),
            text_check: self.text_check.clone(),
        })
    }

    pub fn select_with_keys(&self, lookups: &mut Lookups) -> Step<Select> {
        let (selection, residual, hint) = self.restricted()?;
        self.select(self.planner(None), selection, residual, &hint, lookups)
    }

    /// Those of `ids` that the write matches, in this batch or in any other.
    pub(in crate::write) fn matched_among(&self, ids: ValueSet, lookups: &mut Lookups) -> Step<Vec<Bson>> {
        let mut wanted = Vec::new();
        for batch in in_batches(ids, usize::MAX) {
            let mut read = self.read.clone();
            read.filter = Filter::and([read.filter, has_id_in(batch)]);
            let (selection, residual) = restrict(&self.access, &self.collection.name, self.cases(), read)?;
            let mut chosen =
                self.select(self.planner(None), selection, residual, &Hint::Dropped, lookups)?.pipeline;
            if let Documents(Value::Array(stages)) = &mut chosen {
                stages.push(replace_with(doc! { "_id" => format!("${DOCUMENT}._id") }));
            }
            wanted.push(Wanted::Chosen { chosen });
        }
        let mut matched = Vec::new();
        for answer in lookups.ask(wanted)? {
            matched.extend(ids_of(read_documents(answer)?));
        }
        Ok(matched)
    }

    /// The relations that the check must know of each matched document.
    fn judged_relations(&self, selection: &Selection) -> BTreeSet<RelationId> {
        match self.collection.is_united() || self.collection.denials().next().is_some() {
            true => access::relations(&self.roles),
            false => cases::relations(&selection.cases),
        }
    }

    /// Whether writing one document can change the role of another.
    pub(super) fn reads_itself(&self, selection: &Selection) -> bool {
        self.judged_relations(selection).into_iter().any(|id| self.access.reaches(id, &self.collection.name))
    }

    pub(super) fn has_delete_validator(&self) -> bool {
        live(&self.roles).any(|bound| bound.role.can_delete && bound.role.has_delete_validator)
    }

    /// The root fields that the check reads.
    fn needed_roots(&self, selection: &Selection) -> Roots<'_> {
        let mut roots = &self.role_roots | &self.read.filter.roots();
        roots.extend(self.ambiguous_roots.iter().chain(&["_id"]));
        roots.extend(self.shard_key.iter().map(|field| path::root(field)));
        roots.extend(self.previewed_roots()?);
        match &self.change {
            _ if self.collection.has_verify => return None,
            Change::Delete if !self.has_delete_validator() => {}
            Change::Update(update) if !self.collection.needs_result() => {
                let roles = || self.collection.roles.iter();
                roots.extend(roles().flat_map(|role| role.after_roots()));
                roots.extend(roles().flat_map(|role| self.element_roots(role)));
                let references = self.references.iter().map(|id| self.access.relation(*id).config);
                roots.extend(references.flat_map(Relation::local_roots));
                let shown = cases::shown_by_all(&selection.cases);
                if update.roots().iter().any(|root| roots.contains(root) || !shown.shows(root)) {
                    roots.extend(update.roots());
                }
                roots.extend(self.roots_at_risk());
                for validator in roles().filter_map(|role| role.update_validator.as_ref()) {
                    roots.extend(validator.fields.as_ref()?.iter().map(String::as_str));
                }
            }
            _ => return None,
        }
        Some(roots)
    }
}
