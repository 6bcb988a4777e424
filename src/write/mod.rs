//! Guarded writes: what one touches, who may do that, and the statements that carry the check.

mod check;
mod field_paths;
mod plan;
pub mod stamps;
#[cfg(test)]
mod tests;
mod update;

pub use check::{duplicates, insert, permitted};
pub use plan::Data;

use crate::access::{Access, BoundRole, cases, live};
use crate::budget::Budget;
use crate::config::key_paths::KeyPaths;
use crate::config::permissions::{Permissions, READ, UPDATE};
use crate::config::{Collection, Role};
use crate::error::{Code, Result};
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId, Test};
use crate::path;
use crate::plan::indexes::Listing;
use crate::plan::window::Count;
use crate::protocol::{Cardinality, Isolation, Phase, Returns, TextCheck, WriteChange, WriteRequest};
use crate::query::find::{self, Read};
use crate::query::geo::refuse_near;
use crate::query::projection::Projection;
use crate::query::text::TextSearch;
use crate::value::slots::Slots;
use crate::value::{EMPTY, Fields, Value};
use field_paths::{FieldPaths, WrittenPaths};
use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use update::Update;
use update::pipeline::Pipeline;

/// What the check does for each field of an update or a replacement, in the units of a plan's budget.
const FIELD_WEIGHT: usize = 45;

enum Change<'a> {
    Update(Update<'a>),
    Pipeline(Pipeline<'a>),
    Replace(&'a Fields),
    Delete,
}

/// Some root fields, or `None` for all of them.
type Roots<'r> = Option<BTreeSet<&'r str>>;

/// An update, a replacement or a delete, parsed for one user. `plan/` and `check/` have its methods.
pub struct Write<'a> {
    access: Access<'a>,
    collection: &'a Collection,
    roles: Rc<[BoundRole<'a>]>,
    /// The root fields on which this user's roles depend, those that the document has as its own target too.
    role_roots: BTreeSet<&'a str>,
    /// The change touches one of `role_roots`, or could.
    may_change_role: bool,
    slots: Slots<'a>,
    /// The roles' filters, once a check has made them. The writes that [`Write::take_slots`] makes of it share them.
    filters: OnceCell<Rc<[Matcher]>>,
    /// About the size of the caller's arguments as BSON. 0 when only planning.
    request_bytes: usize,
    read: Read,
    projection: Projection,
    change: Change<'a>,
    /// The root fields that it can change in a stored document.
    touched: Roots<'a>,
    /// What the change needs `Update` on, whatever the document. For a pipeline, the most that it can need.
    paths: FieldPaths,
    /// The root fields in which a numeric part may be a name or a position, so a document may need fewer `paths`.
    ambiguous_roots: BTreeSet<&'a str>,
    /// The collection's references at which it may add a value.
    references: Vec<RelationId>,
    key_paths: &'a KeyPaths,
    /// The key paths at which the change may put an array.
    paths_at_risk: BTreeSet<String>,
    request: &'a WriteRequest,
    phase: Phase,
    /// The caller's filter names its documents by `_id`.
    names_ids: bool,
    /// See [`Cardinality::Many`].
    only: Option<&'a [Value]>,
    /// See [`crate::access::sharding::Sharding::shard_key`].
    shard_key: Vec<&'a str>,
    /// The filter searches text, and the indexes have yet to be listed for it.
    awaits_listing: bool,
    text_check: Option<TextCheck>,
}

impl<'a> Change<'a> {
    fn parse(given: &'a WriteChange, collection: &Collection, budget: &Budget) -> Result<Self> {
        let spend = |change| budget.spend((FIELD_WEIGHT + collection.roles.len()) * fields_in(change));
        match given {
            WriteChange::Update { update: given, array_filters, pushed_by_user, .. } => {
                spend(&given.0)?;
                if let Some(stages) = given.0.as_array() {
                    return Pipeline::parse(stages).map(Change::Pipeline);
                }
                update::refuse_renaming_stamps(&given.0, &collection.stamps)?;
                let pushed = pushed_by_user.as_ref().and_then(|text| text.0.get("$push"));
                Update::parse(&given.0, array_filters.get(), pushed).map(Change::Update)
            }
            WriteChange::Replace { replacement, .. } => {
                spend(&replacement.0)?;
                update::replacement(&replacement.0).map(Change::Replace)
            }
            WriteChange::Delete => Ok(Change::Delete),
        }
    }
}

impl<'a> Write<'a> {
    pub fn new(
        mut access: Access<'a>,
        collection: &'a Collection,
        request: &'a WriteRequest,
        phase: Phase,
        slots: Slots<'a>,
        request_bytes: usize,
    ) -> Result<Self> {
        let (mut read, projection) = parse_query(request, access.payload.budget)?;
        let names_ids = read.filter.required_values("_id").is_some();
        let only = match &request.cardinality {
            Cardinality::Many { only: Some(ids), .. } => ids.0.as_array(),
            _ => None,
        };
        let id_in = |key: &Value| key.as_array().and_then(<[_]>::first).unwrap_or(key).clone();
        let among = only.map(|keys| has_id_in(keys.iter().map(id_in)));
        read.filter = Filter::and([read.filter].into_iter().chain(among));
        read.window.limit = (!request.is_many()).then_some(Count::of(1));

        let change = Change::parse(&request.change, collection, access.payload.budget)?;
        let touched = match &change {
            Change::Update(update) => Some(update.roots()),
            Change::Pipeline(pipeline) => pipeline.named.clone(),
            _ => None,
        };
        let (paths, ambiguous_roots) = match &change {
            Change::Update(update) => {
                (update.paths(collection, None), update.ambiguous_roots(&collection.named))
            }
            _ => {
                let mut written = WrittenPaths::new(collection);
                touched.iter().flatten().for_each(|root| written.add_all(&[root]));
                (written.for_update(), BTreeSet::new())
            }
        };
        let roles = access.roles(collection)?;
        let role_roots: BTreeSet<_> =
            live(&roles).flat_map(|bound| collection.roots_of(bound.role)).collect();
        let may_set = |field: &str| match &change {
            Change::Update(update) => update.changes().any(|operation| operation.may_set(field)),
            Change::Delete => false,
            _ => includes(&touched, path::root(field)),
        };
        let referring = collection.references.iter().filter(|one| may_set(&one.pairs[0].local));
        let mut write = Write {
            references: referring.map(|one| access.reference(one)).collect::<Result<_>>()?,
            key_paths: KeyPaths::of(access.policy, collection),
            may_change_role: role_roots.iter().any(|root| includes(&touched, root)),
            shard_key: access.sharding.shard_key(&collection.name),
            paths_at_risk: BTreeSet::new(),
            awaits_listing: false,
            text_check: None,
            filters: OnceCell::new(),
            access,
            collection,
            roles,
            role_roots,
            slots,
            request_bytes,
            read,
            projection,
            change,
            touched,
            paths,
            ambiguous_roots,
            request,
            phase,
            names_ids,
            only,
        };
        write.paths_at_risk = write.find_paths_at_risk();
        if write.read.filter.uses("$text")
            && let Some(search) =
                TextSearch::of(&write.read.filter, collection, &write.cases(), write.listing())?
        {
            write.awaits_listing = search.check.is_none();
            (write.read.filter, write.text_check) = (search.filter, search.check);
        }
        Ok(write)
    }

    /// Makes it another write of the same shape and the same user, for a row of the same cursor.
    pub fn take_slots(&mut self, slots: Slots<'a>, request_bytes: usize) {
        (self.slots, self.request_bytes) = (slots, request_bytes);
        self.paths_at_risk = self.find_paths_at_risk();
    }

    fn listing(&self) -> Listing<'a> {
        Listing::new(&self.request.indexes.0, self.request.has_fresh_indexes)
    }

    fn given_filter(&self) -> &'a Value {
        self.request.query.0.get("filter").unwrap_or(&EMPTY)
    }

    fn update(&self) -> Option<&Update<'a>> {
        if let Change::Update(update) = &self.change { Some(update) } else { None }
    }

    fn is_delete(&self) -> bool {
        matches!(self.change, Change::Delete)
    }

    /// Whether a transaction of the guard's own keeps the documents as they were checked.
    fn is_isolated(&self) -> bool {
        self.request.isolation == Isolation::OwnTransaction
    }

    /// Whether it can change the root field of this path.
    fn may_touch(&self, field: &str) -> bool {
        !self.is_delete() && includes(&self.touched, path::root(field))
    }

    /// The server refuses an upsert with `$expr`, even where a document matches.
    fn is_invalid_upsert(&self) -> bool {
        self.request.is_upsert() && self.given_filter().contains(&|part| part.get("$expr").is_some())
    }

    /// An update can find a document that the user cannot read, but only by its `_id`.
    fn can_find(&self, permissions: &Permissions) -> bool {
        permissions.allows_any(if self.names_ids { READ | UPDATE } else { READ })
    }

    /// The cases that admit the documents that the write can match.
    fn cases(&self) -> Vec<cases::Case> {
        match self.change {
            Change::Delete => cases::deletable(&self.roles, |_| true),
            _ => cases::admitting(&self.roles, |role| self.can_find(&role.permissions)),
        }
    }

    /// The root fields in which it may change elements that the role has a condition on.
    fn element_roots<'r>(&self, role: &'r Role) -> Vec<&'r str> {
        role.element_roots().filter(|root| self.may_touch(root)).collect()
    }

    /// Whether the role needs the changed document's roles to be found again. Under a union, a denial that
    /// could hold for it needs that too, unless the role has `after`.
    fn rejudges_for(&self, role: &Role) -> bool {
        role.must_get_role()
            || (role.after.is_none() && role.is_united && self.collection.denials().next().is_some())
    }

    fn uses_first_match(&self) -> bool {
        self.update().is_some_and(Update::uses_first_match)
    }

    /// Whether the caller's projection is tried before the write, so that it cannot fail afterwards. In a
    /// transaction its failure undoes the write anyway.
    fn tries_projection(&self) -> bool {
        !self.request.in_transaction() && !self.projection.is_plain()
    }

    /// The root fields on which it is tried. A projection that cannot fail on a value needs none.
    fn previewed_roots(&self) -> Roots<'_> {
        let reads = &self.projection.reads;
        match self.tries_projection() && reads.can_fail {
            true => (!reads.whole_document).then(|| reads.roots().collect()),
            false => Some(BTreeSet::new()),
        }
    }
}

/// The caller's filter, sort and projection, unless a write cannot have them.
fn parse_query(request: &WriteRequest, budget: &Budget) -> Result<(Read, Projection)> {
    let (read, projection) = find::parse(request.query.get(), budget)?;
    refuse_near(&read.filter, "filter")?;
    if projection.is_positional() && request.returns() == Returns::After {
        let message = "the server has no positional projection of the changed document; use $elemMatch";
        return Err(Code::InvalidQuery.at("projection", message));
    }
    if projection.reads_metadata() {
        let message =
            "a written document comes back without its search's score; find it first, and write by its _id";
        return Err(Code::InvalidQuery.at("projection", message));
    }
    Ok((read, projection))
}

fn has_id_in(ids: impl IntoIterator<Item: Into<Value>>) -> Filter {
    Filter::field("_id", Test::In(ids.into_iter().collect()))
}

fn includes(roots: &Roots, root: &str) -> bool {
    roots.as_ref().is_none_or(|roots| roots.contains(root))
}

/// The root fields of a replacement, or the paths of an update or of its stages.
fn fields_in(change: &Value) -> usize {
    match change {
        Value::Array(stages) => stages.iter().map(fields_in).sum(),
        Value::Doc(fields) => fields.iter().map(|(_, value)| value.as_doc().map_or(1, Vec::len)).sum(),
        _ => 0,
    }
}
