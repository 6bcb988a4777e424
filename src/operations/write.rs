//! Writes.

use super::Context;
use super::spelled_out;
use crate::access::lookups::Lookups;
use crate::access::lookups::Step;
use crate::config::stamps;
use crate::error::Result;
use crate::mask::Mask;
use crate::protocol::*;
use crate::value::slots::{Slots, read_documents, read_slots, split_documents};
use crate::write::{Write, insert};
use std::time::{Duration, Instant};

impl<'a> Context<'a> {
    pub(super) fn stamps(&'a self, request: &'a StampsRequest) -> Step<Doc> {
        let (collection, _, payload) = self.payload(&request.user)?;
        let fields = match request.occasion {
            Occasion::Create => &collection.stamps.create,
            Occasion::Update => &collection.stamps.update,
        };
        Ok(Doc(stamps::filled(fields, &payload, &request.now.0)?))
    }

    pub(super) fn check_insert(&'a self, user: &'a User) -> Step<CheckedInserts> {
        let (collection, access) = self.access(user, false)?;
        insert::check(access, collection, read_documents(self.input.rows)?, self.slots, &mut self.lookups())
    }

    pub(super) fn mask_of_new(&'a self, user: &'a User) -> Step<Option<Mask>> {
        let (collection, access) = self.access(user, false)?;
        insert::mask(access, collection, self.only_row()?, self.slots, &mut self.lookups())
    }

    pub(super) fn plan_write(&'a self, request: &'a WriteRequest) -> Step<WritePlan> {
        self.write(request)?.plan(None)
    }

    pub(super) fn plan_with_keys(&'a self, request: &'a WriteRequest) -> Step<WritePlan> {
        self.write(request)?.plan(Some(&mut self.lookups()))
    }

    pub(super) fn check_write(&'a self, request: &'a WriteRequest) -> Step<CheckedWrite> {
        self.write(request)?.check(self.input.rows, &mut self.lookups())
    }

    /// For writes that differ only in their slots, with one set of slots and one row each. It answers for at least the
    /// first of them: with null for one that needs the database or fails, and so must be checked by itself.
    pub(super) fn check_alike(&'a self, request: &'a WriteRequest) -> Step<Vec<Option<CheckedWrite>>> {
        const LONGEST: Duration = Duration::from_millis(30);
        let start = Instant::now();
        let holders = split_documents(self.input.slots)?;
        let all_slots =
            holders.iter().map(|holder| read_slots(holder.as_bytes())).collect::<Result<Vec<_>>>()?;
        let mut write = self.write(request)?;
        let mut replies = Vec::new();
        for ((holder, slots), row) in holders.iter().zip(&all_slots).zip(split_documents(self.input.rows)?) {
            write.take_slots(
                Slots { request: slots, ..self.slots },
                holder.as_bytes().len() + self.input.request.len(),
            );
            replies.push(write.check(row.as_bytes(), &mut Lookups(&[])).ok());
            if start.elapsed() > LONGEST {
                break;
            }
        }
        Ok(replies)
    }

    pub(super) fn upserted(&'a self, request: &'a WriteRequest) -> Step<Doc> {
        Ok(spelled_out(self.write(request)?.upserted(&mut self.lookups())?))
    }

    fn write(&'a self, request: &'a WriteRequest) -> Result<Write<'a>> {
        let (collection, access) = self.access(&request.user, request.is_collated)?;
        Write::new(access, collection, request, self.slots, self.input.slots.len() + self.input.request.len())
    }
}
