//! The fields on which a write needs a permission.

use crate::config::Collection;
use crate::config::permissions::{Permissions, UPDATE};
use crate::path::spelled;
use crate::protocol::Issue;
use crate::value::{Kind, Value};
use std::collections::BTreeSet;
use std::rc::Rc;

/// The names that lead to a field. It goes only as deep as some role of the collection tells fields apart, so
/// each role has one answer for it, and for all in it that has no path of its own.
pub type FieldPath = Vec<String>;
pub type FieldPaths = Rc<[FieldPath]>;

/// Collects the field paths of one write.
#[derive(Clone)]
pub struct WrittenPaths<'a> {
    collection: &'a Collection,
    pub all: Vec<FieldPath>,
}

impl<'a> WrittenPaths<'a> {
    pub fn new(collection: &'a Collection) -> Self {
        WrittenPaths { collection, all: Vec::new() }
    }

    /// For the value at the path, without the named fields in it.
    pub fn add_one(&mut self, parts: &[&str]) {
        self.all.push(self.locate(parts).0);
    }

    /// For the path and every path below it.
    pub fn add_all(&mut self, parts: &[&str]) {
        let (path, nested) = self.locate(parts);
        self.all.extend(with_all_below(path, nested));
    }

    /// For the paths that a new value holds.
    pub fn add_held(&mut self, parts: &[&str], value: &Value) {
        let (mut path, nested) = self.locate(parts);
        let mut found = BTreeSet::new();
        held(&mut path, nested, value, &mut found);
        self.all.extend(found);
    }

    /// For an update, whose stamps need no permission.
    pub fn for_update(mut self) -> FieldPaths {
        self.all.retain(|path| !self.collection.stamps.sets_on_update(&path[0]));
        self.all.sort();
        self.all.dedup();
        self.all.into()
    }

    /// The path, cut off where no role looks deeper, and what is named in it.
    fn locate(&self, parts: &[&str]) -> (FieldPath, Option<&'a Permissions>) {
        let (mut path, mut nested) = (FieldPath::new(), Some(&self.collection.named));
        for part in parts {
            let Some(holder) = nested else { break };
            path.push(part.to_string());
            nested = holder.nested(part);
        }
        (path, nested)
    }
}

/// Why these permissions do not allow a change to these paths.
pub fn refusals(paths: &[FieldPath], permissions: &Permissions) -> Vec<Issue> {
    if paths.is_empty() && !permissions.allows_any(UPDATE) {
        return vec![Issue::Document { issue: "the role may not update this document" }];
    }
    let refused = paths.iter().filter(|path| permissions.flags_at(path) & UPDATE == 0);
    refused.map(|path| Issue::of_field(&spelled(path), "the role may not update this field")).collect()
}

fn with_all_below(path: FieldPath, nested: Option<&Permissions>) -> Vec<FieldPath> {
    let below = nested.map(Permissions::paths).unwrap_or_default();
    let longer = |more: Vec<&str>| path.iter().cloned().chain(more.into_iter().map(str::to_owned)).collect();
    [Vec::new()].into_iter().chain(below).map(longer).collect()
}

fn held(path: &mut FieldPath, nested: Option<&Permissions>, value: &Value, found: &mut BTreeSet<FieldPath>) {
    match (nested, value) {
        (Some(_), Value::Array(items)) if !items.is_empty() => {
            items.iter().for_each(|item| held(path, nested, item, found))
        }
        (Some(holder), Value::Doc(fields)) if !fields.is_empty() => {
            for (name, field) in fields {
                path.push(name.clone());
                held(path, holder.nested(name), field, found);
                path.pop();
            }
        }
        // A DBRef has fields, and they are not spelled out.
        _ => found.extend(with_all_below(path.clone(), nested.filter(|_| value.is_kind(Kind::Syntax)))),
    }
}
