//! A role's condition on a document of another collection, and the keys by which the two are matched.

use super::Role;
use crate::error::{Code, Result};
use crate::expression::keys::{ONLY_KEY, keys_of, part_name};
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::value::Value;
use bson::{Bson, Document};
use itertools::Itertools;
use std::collections::BTreeSet;

/// Arrays in the fields of one key multiply.
const MOST_COMBINATIONS: usize = 10_000;
/// Keeps the grouping of keys linear. A key that misses its group only makes another branch.
const MOST_SEARCHED_GROUPS: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct Relation {
    pub target: String,
    pub target_filter: Filter,
    /// The conditions of `targetFilter` that read `$$DOC`. The other one has the rest.
    pub correlation: Option<Filter>,
    pub pairs: Vec<Pair>,
    /// `targetFieldArrayPath`, or nothing.
    pub array_path: String,
    /// It makes the targets a tree, in which each inherits from its ancestors. Its key is then a single field.
    pub parent_path: Option<String>,
    pub target_roles: Option<Vec<String>>,
    /// Its role needs there to be no target.
    pub is_absent: bool,
}

/// What a relation's keys look like.
pub enum KeyShape<'r> {
    /// All documents and targets share one key.
    None,
    Single(&'r Pair),
    /// An object with a value of each pair. Under a correlation, a target's key also has what that reads of the target.
    Combined(&'r [Pair]),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pair {
    pub local: String,
    /// `targetField`, under `targetFieldArrayPath`.
    pub target: String,
}

impl Relation {
    pub fn shape(&self) -> KeyShape<'_> {
        match (&self.pairs[..], &self.correlation) {
            ([], None) => KeyShape::None,
            ([only], None) => KeyShape::Single(only),
            (pairs, _) => KeyShape::Combined(pairs),
        }
    }

    pub fn single(&self) -> Option<&Pair> {
        if let KeyShape::Single(only) = self.shape() { Some(only) } else { None }
    }

    pub fn is_combined(&self) -> bool {
        matches!(self.shape(), KeyShape::Combined(_))
    }

    pub fn is_keyless(&self) -> bool {
        matches!(self.shape(), KeyShape::None)
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Filter> {
        [&self.target_filter].into_iter().chain(&self.correlation)
    }

    /// For its role's filter: whether a target is absent is unknown for a document whose key is null.
    pub fn key_is_known(&self) -> Filter {
        let pairs = self.pairs.iter().filter(|_| self.is_absent);
        let has_key = pairs.map(|pair| Filter::field(&pair.local, Test::Ne(Value::Null)));
        Filter::if_known(Filter::and(has_key), Filter::TRUE)
    }

    /// The `localField`, if there is exactly one.
    pub fn local_path(&self) -> Option<&str> {
        self.single().map(|pair| pair.local.as_str())
    }

    pub fn target_path(&self) -> Option<&str> {
        self.single().map(|pair| pair.target.as_str())
    }

    /// The target's key and parent.
    pub fn tree(&self) -> Option<(&str, &str)> {
        self.target_path().zip(self.parent_path.as_deref())
    }

    pub fn local_roots(&self) -> impl Iterator<Item = &str> {
        let compared = self.correlation.iter().flat_map(Filter::outer_paths);
        self.pairs.iter().map(|pair| pair.local.as_str()).chain(compared).map(path::root)
    }

    /// The root fields of a target that decide whether it qualifies, its own role aside.
    pub fn target_roots(&self) -> BTreeSet<&str> {
        let paths = self.pairs.iter().map(|pair| &pair.target).chain(&self.parent_path);
        paths.map(|field| path::root(field)).chain(self.conditions().flat_map(Filter::roots)).collect()
    }

    /// Whether `targetRoles` names this role of the target.
    pub fn accepts(&self, role: &Role) -> bool {
        self.target_roles.iter().flatten().any(|name| Some(name) == role.name.as_ref())
    }

    pub fn keys_of(&self, document: &Document) -> Result<Vec<Bson>> {
        self.keys_at(document, |pair| &pair.local)
    }

    pub fn keys_of_target(&self, target: &Document) -> Result<Vec<Bson>> {
        self.keys_at(target, |pair| &pair.target)
    }

    fn keys_at(&self, document: &Document, side: fn(&Pair) -> &str) -> Result<Vec<Bson>> {
        let pairs = match self.shape() {
            KeyShape::None => return Ok(vec![ONLY_KEY.into()]),
            KeyShape::Single(only) => {
                return Ok(keys_of(document, side(only)).into_iter().cloned().collect());
            }
            KeyShape::Combined(pairs) => pairs,
        };
        let lists: Vec<Vec<&Bson>> = pairs.iter().map(|pair| keys_of(document, side(pair))).collect();
        if lists.iter().map(Vec::len).fold(1, usize::saturating_mul) > MOST_COMBINATIONS {
            return Err(Code::TooLarge.at("", "the arrays in a relation's fields make more than 10,000 keys"));
        }
        let key = |parts: Vec<&Bson>| {
            Bson::Document((0..).map(part_name).zip(parts.into_iter().cloned()).collect())
        };
        Ok(lists.into_iter().multi_cartesian_product().map(key).collect())
    }

    /// Holds for the documents that have one of these keys, if there is no correlation.
    pub fn has_one_of(&self, keys: Vec<Value>) -> Filter {
        match &self.pairs[..] {
            [] => Filter::Const(!keys.is_empty()),
            [only] => Filter::field(&only.local, Test::In(keys.into())),
            pairs => {
                let parts = keys.iter().filter_map(Value::as_doc).filter(|parts| parts.len() == pairs.len());
                has_parts(pairs, parts.map(Vec::as_slice).collect())
            }
        }
    }

    /// Holds for the targets that share a key with the document.
    pub fn links_to(&self, document: &Document) -> Filter {
        let shares = |pair: &Pair| {
            Filter::field(&pair.target, Test::In(keys_of(document, &pair.local).into_iter().collect()))
        };
        Filter::and(self.pairs.iter().map(shares))
    }

    /// As in `projectID -> projects._id`.
    pub fn label(&self) -> String {
        let list = |side: fn(&Pair) -> &str| self.pairs.iter().map(side).join(", ");
        let (local, target) = (list(|pair| &pair.local), list(|pair| &pair.target));
        let up = self.parent_path.as_ref().map(|parent| format!(", up by {parent}")).unwrap_or_default();
        let label = match self.pairs.len() {
            0 => format!("any of {}", self.target),
            1 => format!("{local} -> {}.{target}{up}", self.target),
            _ => format!("({local}) -> {}.({target})", self.target),
        };
        if self.is_absent { format!("{label}, absent") } else { label }
    }
}

/// Keys that start alike share a branch. The server plans each branch of an `$or` by itself, and that is slow.
fn has_parts(pairs: &[Pair], keys: Vec<&[(String, Value)]>) -> Filter {
    let [first, rest @ ..] = pairs else { return Filter::TRUE };
    if rest.is_empty() {
        return Filter::field(&first.local, Test::In(keys.iter().map(|parts| parts[0].1.clone()).collect()));
    }
    let mut groups: Vec<Vec<&[(String, Value)]>> = Vec::new();
    for parts in keys {
        match groups.iter_mut().rev().take(MOST_SEARCHED_GROUPS).find(|group| group[0][0] == parts[0]) {
            Some(group) => group.push(parts),
            None => groups.push(vec![parts]),
        }
    }
    Filter::or(groups.into_iter().map(|group| {
        let starts_so = Filter::field(&first.local, Test::Compare(Comparator::Eq, group[0][0].1.clone()));
        Filter::and([starts_so, has_parts(rest, group.into_iter().map(|parts| &parts[1..]).collect())])
    }))
}
