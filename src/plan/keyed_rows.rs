//! Rows that hold the key sets and a fetched document, and how they become a plan's output.

use super::key_sets::key_set;
use super::masking::Views;
use super::rows::{Rows, keep_if, replace_with};
use super::search::Search;
use super::window::Window;
use super::{Output, Planner};
use crate::filter::as_query::relation_flag;
use crate::filter::{Filter, RelationId};
use crate::value::Value;
use std::collections::BTreeSet;

pub struct KeyedRows<'a> {
    pub planner: &'a Planner<'a>,
    pub stages: Vec<Value>,
    /// Where a row holds the fields that the relations read.
    pub prefix: &'static str,
    pub search: Search,
    /// The relation that every row was fetched by, if there is one.
    pub certain: Option<RelationId>,
}

impl KeyedRows<'_> {
    fn holds(&self, id: RelationId) -> Value {
        let field = &self.planner.access.relation(id).config.local_path;
        if Some(id) == self.certain {
            true.into()
        } else {
            self.search.finds(self.prefix, field, &key_set(id), None)
        }
    }

    /// The rows that pass `condition`, each reduced to `d` and the flags of `relations`. The key sets must
    /// be gone before a `$sort`, which would count them towards its memory once for each row.
    pub fn flagged(mut self, condition: &Filter, relations: BTreeSet<RelationId>) -> Rows {
        let flags = relations.iter().map(|id| (relation_flag(*id), self.holds(*id)));
        let row = Value::Doc([("d".to_owned(), "$d".into())].into_iter().chain(flags).collect());
        self.stages.push(replace_with(row));
        let mut rows = Rows { stages: self.stages, is_wrapped: true, flags: relations };
        rows.keep(condition);
        rows
    }

    pub fn finish(
        mut self,
        condition: &Filter,
        window: &Window,
        views: &Views,
        output: &Output,
    ) -> Vec<Value> {
        // Written in place, a search runs only until a document's role is known.
        let holds = |id| self.holds(id);
        let in_place =
            condition.to_expression(self.prefix, &holds).zip(views.as_expression(self.prefix, "$d", &holds));
        if let Some((test, masked)) = in_place.filter(|_| *output == Output::Documents) {
            self.stages.extend((*condition != Filter::TRUE).then(|| keep_if(test)));
            return [self.stages, vec![replace_with(masked)], window.stages("")].concat();
        }
        let mut rows = self.flagged(condition, &condition.relations() | &output.relations(views));
        rows.window(window);
        rows.finish(views, output)
    }
}
