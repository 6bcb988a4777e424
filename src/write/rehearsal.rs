//! Asks the server what an update does, where our copy of its operators is in doubt.
//!
//! JavaScript makes the write in a transaction, reads the documents back, and aborts. The real statement
//! pins every value that the result depends on, so it gives the same result.

use super::Write;
use super::effect::Candidate;
use super::statement::Statements;
use super::stored::Stored;
use crate::access::lookups::{Lookups, Step};
use crate::error::{Error, Result};
use crate::protocol::replies::{Id, Rehearsal, RehearsedWrite, Wanted};
use crate::value::Value;
use crate::value::order::compare;
use crate::value::slots::split_documents;
use bson::Bson;
use std::collections::BTreeSet;

pub(super) fn rehearsal(rehearse: RehearsedWrite, doubt: &Error, may_tell_duplicate: bool) -> Wanted {
    let doubt = (doubt.code.as_str(), doubt.path.clone(), doubt.message.clone());
    Wanted::Rehearsal(Rehearsal { rehearse, doubt, may_tell_duplicate })
}

impl Write<'_> {
    /// Gives the rows that are in doubt the results that the server works out.
    pub(super) fn rehearse(&self, rows: &mut [Candidate], lookups: &mut Lookups) -> Step<()> {
        let mut doubtful: Vec<&mut Candidate> = rows
            .iter_mut()
            .filter(|row| row.effect.doubt.is_some() && row.effect.issues.is_empty())
            .collect();
        let Some(doubt) = doubtful.first().and_then(|row| row.effect.doubt.clone()) else { return Ok(()) };
        let mut statements = Statements::new(self);
        doubtful.iter().enumerate().try_for_each(|(number, row)| statements.add(number, row))?;
        let id_of = |row: &Candidate| row.before.document.get("_id").cloned().unwrap_or(Bson::Null);
        let ids = doubtful.iter().map(|row| Id(Value::from(&id_of(row)))).collect();
        // A write that will be refused must not learn which keys another tenant has taken.
        let can_be_refused = doubtful.iter().any(|row| {
            let role = self.roles[row.role].role;
            row.effect.is_rejudged || role.after.is_some() || role.update_validator.is_some()
        });
        let roots = doubtful.iter().flat_map(|row| &row.effect.worked_out).map(String::as_str).chain(["_id"]);
        let roots: BTreeSet<&str> = roots.collect();
        let what = RehearsedWrite::Update {
            ids,
            statements: statements.finish(),
            roots: roots.into_iter().map(str::to_owned).collect(),
        };
        let answers = lookups.ask(vec![rehearsal(what, &doubt, !can_be_refused)])?;

        let mut results = Vec::new();
        for raw in split_documents(answers[0])? {
            let id = Stored::new(raw)?.get("_id")?.unwrap_or(Bson::Null);
            results.push((id, raw));
        }
        results.sort_by(|(a, _), (b, _)| compare(a, b));
        for row in &mut doubtful {
            let id = id_of(row);
            let found =
                results.binary_search_by(|(other, _)| compare(other, &id)).map_err(|_| doubt.clone())?;
            take_result(row, &Stored::new(results[found].1)?)?;
        }
        Ok(())
    }
}

fn take_result(row: &mut Candidate, result: &Stored) -> Result<()> {
    let effect = &mut row.effect;
    let untouched = std::mem::take(&mut effect.after).into_iter();
    effect.after = untouched.filter(|(root, _)| !effect.worked_out.contains(root)).collect();
    result.read_into(&mut effect.after, effect.worked_out.iter().map(String::as_str))
}
