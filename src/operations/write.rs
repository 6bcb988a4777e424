//! Writes.

use super::{Context, spelled_out};
use crate::access::lookups::{Lookups, Step};
use crate::error::Result;
use crate::judge::Judge;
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
        let (collection, mut access) = self.access(user, false)?;
        let (row, lookups) = (self.only_row()?, &mut self.lookups());
        insert::mask(&Judge::at_server_time(&mut access, collection, self.slots, lookups)?, row, lookups)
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
        let ids = ids_of(read_documents(self.input.rows)?);
        duplicates::find(access, collection, request, &ids, &mut self.lookups())
    }

    pub(super) fn check_write(&'a self, request: &'a CheckRequest) -> Step<CheckedWrite> {
        self.write(&request.write, request.phase)?.check(self.input.rows, &mut self.lookups())
    }

    /// Checks writes that differ only in their slots. The input has the payload's slots first, and then the
    /// other slots and one row of each write. It answers for at least the first of them. Null stands for one
    /// that needs the database or fails, and so must be checked by itself.
    pub(super) fn check_alike(&'a self, request: &'a CheckRequest) -> Step<Vec<Option<CheckedWrite>>> {
        const LONGEST: Duration = Duration::from_millis(30);
        let start = Instant::now();
        let holders = split_documents(self.input.slots)?;
        let (payload, holders) = holders.split_first().ok_or_else(|| unreadable(()))?;
        let shared = read_slots(payload.as_bytes())?;
        let own = holders.iter().map(|holder| Ok([shared.clone(), read_slots(holder.as_bytes())?].concat()));
        let all_slots = own.collect::<Result<Vec<_>>>()?;
        let mut write = self.write(&request.write, request.phase)?;
        let mut replies = Vec::new();
        for ((holder, slots), row) in holders.iter().zip(&all_slots).zip(split_documents(self.input.rows)?) {
            let request_bytes = payload.as_bytes().len() + holder.as_bytes().len() + self.input.request.len();
            write.take_slots(Slots { request: slots, ..self.slots }, request_bytes);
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
        let request_bytes = self.input.slots.len() + self.input.request.len();
        Write::new(access, collection, request, phase, self.slots, request_bytes)
    }
}
