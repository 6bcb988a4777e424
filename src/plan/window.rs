//! Sort, skip and limit.

use crate::filter::path;
use crate::value::{Fields, MAX_SAFE_INTEGER, Value, doc};

#[derive(Clone, Default, PartialEq)]
pub struct Window {
    pub sort: Fields,
    pub skip: u64,
    pub limit: Option<u64>,
}

impl Window {
    /// For rows that hold the document under `prefix`.
    pub fn stages(&self, prefix: &str) -> Vec<Value> {
        let keys = self.sort.iter().map(|(field, direction)| (format!("{prefix}{field}"), direction.clone()));
        let sort = (!self.sort.is_empty()).then(|| doc! { "$sort" => Value::Doc(keys.collect()) });
        let skip = (self.skip > 0).then(|| doc! { "$skip" => self.skip });
        let limit = self.limit.map(|limit| doc! { "$limit" => limit });
        sort.into_iter().chain(skip).chain(limit).collect()
    }

    /// Every row up to the end of this window: all that one of several sources can contribute to it.
    pub fn top(&self) -> Window {
        let limit = self.limit.map(|limit| limit.saturating_add(self.skip).min(MAX_SAFE_INTEGER));
        Window { sort: self.sort.clone(), skip: 0, limit }
    }

    pub fn sort_only(&self) -> Window {
        Window { sort: self.sort.clone(), ..Window::default() }
    }

    pub fn without_sort(&self) -> Window {
        Window { sort: Fields::new(), ..*self }
    }

    /// The server fails on a document with arrays in two sort keys, or with an ambiguous numeric path.
    /// Such a sort must not meet a hidden document.
    pub fn sort_can_fail(&self) -> bool {
        self.sort.iter().filter(|(field, _)| field != "_id").count() > 1
            || self.sort.iter().any(|(field, _)| path::has_numeric_part(field))
    }
}
