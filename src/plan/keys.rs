//! The keys of a relation: the values by which documents and their targets are matched.

use super::rows::{keep_if, replace_with};
use super::{Planner, Selection};
use crate::expression::keys::is_key;
use crate::filter::{Filter, RelationId, Test};
use crate::value::{Value, doc};

impl<'a> Planner<'a> {
    /// The targets that qualify under a relation.
    pub(super) fn targets(&self, id: RelationId) -> Selection<'a> {
        let relation = self.access.relation(id);
        Selection::new(&relation.config.target, relation.target_filter.clone(), relation.target_cases.clone())
    }

    /// Stages for the target collection that give each key of a relation once, as `{ _id: key }`. Only
    /// keys that pass `narrowing` are given; those tests must list keys.
    pub fn keys(&self, id: RelationId, narrowing: &[Test]) -> Vec<Value> {
        let mut stages = self.key_rows(id, narrowing);
        if self.access.relation(id).config.target_path == "_id" && !narrowing.is_empty() {
            // Each is there once already, so the last stage, which only renames it, can give way.
            stages.pop();
            stages.push(doc! { "$project" => doc! { "_id" => 1 } });
            return stages;
        }
        stages.push(doc! { "$group" => doc! { "_id" => "$k" } });
        stages.push(keep_if(is_key("$_id")));
        stages
    }

    /// The same as rows `{ k: key }`, with repeats, and with values that are not keys.
    pub(super) fn key_rows(&self, id: RelationId, narrowing: &[Test]) -> Vec<Value> {
        let field = &self.access.relation(id).config.target_path;
        let narrowed = |field| Filter::and(narrowing.iter().map(|test| Filter::field(field, test.clone())));
        let mut targets = self.targets(id);
        targets.common = Filter::and([targets.common, narrowed(field)]);
        let mut stages = Planner { may_union: false, ..*self }.select(&targets);

        let mut parts = field.split('.');
        let root = parts.next().unwrap_or_default();
        stages.push(doc! { "$project" => doc! { "_id" => 0, "k" => format!("${root}") } });
        if field != "_id" {
            // `$unwind` opens one array and follows no path through another, just as a query does.
            let mut path = "$k".to_owned();
            stages.push(doc! { "$unwind" => &path });
            for part in parts {
                path = format!("{path}.{part}");
                stages.push(doc! { "$unwind" => &path });
            }
            stages.extend((path != "$k").then(|| replace_with(doc! { "k" => path })));
            stages.extend((!narrowing.is_empty()).then(|| doc! { "$match" => narrowed("k").to_query() }));
        }
        stages
    }
}
