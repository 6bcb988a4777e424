//! What a plan costs against the budget.

use super::masks::Masks;
use super::node::{Fetch, FewKeys, KeySet, KeysFrom, Node, Plan, Probe};
use crate::budget::Weigh;
use crate::filter::Filter;

/// The expressions that find, cut or search the keys of one relation.
const KEY_WORK: usize = 600;

impl Weigh for FewKeys {
    fn weight(&self) -> usize {
        KEY_WORK * (1 + self.levels as usize)
            + self.targets.weight()
            + self.through.as_ref().map_or(0, |hop| hop.weight())
    }
}

/// About the weight of its stages. The caller's own are not counted, since the request's size bounds them.
impl Weigh for Plan {
    fn weight(&self) -> usize {
        let of_filter = |filter: &Filter| filter.weight() + KEY_WORK * filter.relations().len();
        let of_masks = |masks: &Masks| -> usize {
            let branches = masks.branches.iter().map(|(test, mask)| 4 * of_filter(test) + mask.weight());
            branches.sum::<usize>() + masks.fallback.weight()
        };
        let of_probes =
            |probes: &[Probe]| probes.iter().map(|probe| KEY_WORK + probe.targets.weight()).sum::<usize>();
        let of_node = |node: &Node| match node {
            Node::Near { filter, .. } | Node::Filter(filter) | Node::ChooseByView { filter, .. } => {
                of_filter(filter)
            }
            Node::GatherFewKeys { sets, .. } => sets.iter().map(|(few, _)| few.weight()).sum(),
            Node::ReportFewKeys { sets, .. } => sets.weight(),
            Node::IfIncomplete { plan, .. }
            | Node::FetchIfComplete { documents: plan, .. }
            | Node::TryCandidates { candidates: plan, .. } => KEY_WORK + plan.weight(),
            Node::BatchProbe(sift) => of_filter(&sift.condition) + of_probes(&sift.probes),
            Node::KeepSifted(relations) => KEY_WORK * relations.len(),
            Node::ReportSifted { held, .. } => KEY_WORK * held.len(),
            Node::GatherKeys { sets, .. } | Node::GatherAllKeys { sets, .. } => {
                let of_set = |set: &KeySet| match &set.from {
                    KeysFrom::Targets(targets) | KeysFrom::Documents { targets, .. } => {
                        KEY_WORK + targets.weight()
                    }
                };
                sets.iter().map(of_set).sum()
            }
            Node::JoinOnHidden { showing, hiding, .. } => KEY_WORK + showing.weight() + hiding.weight(),
            Node::CollectIds { documents, .. } | Node::Fetch(Fetch { documents, .. }) => {
                2 * KEY_WORK + documents.weight()
            }
            Node::HeldInTree { keys, targets, .. } => KEY_WORK + keys.weight() + targets.weight(),
            Node::CombinedKeys(_) | Node::Descendants(_) => KEY_WORK,
            Node::Flag(relations) => KEY_WORK * relations.len(),
            Node::Probe(probes) => of_probes(probes),
            Node::Union { branches, .. } => branches.weight(),
            Node::Branch { plan, .. } => plan.weight(),
            Node::Mask(masks) | Node::Facts { view: Some(masks), .. } => of_masks(masks),
            // Each view inside these is weighed when it is planned.
            Node::Join { .. }
            | Node::GraphJoin { .. }
            | Node::Facet(_)
            | Node::Stages { .. }
            | Node::Project(_) => 20,
            Node::Scan { .. }
            | Node::Window(_)
            | Node::KeepComplete
            | Node::SearchIndex { .. }
            | Node::Barrier
            | Node::SearchBarrier
            | Node::Unwrap
            | Node::GroupForCount(_)
            | Node::Count
            | Node::NameCount(_)
            | Node::Facts { view: None, .. }
            | Node::KeepRoots(_)
            | Node::Ids
            | Node::Values { .. }
            | Node::KeyList { .. }
            | Node::DistinctKeys
            | Node::RequireSimpleCollation => 20,
        };
        self.nodes.iter().map(of_node).sum()
    }
}
