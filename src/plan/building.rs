//! Puts plans together, and tells what they do as a whole.

use super::node::{Fetch, FetchBy, Node, Plan};
use super::window::Window;
use crate::filter::Filter;

impl Plan {
    pub fn of(node: Node) -> Plan {
        Plan::default().then(node)
    }

    pub fn scan(collection: &str) -> Plan {
        Plan::of(Node::Scan(collection.to_owned()))
    }

    /// Leaves out a node that would do nothing.
    pub fn push(&mut self, node: Node) {
        let does_nothing = match &node {
            Node::Filter(filter) => *filter == Filter::TRUE,
            Node::Window(window) => *window == Window::default(),
            Node::Probe(probes) => probes.is_empty(),
            Node::Recheck(relations) => relations.is_empty(),
            Node::Stages { stages, .. } => stages.is_empty(),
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

    /// For a plan to which no stage can be added.
    pub fn finished(mut self) -> Plan {
        let changes_rows = |node: &&mut Node| !matches!(node, Node::RequireSimpleCollation | Node::Barrier);
        if let Some(Node::Mask { is_last, .. }) = self.nodes.iter_mut().rfind(changes_rows) {
            *is_last = true;
        }
        self
    }

    /// Whether no document can make it fail.
    pub fn cannot_fail(&self) -> bool {
        self.nodes.iter().all(|node| match node {
            Node::Filter(filter) => filter.opaques().next().is_none(),
            Node::Window(window) => {
                !window.sort_can_fail() && window.sort.iter().all(|(_, order)| order.as_integer().is_some())
            }
            other => matches!(other, Node::Mask { .. }) || is_harmless(other),
        })
    }

    /// Whether it is known to give no row, and no error.
    pub fn gives_nothing(&self) -> bool {
        let passes_on =
            |node: &Node| is_harmless(node) || matches!(node, Node::Window(_) | Node::RequireSimpleCollation);
        matches!(&self.nodes[..], [Node::Scan(_), Node::Filter(Filter::Const(false)), rest @ ..]
            if rest.iter().all(passes_on))
    }

    /// The scan and its filter, if no later node drops a document.
    pub fn only_filtering(&self) -> Option<Plan> {
        let end = match &self.nodes[..] {
            [Node::Scan(_), Node::Filter(_), ..] => 2,
            [Node::Scan(_), ..] => 1,
            _ => return None,
        };
        let keeps_all = |node: &Node| matches!(node, Node::Unwrap | Node::Mask { .. } | Node::Barrier);
        self.nodes[end..].iter().all(keeps_all).then(|| Plan { nodes: self.nodes[..end].to_vec() })
    }

    /// Whether its first stage reads the documents that it is about, and not a row to look them up from.
    pub fn scans(&self) -> bool {
        self.scanned().is_some()
    }

    pub fn scanned(&self) -> Option<&str> {
        if let Some(Node::Scan(collection)) = self.nodes.first() { Some(collection) } else { None }
    }

    /// Whether it matches the fields of a join by itself.
    pub fn makes_join(&self) -> bool {
        matches!(self.nodes.first(), Some(Node::Fetch(Fetch { by: FetchBy::Join(..), .. })))
    }

    /// Whether it gives one list of keys, or none.
    pub fn lists_keys(&self) -> bool {
        matches!(self.nodes.last(), Some(Node::Keys { one_per_row: false, .. }))
    }

    /// Whether it gives the stored documents as they come.
    pub fn changes_nothing(&self) -> bool {
        self.nodes.iter().all(|node| match node {
            Node::Branch { plan, .. } => plan.changes_nothing(),
            other => matches!(other, Node::Scan(_) | Node::Unwrap),
        })
    }
}

/// Whether it can neither fail nor make a row out of none.
fn is_harmless(node: &Node) -> bool {
    matches!(node, Node::Unwrap | Node::Barrier | Node::Count { .. } | Node::Stages { can_fail: false, .. })
}
