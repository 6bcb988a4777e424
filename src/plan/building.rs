//! Puts plans together, and takes them apart.

use super::node::{Node, Plan};
use super::window::Window;
use crate::filter::Filter;
use crate::value::{Value, doc};

impl Plan {
    pub fn of(node: Node) -> Plan {
        Plan::default().then(node)
    }

    /// Leaves out a node that would do nothing.
    pub fn push(&mut self, node: Node) {
        let does_nothing = match &node {
            Node::Filter(filter) => *filter == Filter::TRUE,
            Node::Window(window) => *window == Window::default(),
            Node::Probe(probes) => probes.is_empty(),
            Node::KeepSifted(relations) => relations.is_empty(),
            Node::Stages { stages, .. } | Node::Project(stages) => stages.is_empty(),
            _ => false,
        };
        if !does_nothing {
            self.nodes.push(node);
        }
    }

    pub fn then(mut self, node: Node) -> Plan {
        self.push(node);
        self
    }

    pub fn followed_by(mut self, later: Plan) -> Plan {
        self.nodes.extend(later.nodes);
        self
    }

    /// For a plan that nothing can follow, so that no stage can be moved ahead of its last mask. A projection then hides
    /// nested fields for less than an expression does.
    pub fn finished(&self) -> Plan {
        let mut nodes = self.nodes.clone();
        let last =
            nodes.iter().rposition(|node| !matches!(node, Node::RequireSimpleCollation | Node::Barrier));
        if let Some(last) = last
            && let Node::Mask(masks) = &nodes[last]
            && let Some(paths) =
                masks.as_removals().filter(|paths| paths.iter().any(|path| path.contains('.')))
        {
            let removal = doc! { "$unset" => paths.iter().collect::<Value>() };
            nodes.splice(last..=last, [Node::Unwrap, Node::Project(vec![removal])]);
        }
        Plan { nodes }
    }

    /// Whether no document can make it fail.
    pub fn cannot_fail(&self) -> bool {
        use Node::*;
        self.nodes.iter().all(|node| match node {
            Filter(filter) => filter.opaques().next().is_none(),
            Window(window) => {
                !window.sort_can_fail() && window.sort.iter().all(|(_, order)| order.as_integer().is_some())
            }
            _ => matches!(node, Unwrap | Mask(_) | Barrier | Count | NameCount(_) | Project(_)),
        })
    }

    /// Whether it is known to give no row, and no error.
    pub fn gives_nothing(&self) -> bool {
        use Node::*;
        let passes_on = |node: &Node| {
            matches!(
                node,
                Window(_) | Unwrap | Barrier | Count | NameCount(_) | Project(_) | RequireSimpleCollation
            )
        };
        matches!(&self.nodes[..], [Scan { .. }, Filter(filter), rest @ ..]
            if *filter == crate::filter::Filter::FALSE && rest.iter().all(passes_on))
    }

    /// Whether its first stage reads the documents that it is about, and not a row to look them up from.
    pub fn scans(&self) -> bool {
        matches!(self.nodes.first(), Some(Node::Scan { .. }))
    }

    /// Whether it gives what a search index finds, as that comes.
    pub fn only_searches(&self) -> bool {
        matches!(&self.nodes[..], [Node::SearchIndex { .. }, Node::Unwrap])
    }

    /// Whether it gives the stored documents as they come.
    pub fn changes_nothing(&self) -> bool {
        self.nodes.iter().all(|node| match node {
            Node::Branch { plan, .. } => plan.changes_nothing(),
            other => matches!(other, Node::Scan { .. } | Node::Unwrap),
        })
    }
}
