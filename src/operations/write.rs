//! Writes.

use super::Context;
use super::spelled_out;
use crate::access::lookups::Lookups;
use crate::access::lookups::Step;
use crate::error::Result;
use crate::judge::stored::ids_of;
use crate::mask::Mask;
use crate::mask::raw::masked;
use crate::protocol::*;
use crate::redaction;
use crate::value::slots::{Slots, read_documents, read_slots, split_documents, unreadable};
use crate::write::{Data, Write, duplicates, insert, stamps};
use bson::RawDocumentBuf;
use std::time::{Duration, Instant};

impl<'a> Context<'a> {
    pub(super) fn redact_error(&self, error: &ServerError) -> Step<RedactedError> {
        Ok(redaction::redact(self.policy, error)?)
    }

    pub(super) fn apply_masks(&self, request: &MasksRequest) -> Step<Bytes> {
        let document = RawDocumentBuf::from_bytes(self.input.rows.to_vec()).map_err(unreadable)?;
        Ok(request.masks.iter().try_fold(document, |rest, mask| masked(&rest, mask))?.into_bytes().into())
    }

    pub(super) fn stamp(&'a self, request: &'a StampRequest) -> Step<Stamped> {
        let (collection, _, payload) = self.payload(&request.user)?;
        Ok(stamps::stamp(&collection.stamps, &payload, request)?)
    }

    pub(super) fn check_insert(&'a self, user: &'a User) -> Step<CheckedInserts> {
        let (collection, access) = self.access(user, false)?;
        insert::check(access, collection, read_documents(self.input.rows)?, self.slots, &mut self.lookups())
    }

    pub(super) fn mask_of_new(&'a self, user: &'a User) -> Step<Option<Mask>> {
        let (collection, access) = self.access(user, false)?;
        insert::mask(access, collection, self.only_row()?, self.slots, &mut self.lookups())
    }

    pub(super) fn plan_write(&'a self, request: &'a WriteRequest) -> Step<PlannedWrite> {
        self.write(request, Phase::Selected)?.plan(Data::None)
    }

    pub(super) fn plan_with_data(&'a self, request: &'a PlanWithDataRequest) -> Step<PlannedWrite> {
        let data = if request.may_list_keys { Data::SlotsAndKeys(self.lookups()) } else { Data::Slots };
        self.write(&request.write, Phase::Selected)?.plan(data)
    }

    /// The plan's `select`, for a transaction on a cluster. There it has the user's keys in it.
    pub(super) fn plan_select(&'a self, request: &'a WriteRequest) -> Step<Select> {
        self.write(request, Phase::Selected)?.select_with_keys(&mut self.lookups())
    }

    pub(super) fn find_duplicates(&'a self, request: &'a DuplicatesRequest) -> Step<Duplicates> {
        let (collection, access) = self.access(&request.user, false)?;
        duplicates::find(
            access,
            collection,
            request,
            &ids_of(read_documents(self.input.rows)?),
            &mut self.lookups(),
        )
    }

    pub(super) fn check_write(&'a self, request: &'a CheckRequest) -> Step<CheckedWrite> {
        self.write(&request.write, request.phase)?.check(self.input.rows, &mut self.lookups())
    }

    /// For writes that differ only in their slots, with the payload's slots first, and then the other slots and one row
    /// of each. It answers for at least the first of them: with null for one that needs the database or fails, and so must be checked by itself.
    pub(super) fn check_alike(&'a self, request: &'a CheckRequest) -> Step<Vec<Option<CheckedWrite>>> {
        const LONGEST: Duration = Duration::from_millis(30);
        let start = Instant::now();
        let holders = split_documents(self.input.slots)?;
        let (payload, holders) = holders.split_first().ok_or_else(|| unreadable(()))?;
        let shared = read_slots(payload.as_bytes())?;
        let own = holders.iter().map(|holder| Ok([shared.clone(), read_slots(holder.as_bytes())?].concat()));
        let all_slots = own.collect::<Result<Vec<_>>>()?;
        let first = Slots { request: all_slots.first().unwrap_or(&shared), ..self.slots };
        let (collection, access) = self.access(&request.write.user, request.write.is_collated)?;
        let mut write = Write::new(access, collection, &request.write, request.phase, first, 0)?;
        let mut replies = Vec::new();
        for ((holder, slots), row) in holders.iter().zip(&all_slots).zip(split_documents(self.input.rows)?) {
            write.take_slots(
                Slots { request: slots, ..self.slots },
                payload.as_bytes().len() + holder.as_bytes().len() + self.input.request.len(),
            );
            replies.push(write.check(row.as_bytes(), &mut Lookups(&[])).ok());
            if start.elapsed() > LONGEST {
                break;
            }
        }
        Ok(replies)
    }

    pub(super) fn upserted(&'a self, request: &'a CheckRequest) -> Step<Doc> {
        Ok(spelled_out(self.write(&request.write, request.phase)?.upserted(&mut self.lookups())?))
    }

    fn write(&'a self, request: &'a WriteRequest, phase: Phase) -> Result<Write<'a>> {
        let (collection, access) = self.access(&request.user, request.is_collated)?;
        Write::new(
            access,
            collection,
            request,
            phase,
            self.slots,
            self.input.slots.len() + self.input.request.len(),
        )
    }
}
