//! Decides relations with one `$lookup` for each document.

use super::Emitter;
use super::keys::by_part;
use super::rows::{Layout, Rows, matching};
use super::stage::{join_stage, match_if};
use crate::config::{KeyShape, Pair};
use crate::error::Result;
use crate::expression::keys::{ONLY_KEY, keys_at, part_name};
use crate::expression::{all_of, any, size};
use crate::filter::{Filter, RelationId};
use crate::plan::node::Plan;
use crate::plan::row;
use crate::value::{Value, list};

impl Emitter<'_> {
    pub(super) fn probe(&self, rows: &mut Rows, probes: &[(RelationId, Plan)]) -> Result<()> {
        let ids = || probes.iter().map(|(id, _)| *id);
        let own_keys = |id| match self.relation(id).shape() {
            KeyShape::Combined(pairs @ [_, ..]) => {
                by_part(pairs, |pair| keys_at(&rows.prefix(), &pair.local))
            }
            KeyShape::Single(_) => self.own_keys(id, &rows.prefix()),
            _ => list![ONLY_KEY],
        };
        rows.add(ids().map(|id| (row::keys(id), own_keys(id))).collect());
        for (id, targets) in probes {
            let keys = &row::keys(*id);
            rows.extend(self.find_target(*id, targets, (keys, row::read(keys).into()), &row::target(*id))?);
        }
        // `$lookup` joins an empty list to every target that lacks the field.
        let has_keys = |id| size(row::read(&self.joined_keys(id, &row::keys(id))));
        let holds = |id| (row::mark(id), all_of([has_keys(id), size(row::read(&row::target(id)))]));
        rows.add(ids().map(holds).collect());
        rows.layout = Layout::Marked(rows.marks().into_iter().chain(ids()).collect());
        Ok(())
    }

    /// Stages that put an array `into` the row, which is empty unless a target qualifies and has one of the row's keys.
    /// Those are in a field, and `as_array` is that as an array. Under several fields it is an object with an array for each.
    pub(super) fn find_target(
        &self,
        id: RelationId,
        targets: &Plan,
        (keys, as_array): (&str, Value),
        into: &str,
    ) -> Result<Vec<Value>> {
        let relation = self.relation(id);
        if relation.tree().is_some() {
            return self.held_in_tree(id, targets, as_array, &Filter::TRUE, into);
        }
        let shares_key = |(index, pair): (usize, &Pair)| {
            let part =
                if relation.single().is_some() { String::new() } else { format!(".{}", part_name(index)) };
            any(keys_at("", &pair.target), self.is_among("$$this", &format!("$$keys{part}")))
        };
        // The join goes by the first field. It finds every target whose key the collation takes to be equal.
        let untested = relation.pairs.iter().enumerate().skip(usize::from(!self.access.is_collated));
        let joined = self.joined_keys(id, keys);
        let on = relation.pairs.first().map(|pair| (joined.as_str(), pair.target.as_str()));
        let (mut variables, mut stages) =
            (Vec::from_iter(self.outer(id, &row::inside(row::DOCUMENT))), Vec::new());
        let shares_keys = all_of(untested.map(shares_key));
        if shares_keys != Value::Bool(true) {
            variables.push(("keys".to_owned(), row::read(keys).into()));
            stages.push(match_if(shares_keys));
        }
        let correlation = self.access.relation(id).correlation.as_ref();
        stages.extend(correlation.and_then(|correlation| matching(&correlation.on_target, "")));
        stages.extend(self.stages(targets)?);
        Ok(vec![join_stage(&relation.target, on, variables, Some(stages), into)])
    }

    /// The path of the values by which a `$lookup` finds the targets of the keys at `field`.
    pub(super) fn joined_keys(&self, id: RelationId, field: &str) -> String {
        match self.relation(id).shape() {
            KeyShape::Combined([_, ..]) => format!("{field}.{}", part_name(0)),
            _ => field.to_owned(),
        }
    }
}
