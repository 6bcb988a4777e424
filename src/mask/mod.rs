//! What a reader sees of a document.

pub mod raw;

use crate::budget::Weigh;
use crate::path::ANY;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::collections::BTreeMap;

/// For a document, or for a field of one. It reaches through arrays, as a projection does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct Mask {
    /// Whether a value that has no fields is shown. The fields that `exceptions` does not name follow it, unless that has [`ANY`].
    #[serde(rename = "rest")]
    pub shows_rest: bool,
    #[serde(serialize_with = "to_pairs", deserialize_with = "from_pairs")]
    #[cfg_attr(test, ts(as = "Vec<(String, Mask)>"))]
    pub exceptions: BTreeMap<String, Mask>,
}

static EVERYTHING: Mask = Mask::EVERYTHING;
static NOTHING: Mask = Mask { shows_rest: false, exceptions: BTreeMap::new() };

impl Mask {
    pub const EVERYTHING: Mask = Mask { shows_rest: true, exceptions: BTreeMap::new() };

    pub fn new(shows_rest: bool, fields: impl IntoIterator<Item = (String, Mask)>) -> Mask {
        let mut mask = Mask { shows_rest, exceptions: fields.into_iter().collect() };
        let others = mask.field(ANY).clone();
        mask.exceptions.retain(|_, field| *field != others);
        if others.shows_rest != shows_rest || others.is_partial() {
            mask.exceptions.insert(ANY.to_owned(), others);
        }
        mask
    }

    /// What a projection does that keeps these dotted paths, or drops them. None lies within another.
    pub fn of_projection<'p>(keeps: bool, paths: impl IntoIterator<Item = &'p str>) -> Mask {
        let mut root = Mask::new(!keeps, []);
        for path in paths {
            let named = path.split('.').fold(&mut root, |mask, name| {
                mask.exceptions.entry(name.to_owned()).or_insert_with(|| Mask::new(!keeps, []))
            });
            named.shows_rest = keeps;
        }
        root
    }

    /// `name` is one field's, whatever dots it has.
    pub fn field(&self, name: &str) -> &Mask {
        self.exceptions.get(name).or_else(|| self.exceptions.get(ANY)).unwrap_or(if self.shows_rest {
            &EVERYTHING
        } else {
            &NOTHING
        })
    }

    pub fn at<'p>(&self, parts: impl IntoIterator<Item = &'p str>) -> &Mask {
        parts.into_iter().fold(self, Mask::field)
    }

    /// Whether it shows all of the field.
    pub fn shows(&self, name: &str) -> bool {
        self.field(name).shows_everything()
    }

    /// Whether it shows none of the field.
    pub fn hides(&self, name: &str) -> bool {
        self.field(name).shows_nothing()
    }

    pub fn shows_everything(&self) -> bool {
        self.shows_rest && !self.is_partial()
    }

    pub fn shows_nothing(&self) -> bool {
        !self.shows_rest && !self.is_partial()
    }

    pub fn is_partial(&self) -> bool {
        !self.exceptions.is_empty()
    }

    /// Whether it shows all that `other` shows.
    pub fn covers(&self, other: &Mask) -> bool {
        let mut names = self.exceptions.keys().chain(other.exceptions.keys());
        (self.shows_rest || !other.shows_rest) && names.all(|name| self.field(name).covers(other.field(name)))
    }

    /// The fields that a projection must name: the hidden ones, or the shown ones where others are hidden.
    pub fn named(&self) -> impl Iterator<Item = &str> {
        self.exceptions.keys().map(String::as_str).filter(|name| self.hides(name) != self.hides(ANY))
    }

    /// Whether it treats the keys of some object alike, whatever they are, and not as it does a plain value there.
    pub fn has_wildcard(&self) -> bool {
        self.exceptions.contains_key(ANY) || self.exceptions.values().any(Mask::has_wildcard)
    }

    /// The mask that shows only what both do.
    pub fn intersection(&self, other: &Mask) -> Mask {
        self.combined(other, |a, b| a && b)
    }

    pub fn union(&self, other: &Mask) -> Mask {
        self.combined(other, |a, b| a || b)
    }

    fn combined(&self, other: &Mask, shows: fn(bool, bool) -> bool) -> Mask {
        let others = other.exceptions.keys().filter(|name| !self.exceptions.contains_key(*name));
        let field = |name: &String| (name.clone(), self.field(name).combined(other.field(name), shows));
        Mask::new(shows(self.shows_rest, other.shows_rest), self.exceptions.keys().chain(others).map(field))
    }

    /// The same mask, with all of this field shown.
    pub fn showing(mut self, name: &str) -> Mask {
        self.exceptions.insert(name.to_owned(), Mask::EVERYTHING);
        Mask::new(self.shows_rest, self.exceptions)
    }
}

/// In JavaScript, an object could not hold every name.
fn to_pairs<S: Serializer>(fields: &BTreeMap<String, Mask>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(fields)
}

fn from_pairs<'de, D: Deserializer<'de>>(given: D) -> Result<BTreeMap<String, Mask>, D::Error> {
    Ok(Vec::deserialize(given)?.into_iter().collect())
}

/// About the weight of the expression that applies the mask.
impl Weigh for Mask {
    fn weight(&self) -> usize {
        self.exceptions.values().map(|field| if field.is_partial() { 600 + field.weight() } else { 30 }).sum()
    }
}
