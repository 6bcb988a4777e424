//! Guarded writes: what one touches, who may do that, and the statements that carry the check.

mod applier;
mod apply;
mod arrays;
mod check;
mod choice;
mod demands;
mod difference;
mod effect;
mod grants;
pub mod insert;
mod key_arrays;
pub mod key_paths;
mod named_ids;
pub mod permitted;
mod pipeline;
mod places;
mod positional;
mod reach;
mod replace;
mod shift;
pub mod stamps;
mod statement;
#[cfg(test)]
mod tests;
mod transfer;
mod trial;
mod update;
mod upsert;

use crate::access::{Access, BoundRole, cases, live};
use crate::config::Collection;
use crate::config::permissions::{Permissions, READ, UPDATE};
use crate::error::{Code, Result};
use crate::filter::{Filter, Test};
use crate::judge::EffectiveRoles;
use crate::mask::Mask;
use crate::plan::indexes::Listing;
use crate::plan::window::Count;
use crate::protocol::{Cardinality, Phase, Returns, TextCheck, WriteChange, WriteRequest};
use crate::query::find::{self, Read};
use crate::query::geo::refuse_near;
use crate::query::projection::Projection;
use crate::query::text::TextSearch;
use crate::value::slots::Slots;
use crate::value::{EMPTY, Fields, Value};
pub use choice::Data;
use demands::{FieldPaths, WrittenPaths};
use key_paths::KeyPaths;
use pipeline::Pipeline;
use std::collections::BTreeSet;
use std::rc::Rc;
use update::Update;

/// What the check does for each field of an update or a replacement, in the units of a plan's budget.
const FIELD_WEIGHT: usize = 45;

enum Change<'a> {
    Update(Update<'a>),
    Pipeline(Pipeline<'a>),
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
    /// What the change needs `Update` on, whatever the document. For a pipeline, the most that it can need.
    places: FieldPaths,
    /// In these root fields, a document can lessen that.
    ambiguous_roots: BTreeSet<&'a str>,
    key_paths: KeyPaths,
    /// Those of them at which the change may put an array.
    paths_at_risk: BTreeSet<String>,
    request: &'a WriteRequest,
    phase: Phase,
    /// The filter names its documents by `_id`.
    is_addressed: bool,
    only: Option<&'a [Value]>,
    /// The filter searches text, and the indexes have yet to be listed for it.
    awaits_listing: bool,
    text_check: Option<TextCheck>,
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
        let (mut read, projection) = find::parse(request.query.get(), access.payload.budget)?;
        refuse_near(&read.filter, "filter")?;
        if projection.is_positional() && request.returns() == Returns::After {
            let message = "the server has no positional projection of the changed document; use $elemMatch";
            return Err(Code::InvalidQuery.at("projection", message));
        }
        if projection.reads_metadata() {
            let message = "a written document comes back without its search's score; find it first, and write by its _id";
            return Err(Code::InvalidQuery.at("projection", message));
        }
        let is_addressed = read.filter.required_values("_id").is_some();
        let only = match &request.cardinality {
            Cardinality::Many { only: Some(ids), .. } => ids.0.as_array(),
            _ => None,
        };
        let among = only.map(|ids| Filter::field("_id", Test::In(ids.to_vec().into())));
        read.filter = Filter::and([read.filter].into_iter().chain(among));
        read.window.limit = (!request.is_many()).then_some(Count::of(1));
        let spend =
            |change| access.payload.budget.spend((FIELD_WEIGHT + collection.roles.len()) * fields_in(change));
        let change = match &request.change {
            WriteChange::Update { update, array_filters, pushed_by_user, .. } => {
                spend(update.get())?;
                if let Some(stages) = update.0.as_array() {
                    Change::Pipeline(Pipeline::parse(stages)?)
                } else {
                    update::refuse_renaming_stamps(update.get(), &collection.stamps)?;
                    let pushed = pushed_by_user.as_ref().and_then(|text| text.0.get("$push"));
                    Change::Update(
                        Update::parse(update.get(), array_filters.get())?.with_pushed_by_user(pushed),
                    )
                }
            }
            WriteChange::Replace { replacement, .. } => {
                spend(replacement.get())?;
                Change::Replace(update::replacement(replacement.get())?)
            }
            WriteChange::Delete => Change::Delete,
        };
        let (places, ambiguous_roots) = match &change {
            Change::Update(update) => {
                (update.demands(collection, None), update.ambiguous_roots(&collection.named))
            }
            Change::Pipeline(Pipeline { named: Some(roots), .. }) => {
                let mut demands = WrittenPaths::new(collection);
                roots.iter().for_each(|root| demands.add_all(&[root]));
                (demands.in_order(), BTreeSet::new())
            }
            _ => Default::default(),
        };
        let roles = access.roles(collection)?;
        let mut write = Write {
            places,
            ambiguous_roots,
            key_paths: match change {
                Change::Delete => KeyPaths::default(),
                _ => KeyPaths::of(access.policy, collection),
            },
            paths_at_risk: BTreeSet::new(),
            role_roots: live(&roles).flat_map(|bound| collection.roots_of(bound.role)).collect(),
            given_filter: request.query.0.get("filter").unwrap_or(&EMPTY),
            awaits_listing: false,
            text_check: None,
            access,
            collection,
            roles,
            slots,
            request_bytes,
            read,
            projection,
            change,
            request,
            phase,
            is_addressed,
            only,
        };
        write.paths_at_risk = write.find_paths_at_risk();
        if write.read.filter.uses("$text")
            && let Some(search) =
                TextSearch::of(&write.read.filter, collection, &write.reached(), write.listing())?
        {
            write.awaits_listing = search.check.is_none();
            (write.read.filter, write.text_check) = (search.filter, search.check);
        }
        Ok(write)
    }

    /// Makes it another write of the same shape.
    pub fn take_slots(&mut self, slots: Slots<'a>, request_bytes: usize) {
        (self.slots, self.request_bytes) = (slots, request_bytes);
        self.paths_at_risk = self.find_paths_at_risk();
    }

    fn listing(&self) -> Listing<'a> {
        Listing::new(&self.request.indexes.0, self.request.has_fresh_indexes)
    }

    /// Whether the write can choose a document of this standing.
    fn reaches(&self, effective: &EffectiveRoles) -> bool {
        match self.change {
            Change::Delete => effective.can_delete(),
            _ => self.can_address(&effective.permissions),
        }
    }

    fn can_address(&self, permissions: &Permissions) -> bool {
        permissions.allows_any(if self.is_addressed { READ | UPDATE } else { READ })
    }

    fn reached(&self) -> Vec<cases::Case> {
        match self.change {
            Change::Delete => cases::deletable(&self.roles, |_| true),
            _ => cases::admitting(&self.roles, |role| self.can_address(&role.permissions)),
        }
    }

    fn uses_first_match(&self) -> bool {
        matches!(&self.change, Change::Update(update) if update.uses_first_match())
    }

    /// Whether the caller's projection is tried before the write, so that it cannot fail afterwards. In a
    /// transaction its failure undoes the write anyway.
    fn tries_projection(&self) -> bool {
        !self.request.in_transaction() && !self.projection.is_plain()
    }

    /// The root fields that the projection reads, or `None` for all of them.
    fn projected_roots(&self) -> Option<BTreeSet<&str>> {
        let reads = &self.projection.reads;
        (!reads.whole_document).then(|| reads.roots().collect())
    }
}

/// The root fields of a replacement, or the paths of an update or of its stages.
fn fields_in(change: Option<&Value>) -> usize {
    if let Some(stages) = change.and_then(Value::as_array) {
        return stages.iter().map(|stage| fields_in(Some(stage))).sum();
    }
    let fields = change.and_then(Value::as_doc).into_iter().flatten();
    fields.map(|(_, value)| value.as_doc().map_or(1, Vec::len)).sum()
}

/// What is shown of a returned document, unless that is nothing.
fn mask_of(effective: &EffectiveRoles) -> Option<Mask> {
    effective.can_read().then(|| effective.mask.clone())
}
