//! The stages so far, and the layout of the rows that leave them.

use super::stage::replace_with;
use crate::filter::{Filter, RelationId};
use crate::plan::node::KeyLookup;
use crate::plan::row::{self, DOCUMENT};
use crate::plan::window::Window;
use crate::value::{Fields, Value, doc};
use std::collections::BTreeSet;

/// [`crate::plan::node`] describes most of these.
#[derive(Clone, Default, PartialEq)]
pub enum Layout {
    #[default]
    Documents,
    /// Documents `{ _id: { root fields }, count }`.
    Groups,
    /// Flagged rows and facts. With `of_groups`, the "document" is a group.
    Flagged {
        flags: BTreeSet<RelationId>,
        of_groups: bool,
    },
    KeySets,
    Sifted,
    Survey,
    /// `sole` is the relation that every document was fetched by, if there is one.
    Keyed {
        lookup: KeyLookup,
        sole: Option<RelationId>,
        of_groups: bool,
    },
    Counts,
    Keys,
}

#[derive(Default)]
pub struct Rows {
    pub stages: Vec<Value>,
    pub layout: Layout,
}

impl Rows {
    pub fn is_wrapped(&self) -> bool {
        matches!(self.layout, Layout::Flagged { .. } | Layout::Keyed { .. })
    }

    /// The start of a path to a field of the document.
    pub fn prefix(&self) -> String {
        match self.layout {
            Layout::Keyed { of_groups: true, .. } => row::inside(&format!("{DOCUMENT}._id")),
            _ if self.is_wrapped() => row::inside(DOCUMENT),
            _ => String::new(),
        }
    }

    /// The expression for the whole document.
    pub fn document(&self) -> String {
        if self.is_wrapped() { row::read(DOCUMENT) } else { "$$ROOT".to_owned() }
    }

    pub fn flags(&self) -> BTreeSet<RelationId> {
        if let Layout::Flagged { flags, .. } = &self.layout { flags.clone() } else { BTreeSet::new() }
    }

    /// Adds stages after which the rows have this layout.
    pub fn reshape(&mut self, stages: impl IntoIterator<Item = Value>, layout: Layout) {
        self.stages.extend(stages);
        self.layout = layout;
    }

    /// Adds working fields, whose expressions are written for the rows as they are now.
    pub fn add(&mut self, mut fields: Fields) {
        if self.is_wrapped() {
            self.stages.push(doc! { "$set" => Value::Doc(fields) });
            return;
        }
        fields.insert(0, (DOCUMENT.to_owned(), "$$ROOT".into()));
        self.reshape(
            [replace_with(Value::Doc(fields))],
            Layout::Flagged { flags: BTreeSet::new(), of_groups: false },
        );
    }

    pub fn unwrap(&mut self) {
        if self.is_wrapped() {
            self.reshape([replace_with(self.document())], Layout::Documents);
        }
    }
}

/// For rows that hold the document under `prefix`, and a flag for each relation in `filter`.
pub fn matching(filter: &Filter, prefix: &str) -> Option<Value> {
    let related = |id| doc! { row::flag(id) => true };
    (*filter != Filter::TRUE).then(|| doc! { "$match" => filter.to_query_under(prefix, &related) })
}

pub fn windowing(window: &Window, prefix: &str) -> Vec<Value> {
    let keys = window.sort.iter().map(|(field, direction)| (format!("{prefix}{field}"), direction.clone()));
    let sort = (!window.sort.is_empty()).then(|| doc! { "$sort" => Value::object(keys) });
    let skip = (!window.skip.is_zero()).then(|| doc! { "$skip" => window.skip });
    let limit = window.limit.map(|limit| doc! { "$limit" => limit });
    sort.into_iter().chain(skip).chain(limit).collect()
}
