//! What may be passed on of a server's error. Its message can quote a stored document, and also the command, which has the
//! roles' conditions, the user's keys and the preconditions. Only text that is known to do neither is kept.

use crate::config::Policy;
use crate::error::Result;
use crate::mask::Mask;
use crate::path;
use crate::protocol::{COLLATION_REFUSAL, RedactedError, Redaction, SERVER_CODES, ServerError, Topic};

/// From here on, codes have no names. The server has one for each check of an operator's or a stage's arguments.
const FIRST_UNNAMED: i64 = 15_000;
const CAUSED_BY: &str = " :: caused by :: ";
const SHORTEST_RESUME_TOKEN: usize = 32;

/// What an error could give away.
enum Risk {
    /// The conditions in a read's pipeline.
    Read,
    /// A write that hides no field from the user.
    None,
    /// A write. The fields that the user may not read are those that `shown` lacks.
    Fields { shown: Mask, reads_hidden: bool },
}

pub fn redact(policy: &Policy, error: &ServerError) -> Result<RedactedError> {
    let risk = risk_of(policy, &error.statements)?;
    let (code, message) = (error.code.unwrap_or_default(), error.message.as_str());
    let known = SERVER_CODES.iter().find(|(_, number, _)| *number == code);
    let topic =
        known.map_or(if code >= FIRST_UNNAMED { Topic::Expression } else { Topic::Stored }, |row| row.2);
    let name = known.map(|row| row.0);
    let hides_nothing = matches!(risk, Risk::None);
    let is_shown = |key: &&String| match &risk {
        Risk::Fields { shown, .. } => shows_key(shown, key),
        _ => hides_nothing,
    };
    let key_paths: Vec<String> = error.key_paths.iter().flatten().filter(is_shown).cloned().collect();
    let shows_whole_key = error.key_paths.as_ref().map_or(hides_nothing, |all| *all == key_paths);
    let message = match name {
        Some("DuplicateKey") => duplicate_key_message(message, shows_whole_key),
        Some("DocumentValidationFailure") => "Document failed validation".into(),
        Some("BSONObjectTooLarge") => {
            "a document, or the two images of a change together, would be larger than 16 MB".into()
        }
        Some("ConversionFailure") if message.contains(COLLATION_REFUSAL) => COLLATION_REFUSAL.into(),
        _ => safe_message(message, topic, &risk).unwrap_or_else(|| {
            let what = if matches!(risk, Risk::Read) { "command" } else { "write" };
            format!(
                "the server refused the {what} with code {code}. Its message is left out, as it can quote a hidden field"
            )
        }),
    };
    Ok(RedactedError {
        message,
        key_paths,
        shows_details: hides_nothing && name == Some("DocumentValidationFailure"),
    })
}

fn risk_of(policy: &Policy, statements: &[Redaction]) -> Result<Risk> {
    let (mut all, mut any_reads_hidden) = (Mask::EVERYTHING, statements.len() > 1);
    for statement in statements {
        let (shown, reads_hidden) = match statement {
            Redaction::Change { shown, reads_hidden } => (shown.clone(), *reads_hidden),
            // A new document is the caller's own, but for its stamps and defaults.
            Redaction::Insert { collection, defaults } => {
                let collection = policy.collection(collection, "collection")?;
                let stamps = collection.stamps.all().map(|(root, _)| root.as_str());
                let added = stamps.chain(defaults.iter().map(|default| path::root(default)));
                let shown = collection.shown_by_all();
                (Mask::new(true, added.map(|root| (root.to_owned(), shown.field(root).clone()))), true)
            }
            Redaction::Unknown => (Mask::new(false, []), true),
        };
        all = all.intersection(&shown);
        any_reads_hidden |= reads_hidden;
    }
    Ok(match all.shows_everything() {
        _ if statements.is_empty() => Risk::Read,
        true => Risk::None,
        false => Risk::Fields { shown: all, reads_hidden: any_reads_hidden },
    })
}

fn safe_message(message: &str, topic: Topic, risk: &Risk) -> Option<String> {
    let (contexts, cause) = message.rsplit_once(CAUSED_BY).unwrap_or(("", message));
    let kept = match (topic, risk) {
        // The server's planner prints the whole filter, over several lines.
        _ if cause.contains('\n') => return None,
        (Topic::Outage | Topic::Server, _) => cause.to_owned(),
        (Topic::Input, Risk::None | Risk::Fields { reads_hidden: false, .. }) => cause.to_owned(),
        (Topic::Command, _) | (Topic::Input, Risk::Read) | (Topic::Expression, Risk::Read | Risk::None) => {
            up_to_quotation(cause)
        }
        _ => return None,
    };
    Some(with_plain_contexts(contexts, &kept))
}

/// Ends the text where a document or a resume token begins.
fn up_to_quotation(text: &str) -> String {
    // A router's name for an `updateOne`.
    let text = &text.replace("{multi:false}", "single");
    let is_hex = |byte: &u8| matches!(byte, b'0'..=b'9' | b'A'..=b'F');
    let token = text.as_bytes().windows(SHORTEST_RESUME_TOKEN).position(|bytes| bytes.iter().all(is_hex));
    match text.find('{').into_iter().chain(token).min() {
        Some(start) => format!("{} (left out)", text[..start].trim_end()),
        None => text.to_owned(),
    }
}

/// Keeps the contexts that are only words, such as "Plan executor error during update".
fn with_plain_contexts(contexts: &str, cause: &str) -> String {
    let is_plain =
        |text: &&str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphabetic() || "$ ".contains(c));
    contexts.split(CAUSED_BY).filter(is_plain).chain([cause]).collect::<Vec<_>>().join(CAUSED_BY)
}

/// Unless the user may read all of the key, the message ends after the name of the index.
fn duplicate_key_message(message: &str, shows_whole_key: bool) -> String {
    let Some(start) = message.find("E11000") else { return "E11000 duplicate key error".into() };
    let (contexts, cause) = message.split_at(start);
    let key_start = [" collation: ", " dup key: "].iter().filter_map(|mark| cause.find(mark)).min();
    with_plain_contexts(contexts, &cause[..key_start.filter(|_| !shows_whole_key).unwrap_or(cause.len())])
}

fn shows_key(shown: &Mask, key: &str) -> bool {
    // A numeric part may be a position, so all around it must be shown.
    let names =
        key.split('.').enumerate().take_while(|(index, part)| *index == 0 || !path::has_numeric_part(part));
    // A text index's key is made of words from the fields that it covers.
    !key.starts_with("_fts") && shown.at(names.map(|(_, name)| name)).shows_everything()
}
