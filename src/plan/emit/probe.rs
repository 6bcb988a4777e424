//! Decides relations with one `$lookup` for each document.

use super::Emitter;
use super::rows::{Layout, Rows};
use super::stage::Join;
use crate::error::Result;
use crate::expression::keys::keys_at;
use crate::expression::{any, is_exactly_among};
use crate::filter::RelationId;
use crate::plan::node::{Plan, Probe};
use crate::plan::row;
use crate::value::{Value, doc};

impl Emitter<'_> {
    pub(super) fn probe(&self, rows: &mut Rows, probes: &[Probe]) -> Result<()> {
        let ids = || probes.iter().map(|probe| probe.relation);
        rows.add(
            ids().map(|id| (row::keys(id), keys_at(&rows.prefix(), &self.relation(id).local_path))).collect(),
        );
        for Probe { relation, targets } in probes {
            rows.stages.push(self.find_target(
                *relation,
                targets,
                &row::keys(*relation),
                &row::target(*relation),
            )?);
        }
        // `$lookup` joins an empty list to every target that lacks the field.
        let holds = |id| {
            let sizes = [row::keys(id), row::target(id)].map(|field| doc! { "$size" => row::read(&field) });
            (row::flag(id), doc! { "$and" => sizes.to_vec() })
        };
        rows.add(ids().map(holds).collect());
        rows.layout =
            Layout::Flagged { flags: rows.flags().into_iter().chain(ids()).collect(), of_groups: false };
        Ok(())
    }

    /// A `$lookup` that runs `targets` on the targets that have one of the row's `keys`.
    pub(super) fn find_target(
        &self,
        id: RelationId,
        targets: &Plan,
        keys: &str,
        into: &str,
    ) -> Result<Value> {
        let relation = self.relation(id);
        let join = |stages| Join::new(&relation.target, Some((keys, &relation.target_path)), stages, into);
        if !self.access.is_collated {
            return Ok(join(self.stages(targets)?).stage());
        }
        // The join finds every target whose key the collation takes to be equal.
        let shares_key =
            any(keys_at("", &relation.target_path), is_exactly_among("$$this".into(), "$$keys".into()));
        let stages =
            [vec![doc! { "$match" => doc! { "$expr" => shares_key } }], self.stages(targets)?].concat();
        Ok(join(stages).with_variable("keys", row::read(keys)).stage())
    }
}
