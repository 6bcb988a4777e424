//! Guarded writes: what one touches, who may do that, and the statements that carry the check.

mod applier;
mod apply;
mod arrays;
mod check;
mod choice;
mod effect;
pub mod insert;
pub mod judge;
mod own_target;
mod places;
mod positional;
mod rehearsal;
mod replace;
mod statement;
mod stored;
#[cfg(test)]
mod tests;
mod update;
mod upsert;

use crate::access::{Access, BoundRole, can_delete, can_read, live};
use crate::config::permissions::{Mask, UPDATE};
use crate::config::{Collection, Role};
use crate::error::Result;
use crate::filter::{Comparator, Filter, Test};
use crate::plan::indexes::Indexes;
use crate::plan::window::Count;
use crate::protocol::replies::Paths;
use crate::protocol::requests::{Returns, WriteKind, WriteRequest};
use crate::query::find::{self, Read};
use crate::query::geo::refuse_near;
use crate::query::projection::Projection;
use crate::value::slots::Slots;
use crate::value::{EMPTY, Fields, Value};
use std::collections::BTreeSet;
use std::rc::Rc;
use update::Update;

/// What the check does for each field of an update or a replacement, in the units of a plan's budget.
const FIELD_WEIGHT: usize = 45;

enum Change<'a> {
    Update(Update<'a>),
    Replace(&'a Fields),
    Delete,
}

/// An update, a replacement or a delete.
pub struct Write<'a> {
    access: Access<'a>,
    collection: &'a Collection,
    roles: Rc<[BoundRole<'a>]>,
    /// The root fields on which this user's roles depend, those that the document has as its own target too.
    role_roots: BTreeSet<&'a str>,
    slots: Slots<'a>,
    /// About the size of the caller's arguments as BSON. 0 when only planning.
    request_bytes: usize,
    given_filter: &'a Value,
    read: Read,
    projection: Projection,
    change: Change<'a>,
    returns: Returns,
    is_many: bool,
    is_upsert: bool,
    in_transaction: bool,
    /// The documents are written while the cursor that gives them is still open.
    is_streamed: bool,
    indexes: Option<Indexes>,
    /// The server has not been asked for them.
    indexes_unknown: bool,
}

impl<'a> Write<'a> {
    pub fn new(
        mut access: Access<'a>,
        collection: &'a Collection,
        request: &'a WriteRequest,
        slots: Slots<'a>,
        request_bytes: usize,
    ) -> Result<Self> {
        let (mut read, projection) = find::parse(request.query.get(), access.payload.budget)?;
        refuse_near(&read.filter, "filter")?;
        let only =
            request.only.as_ref().map(|id| Filter::field("_id", Test::Compare(Comparator::Eq, id.0.clone())));
        let is_many = request.is_many && only.is_none();
        read.filter = Filter::and([read.filter].into_iter().chain(only));
        read.window.limit = (!is_many).then_some(Count::of(1));
        let update = request.update.get();
        access.payload.budget.spend((FIELD_WEIGHT + collection.roles.len()) * fields_in(update))?;
        let change = match request.kind {
            WriteKind::Update => Change::Update(Update::parse(update, request.array_filters.get())?),
            WriteKind::Replace => Change::Replace(update::replacement(update)?),
            WriteKind::Delete => Change::Delete,
        };
        let roles = access.roles(collection)?;
        Ok(Write {
            role_roots: live(&roles).flat_map(|bound| collection.roots_of(bound.role)).collect(),
            is_streamed: is_many && request.is_streamed,
            given_filter: request.query.0.get("filter").unwrap_or(&EMPTY),
            indexes: request.indexes.0.as_array().map(Indexes::parse),
            indexes_unknown: request.indexes.get().is_none(),
            is_upsert: request.is_upsert,
            in_transaction: request.in_transaction,
            returns: request.returns,
            access,
            collection,
            roles,
            slots,
            request_bytes,
            read,
            projection,
            change,
            is_many,
        })
    }

    /// Whether the write can choose documents of this role.
    fn reaches(&self, role: &Role) -> bool {
        let is_addressed =
            || role.permissions.allows_any(UPDATE) && self.read.filter.required_values("_id").is_some();
        match self.change {
            Change::Delete => can_delete(role),
            _ => can_read(role) || is_addressed(),
        }
    }

    fn uses_first_match(&self) -> bool {
        matches!(&self.change, Change::Update(update) if update.uses_first_match())
    }

    /// Whether the caller's projection is tried before the write, so that it cannot fail afterwards. In a
    /// transaction its failure undoes the write anyway.
    fn tries_projection(&self) -> bool {
        !self.in_transaction && !self.projection.is_plain()
    }

    /// The root fields that the projection reads, or `None` for all of them.
    fn projected_roots(&self) -> Option<BTreeSet<&str>> {
        let reads = &self.projection.reads;
        (!reads.whole_document).then(|| reads.roots.iter().map(String::as_str).collect())
    }
}

/// The root fields of a replacement, or the paths of an update.
fn fields_in(change: Option<&Value>) -> usize {
    let fields = change.and_then(Value::as_doc).into_iter().flatten();
    fields.map(|(_, value)| value.as_doc().map_or(1, Vec::len)).sum()
}

/// What a role shows of a returned document, unless that is nothing.
fn mask_of(role: &Role) -> Option<Paths> {
    can_read(role).then(|| as_paths(&role.permissions.mask()))
}

fn as_paths(mask: &Mask) -> Paths {
    Paths::new(!mask.shows_rest, mask.named())
}
