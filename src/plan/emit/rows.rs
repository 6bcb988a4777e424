//! The stages so far, and the layout of the rows that leave them.

use super::stage::{replace_with, unwind};
use crate::access::cases::first_match;
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::plan::node::KeyLookup;
use crate::plan::row::{self, DOCUMENT, UNINDEXED};
use crate::plan::window::Window;
use crate::value::{Fields, Value, doc, list};
use std::collections::BTreeSet;

/// [`crate::plan::node`] describes these.
#[derive(Clone, Default, PartialEq)]
pub enum Layout {
    #[default]
    Documents,
    Marked(BTreeSet<RelationId>),
    /// `sole` is the relation that every document was fetched by, if there is one. The others can be looked up.
    Keyed {
        relations: BTreeSet<RelationId>,
        key_lookup: KeyLookup,
        sole: Option<RelationId>,
    },
}

#[derive(Default)]
pub struct Rows {
    pub stages: Vec<Value>,
    pub layout: Layout,
    /// Each document is `{ _id: { root fields }, count }`, and stands for that many.
    pub are_counts: bool,
}

impl Rows {
    pub fn is_keyed(&self) -> bool {
        matches!(self.layout, Layout::Keyed { .. })
    }

    pub fn is_wrapped(&self) -> bool {
        self.layout != Layout::Documents
    }

    /// Whether a row says which of these hold for its document. A missing mark would read as false, and lift a ban.
    pub fn can_tell(&self, relations: &BTreeSet<RelationId>) -> bool {
        match &self.layout {
            Layout::Documents => relations.is_empty() && !self.are_counts,
            Layout::Marked(known) | Layout::Keyed { relations: known, .. } => relations.is_subset(known),
        }
    }

    /// The start of a path to a field of the document.
    pub fn prefix(&self) -> String {
        match self.layout {
            Layout::Keyed { .. } if self.are_counts => row::inside(&format!("{DOCUMENT}._id")),
            _ if self.is_wrapped() => row::inside(DOCUMENT),
            _ => String::new(),
        }
    }

    /// The expression for the whole document.
    pub fn document(&self) -> String {
        if self.is_wrapped() { row::read(DOCUMENT) } else { "$$ROOT".to_owned() }
    }

    pub fn marks(&self) -> BTreeSet<RelationId> {
        if let Layout::Marked(marks) = &self.layout { marks.clone() } else { BTreeSet::new() }
    }

    pub fn push(&mut self, stage: Value) {
        self.stages.push(stage);
    }

    pub fn extend(&mut self, stages: impl IntoIterator<Item = Value>) {
        self.stages.extend(stages);
    }

    /// Adds stages after which the rows have this layout.
    pub fn reshape(&mut self, stages: impl IntoIterator<Item = Value>, layout: Layout) {
        self.stages.extend(stages);
        self.layout = layout;
    }

    /// Adds working fields, whose expressions are written for the rows as they are now.
    pub fn add(&mut self, mut fields: Fields) {
        if self.is_wrapped() {
            return self.push(doc! { "$set" => Value::Doc(fields) });
        }
        fields.insert(0, (DOCUMENT.to_owned(), "$$ROOT".into()));
        self.reshape([replace_with(Value::Doc(fields))], Layout::Marked(BTreeSet::new()));
    }

    /// Sets `field` to whether the document passes `test`.
    pub fn decide_by_query(&mut self, field: &str, test: &Filter) {
        let choices = vec![(test, true.into()), (&Filter::TRUE, false.into())];
        self.choose_by_query(field, list![true, false], choices);
    }

    /// For tests that no expression can match exactly: sets `field` to the value of the first choice whose test holds. It
    /// copies each row once for each of `values`, and lets a query keep the one copy that is right.
    pub fn choose_by_query(&mut self, field: &str, values: Value, choices: Vec<(&Filter, Value)>) {
        let is = |value| Filter::field(field, Test::Compare(Comparator::Eq, value));
        let outcomes = choices.into_iter().map(|(test, value)| (test.under(DOCUMENT), is(value)));
        self.add(vec![(field.to_owned(), values)]);
        self.push(unwind(row::read(field)));
        self.extend(matching(&first_match(outcomes), ""));
    }

    pub fn unwrap(&mut self) {
        if self.is_wrapped() {
            self.reshape([replace_with(self.document())], Layout::Documents);
        }
    }
}

/// For rows that hold the document under `prefix`, and a mark for each relation in `filter`.
pub fn matching(filter: &Filter, prefix: &str) -> Option<Value> {
    let related = |id| doc! { row::mark(id) => true };
    (*filter != Filter::TRUE).then(|| doc! { "$match" => filter.to_query_under(prefix, &related) })
}

/// It always holds, but prevents a covered query.
pub fn needing_document() -> Filter {
    Filter::field(UNINDEXED, Test::Not(vec![Test::Size(i32::MAX.into())]))
}

pub fn windowing(window: &Window, prefix: &str) -> Vec<Value> {
    let keys = window.sort.iter().map(|(field, direction)| (format!("{prefix}{field}"), direction.clone()));
    let sort = (!window.sort.is_empty()).then(|| doc! { "$sort" => Value::object(keys) });
    let skip = (!window.skip.is_zero()).then(|| doc! { "$skip" => window.skip });
    let limit = window.limit.map(|limit| doc! { "$limit" => limit });
    sort.into_iter().chain(skip).chain(limit).collect()
}
