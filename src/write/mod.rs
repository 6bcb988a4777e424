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
mod update;
mod upsert;

use crate::access::{Access, BoundRole, can_delete, can_read, live};
use crate::config::permissions::{Mask, UPDATE};
use crate::config::{Collection, Role};
use crate::error::Result;
use crate::filter::{Comparator, Filter, Test};
use crate::plan::window::Count;
use crate::query::geo::refuse_near;
use crate::query::projection::Projection;
use crate::query::{Read, find};
use crate::value::slots::Slots;
use crate::value::{EMPTY, Fields, Value, doc};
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

/// Which state of the document goes back to the caller.
#[derive(Clone, Copy, PartialEq)]
enum Returns {
    Nothing,
    Before,
    After,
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
}

impl<'a> Write<'a> {
    /// `request` has `query`, `update` unless it deletes, and the options that matter here.
    pub fn new(
        mut access: Access<'a>,
        collection: &'a Collection,
        request: &'a Value,
        slots: Slots<'a>,
        request_bytes: usize,
    ) -> Result<Self> {
        let (mut read, projection) = find::parse(request.get("query"), access.payload.budget)?;
        refuse_near(&read.filter, "filter")?;
        // A write to many documents retries one of them by naming it.
        let only = request.as_doc().into_iter().flatten().find(|(key, _)| key == "only");
        let only = only.map(|(_, id)| Filter::field("_id", Test::Compare(Comparator::Eq, id.clone())));
        let is_many = request.is_true("many") && only.is_none();
        read.filter = Filter::and([read.filter].into_iter().chain(only));
        read.window.limit = (!is_many).then_some(Count::of(1));
        access
            .payload
            .budget
            .spend((FIELD_WEIGHT + collection.roles.len()) * fields_in(request.get("update")))?;
        let change = match request.get("kind").and_then(Value::as_str) {
            Some("delete") => Change::Delete,
            Some("replace") => Change::Replace(update::replacement(request.get("update"))?),
            _ => Change::Update(Update::parse(request.get("update"), request.get("arrayFilters"))?),
        };
        let returns = match request.get("returns").and_then(Value::as_str) {
            Some("before") => Returns::Before,
            Some("after") => Returns::After,
            _ => Returns::Nothing,
        };
        let roles = access.roles(collection)?;
        Ok(Write {
            role_roots: live(&roles).flat_map(|bound| collection.roots_of(bound.role)).collect(),
            is_streamed: is_many && (request.is_true("streamed") || matches!(change, Change::Delete)),
            given_filter: request.get("query").and_then(|query| query.get("filter")).unwrap_or(&EMPTY),
            is_upsert: request.is_true("upsert"),
            in_transaction: request.is_true("inTransaction"),
            access,
            collection,
            roles,
            slots,
            request_bytes,
            read,
            projection,
            change,
            returns,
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
fn view_of(role: &Role) -> Option<Value> {
    can_read(role).then(|| as_paths(&role.permissions.mask()))
}

/// In the form of [`Projection::as_paths`].
fn as_paths(mask: &Mask) -> Value {
    doc! { "keeps" => !mask.shows_rest, "paths" => mask.named().collect::<Value>() }
}

/// One entry of `issues` in an `AuthorizationError`.
fn issue(field: Option<&str>, text: &str) -> Value {
    match field {
        Some(field) => doc! { "type" => "field", "field" => field, "issue" => text },
        None => doc! { "type" => "document", "issue" => text },
    }
}
