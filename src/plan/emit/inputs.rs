//! Which rows each node takes.

use super::rows::{Layout, Rows};
use crate::filter::RelationId;
use crate::plan::node::Node;
use std::collections::BTreeSet;

/// Holds a plan to what [`Node`] says of its input. A flag that is missing would read as false, and lift a ban.
pub fn takes(node: &Node, rows: &Rows) -> bool {
    use Layout::*;
    let can_tell = |relations: &BTreeSet<RelationId>| {
        matches!(rows.layout, Keyed { .. }) || relations.is_subset(&rows.flags())
    };
    let holds_document = matches!(rows.layout, Documents | Flagged { .. } | Keyed { .. });
    match node {
        Node::Scan { .. }
        | Node::Near { .. }
        | Node::SearchIndex { .. }
        | Node::GatherKeys { .. }
        | Node::GatherFewKeys { .. }
        | Node::ReportFewKeys { .. }
        | Node::JoinOnHidden { .. }
        | Node::HeldInTree { .. }
        | Node::Branch { .. } => rows.stages.is_empty(),
        Node::IfIncomplete { .. }
        | Node::KeepComplete
        | Node::FetchIfComplete { .. }
        | Node::TryCandidates { .. }
        | Node::GatherAllKeys { .. }
        | Node::CollectIds { .. }
        | Node::Fetch(_) => rows.layout == KeySets,
        Node::BatchProbe(sift) => {
            let probed = sift.probes.iter().map(|probe| probe.relation).collect();
            rows.layout == Documents && sift.condition.relations().is_subset(&probed)
        }
        Node::KeepSifted(relations) => relations.iter().all(|(_, given)| match given {
            Some(_) => rows.layout == Documents,
            None => matches!(rows.layout, Keyed { .. }),
        }),
        Node::ReportSifted { .. } => rows.layout == Sifted,
        Node::Flag(_) => matches!(rows.layout, Keyed { .. }),
        Node::Probe(_) | Node::Window(_) => matches!(rows.layout, Documents | Flagged { .. }),
        Node::Filter(filter) => holds_document && can_tell(&filter.relations()),
        Node::Mask(masks) => holds_document && can_tell(&masks.relations()),
        Node::Facts { relations, view } => {
            holds_document && can_tell(relations) && view.iter().all(|masks| can_tell(&masks.relations()))
        }
        Node::Unwrap => holds_document,
        Node::Count => matches!(rows.layout, Documents | Flagged { .. } | Counts),
        Node::NameCount(_) => rows.layout == Counts,
        Node::ChooseByView { .. } | Node::KeepRoots(_) => matches!(rows.layout, Flagged { .. }),
        Node::KeyList { .. } | Node::DistinctKeys => rows.layout == Keys,
        Node::GroupForCount(_)
        | Node::Ids
        | Node::Values { .. }
        | Node::CombinedKeys(_)
        | Node::Descendants(_)
        | Node::Stages { .. }
        | Node::Project(_)
        | Node::Join { .. }
        | Node::GraphJoin { .. }
        | Node::Facet(_) => rows.layout == Documents,
        Node::Union { .. } | Node::Barrier | Node::SearchBarrier | Node::RequireSimpleCollation => true,
    }
}
