//! Plans that start from the documents, and probe the relations of each.

use super::{Planner, output_node};
use crate::filter::{Filter, RelationId};
use crate::plan::node::{Node, Plan};
use crate::plan::selection::Selection;
use crate::plan::window::Window;
use crate::value::Fields;
use std::collections::BTreeSet;

impl<'a> Planner<'a> {
    /// From the whole collection.
    pub fn scanning(&self, selection: &Selection) -> Plan {
        Plan::scan(selection.collection).followed_by(self.per_document(selection))
    }

    /// From a search by distance. `settings` are those of `$geoNear`.
    pub fn nearest(&self, selection: &Selection, settings: Fields) -> Plan {
        let from = selection.collection.to_owned();
        let near = |filter| Node::Restricted { name: "$geoNear", from, settings, property: "query", filter };
        self.per_document_from(selection, near)
    }

    /// From whatever documents of the collection come in.
    pub fn per_document(&self, selection: &Selection) -> Plan {
        self.per_document_from(selection, Node::Filter)
    }

    /// `first` makes the node that applies what the document alone must pass.
    fn per_document_from(&self, selection: &Selection, first: impl FnOnce(Filter) -> Node) -> Plan {
        let (local, related) = selection.condition().split_local();
        let masks = selection.masks();
        // These decide only the output, so they wait until the window has left few documents.
        let later = &selection.output.relations(&masks) - &related.relations();
        Plan::of(first(local))
            .followed_by(self.probing(related, &selection.window))
            .then(self.probe(&later))
            .then(output_node(&selection.output, masks))
    }

    /// The stored documents that pass `condition`, within `window`.
    pub(super) fn documents(&self, condition: &Filter, window: &Window) -> Plan {
        let (local, related) = condition.split_local();
        Plan::of(Node::Filter(local)).followed_by(self.probing(related, window)).then(Node::Unwrap)
    }

    fn probing(&self, related: Filter, window: &Window) -> Plan {
        if related == Filter::TRUE {
            return Plan::of(Node::Window(window.clone()));
        }
        // Sorted first, a page stops probing once it is full.
        let (early, late) = window.split_at_sort();
        Plan::of(Node::Window(early))
            .then(self.probe(&related.relations()))
            .then(Node::Filter(related))
            .then(Node::Window(late))
    }

    fn probe(&self, relations: &BTreeSet<RelationId>) -> Node {
        Node::Probe(relations.iter().map(|id| (*id, self.any_target(*id, Filter::TRUE))).collect())
    }

    /// The `_id` of one qualifying target that passes `filter`, from whatever targets come in. A tree needs them all.
    pub fn any_target(&self, id: RelationId, filter: Filter) -> Plan {
        if self.relation(id).tree().is_some() {
            return self.per_document(&self.targets(id, filter));
        }
        self.per_document(&Selection { window: Window::FIRST, ..self.targets(id, filter) }).then(Node::Ids)
    }

    /// The targets that qualify under a relation, and pass `filter`.
    pub(super) fn targets(&self, id: RelationId, filter: Filter) -> Selection<'a> {
        let relation = self.access.relation(id);
        let common = Filter::and([relation.target_filter.clone(), filter]);
        Selection::new(&relation.config.target, common, relation.target_cases.clone())
    }
}
