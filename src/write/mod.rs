//! Guarded writes: what one touches, who may do that, and the statements that carry the check.

mod apply;
mod arrays;
mod check;
mod effect;
pub mod insert;
pub mod judge;
mod positional;
mod statement;
mod update;
mod upsert;

use crate::access::cases::{self, Case, masks};
use crate::access::{Access, BoundRelation, BoundRole, can_delete, can_read};
use crate::config::permissions::UPDATE;
use crate::config::{Collection, Role};
use crate::error::{Code, Result};
use crate::filter::emit::relation_flag;
use crate::filter::{Comparator, Filter, Test};
use crate::plan::rows::barrier;
use crate::plan::{Output, Planner, Selection};
use crate::query::geo::refuse_near;
use crate::query::restrict::{Residual, restrict};
use crate::query::{Read, find};
use crate::value::slots::Slots;
use crate::value::{Fields, Value, doc, list};
use std::collections::BTreeSet;
use std::rc::Rc;
use update::Update;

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
    slots: Slots<'a>,
    read: Read,
    projection: Vec<Value>,
    change: Change<'a>,
    returns: Returns,
    is_many: bool,
    in_transaction: bool,
}

impl<'a> Write<'a> {
    /// `request` has `query`, at most one of `update` and `replacement`, and the options that matter here.
    pub fn new(
        mut access: Access<'a>,
        collection: &'a Collection,
        request: &'a Value,
        slots: Slots<'a>,
    ) -> Result<Self> {
        let (mut read, projection) = find::parse(request.get("query"))?;
        refuse_near(&read.filter, "filter")?;
        // A write to many documents retries one of them by naming it.
        let only = request.as_doc().into_iter().flatten().find(|(key, _)| key == "only");
        let only = only.map(|(_, id)| Filter::field("_id", Test::Compare(Comparator::Eq, id.clone())));
        let is_many = request.is_true("many") && only.is_none();
        read.filter = Filter::and([read.filter].into_iter().chain(only));
        read.window.limit = (!is_many).then_some(1);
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
        let in_transaction = request.is_true("inTransaction");
        Ok(Write {
            access,
            collection,
            roles,
            slots,
            read,
            projection,
            change,
            returns,
            is_many,
            in_transaction,
        })
    }

    /// `{ direct, select, projection }`. `direct` is a filter under which the write needs no earlier read, and
    /// `select` gives the rows for [`Write::check`]. Where `select` is null, `direct` is the whole story.
    pub fn plan(&self) -> Result<Value> {
        let (selection, residual) = self.restricted()?;
        let direct = self.direct(&selection, &residual);
        let is_conclusive = direct.as_ref().is_some_and(|(_, is_conclusive)| *is_conclusive);
        // The caller's own conditions stay in plain sight: a sharded cluster routes the write by them.
        let direct = direct.map(|(by_role, _)| match selection.common.pinned_values("_id") {
            Some(_) if by_role != Filter::TRUE => {
                doc! { "$and" => list![selection.common.to_query(), statement::unindexed(vec![by_role.to_query()])] }
            }
            _ => Filter::and([selection.common.clone(), by_role]).to_query(),
        });
        let select = if is_conclusive { None } else { Some(self.select(selection, &residual)?) };
        Ok(doc! { "direct" => direct, "select" => select, "projection" => self.projection.clone() })
    }

    /// Whether the write can choose documents of this role.
    fn reaches(&self, role: &Role) -> bool {
        let is_addressed =
            || self.read.filter.pinned_values("_id").is_some() && role.permissions.allows_any(UPDATE);
        match self.change {
            Change::Delete => can_delete(role),
            _ => can_read(role) || is_addressed(),
        }
    }

    fn restricted(&self) -> Result<(Selection<'a>, Residual)> {
        restrict(
            &self.collection.name,
            cases::admitting(&self.roles, |role| self.reaches(role)),
            self.read.clone(),
        )
    }

    /// The root fields on which this user's roles depend.
    fn role_roots(&self) -> BTreeSet<&'a str> {
        self.roles
            .iter()
            .filter(|bound| bound.filter != Filter::FALSE)
            .flat_map(|bound| bound.role.roots())
            .collect()
    }

    /// The relations whose target is this same collection.
    fn own_relations(&self) -> impl Iterator<Item = &BoundRelation<'a>> {
        let relations = self
            .roles
            .iter()
            .filter(|bound| bound.filter != Filter::FALSE)
            .filter_map(|bound| bound.relation);
        relations
            .map(|id| self.access.relation(id))
            .filter(|relation| relation.config.target == self.collection.name)
    }

    /// What the roles ask of the documents that can be written unseen, and whether no others could be refused.
    fn direct(&self, selection: &Selection, residual: &Residual) -> Option<(Filter, bool)> {
        let is_plain =
            residual.is_empty() && selection.window.sort.is_empty() && self.returns == Returns::Nothing;
        let whole = cases::condition(&selection.cases);
        if !is_plain || !whole.is_local() {
            return None;
        }
        let update = match &self.change {
            Change::Delete => return Some((whole, true)),
            Change::Update(update) if !self.collection.has_schema && !update.uses_first_match() => update,
            _ => return None,
        };
        let moves = update.roots().iter().any(|root| self.role_roots().contains(root));
        let needs_no_read = |role: &Role| {
            update.refusals(role).is_empty()
                && role.update_validator.is_none()
                && (role.allows_transfer || !moves)
                && update.dependent_roots().iter().all(|root| role.permissions.mask().shows(root))
        };
        let reached = cases::admitting(&self.roles, |role| self.reaches(role));
        let unseen = cases::admitting(&self.roles, |role| self.reaches(role) && needs_no_read(role));
        if unseen == reached {
            return Some((whole, true));
        }
        // One document is all that is asked for, so any that may be written will do.
        let filter = Filter::and([whole, cases::condition(&unseen)]);
        (!self.is_many && filter != Filter::FALSE && filter.is_local()).then_some((filter, false))
    }

    fn select(&self, mut selection: Selection, residual: &Residual) -> Result<Vec<Value>> {
        let reads_everything =
            residual.filter.opaques().any(|o| o.reads.whole_document || o.operator != "$expr");
        if reads_everything {
            let message =
                "a write's filter cannot sample, or read the whole document as $$ROOT and $jsonSchema do";
            return Err(Code::UnsafeQuery.at("filter", message));
        }
        let relations = selection.cases.iter().filter_map(|case: &Case| case.relation).collect();
        selection.output = Output::Facts { relations, with_view: !residual.is_empty() };
        // In `_id` order, the cursor cannot meet a document again after the write has moved it in an index.
        if self.is_many && !matches!(self.change, Change::Delete) {
            selection.window.sort = vec![("_id".to_owned(), 1.into())];
        }
        let planner = Planner { may_union: !self.in_transaction, ..Planner::nested(&self.access) };
        let mut stages = if selection.common.uses("$text") {
            planner.per_document(&selection)
        } else {
            planner.select(&selection)
        };
        if !residual.is_empty() {
            stages.extend([vec![barrier()], residual.stages("v."), vec![doc! { "$unset" => "v" }]].concat());
        }
        if let Some(roots) = self.needed_roots(&selection) {
            let flags = selection.cases.iter().filter_map(|case| case.relation).collect::<BTreeSet<_>>();
            let fields =
                roots.into_iter().map(|root| format!("d.{root}")).chain(flags.into_iter().map(relation_flag));
            stages.push(doc! { "$project" => Value::Doc(fields.map(|field| (field, 1.into())).collect()) });
        }
        Ok(stages)
    }

    /// The root fields that the check reads, or `None` for all of them.
    fn needed_roots(&self, selection: &Selection) -> Option<BTreeSet<&str>> {
        let mut roots = &self.role_roots() | &self.read.filter.roots();
        roots.insert("_id");
        match &self.change {
            Change::Delete => {}
            Change::Update(update)
                if !self.collection.has_schema && self.own_relations().next().is_none() =>
            {
                let is_shown = |root: &&str| masks(&selection.cases).all(|mask| mask.shows(root));
                if update.roots().iter().any(|root| roots.contains(root) || !is_shown(root)) {
                    roots.extend(update.roots());
                }
                for validator in
                    self.collection.roles.iter().filter_map(|role| role.update_validator.as_ref())
                {
                    roots.extend(validator.fields.as_ref()?.iter().map(String::as_str));
                }
            }
            _ => return None,
        }
        Some(roots)
    }
}

/// One entry of `issues` in an `AuthorizationError`.
fn issue(field: Option<&str>, text: &str) -> Value {
    match field {
        Some(field) => doc! { "type" => "field", "field" => field, "issue" => text },
        None => doc! { "type" => "document", "issue" => text },
    }
}
