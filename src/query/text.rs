//! `$text` for a user from whom fields are hidden. It is safe where the text index reads none of them.

use crate::access::cases::{self, Case};
use crate::config::Collection;
use crate::error::{Code, Error, Result};
use crate::expression::reads::Reads;
use crate::filter::{Filter, Opaque, Test};
use crate::mask::Mask;
use crate::path;
use crate::plan::emit::stage::only_ids;
use crate::plan::indexes::Listing;
use crate::protocol::TextCheck;
use crate::value::{Value, doc};
use itertools::Itertools;
use std::collections::BTreeSet;

pub struct TextSearch {
    /// The caller's filter, whose `$text` now says which fields it reads.
    pub filter: Filter,
    /// Absent until the indexes have been listed. The filter is then only a stand-in.
    pub check: Option<TextCheck>,
    /// The error for a read that cannot make that check.
    pub refusal_unchecked: Option<Error>,
}

impl TextSearch {
    /// Nothing where the filter searches no text, or the user may read all that an index could cover.
    pub fn of(
        filter: &Filter,
        collection: &Collection,
        cases: &[Case],
        listing: Listing,
    ) -> Result<Option<TextSearch>> {
        let Some(role) = cases::role_that_hides(cases).filter(|_| filter.uses("$text")) else {
            return Ok(None);
        };
        let shown = cases::shown_by_all(cases);
        let index = match listing {
            Listing::NotAsked => {
                let filter = reading(filter, &BTreeSet::new());
                return Ok(Some(TextSearch { filter, check: None, refusal_unchecked: None }));
            }
            Listing::Unavailable => {
                return Err(refusal(&format!(
                    "{role} hides fields, and the text index may cover them. The guarded collection needs the \
                     privilege listIndexes to tell, and pipeline() the option textIndex"
                )));
            }
            Listing::Fresh(listed) => listed.iter().find(|index| index.get("weights").is_some()),
        };
        let covered = index.map(covered_paths).unwrap_or_default();
        let hides = |mask: &Mask, field: &str| match field {
            "$**" => !mask.shows_everything(),
            _ => !mask.shows_path(field),
        };
        if let Some(field) = covered.iter().find(|field| hides(&shown, field)) {
            return Err(refusal(&format!(
                "the text index covers \"{field}\", and so a field that {} may not read",
                cases::role_that(cases, |mask| hides(mask, field))
            )));
        }
        let hidden = |language: &str| {
            refusal(&format!(
                "the text index takes a document's language from \"{language}\", which {} does not show",
                cases::role_that(cases, |mask| hides(mask, language))
            ))
        };
        let languages = index.map(|index| language_paths(index, &covered)).unwrap_or_default();
        let (mut paths, unlisted): (BTreeSet<_>, _) =
            languages.into_iter().partition(|field| shown.shows_path(field));
        paths.extend(covered.iter().map(|field| field.to_string()));
        let is_hidden_by_name = |field: &&String| {
            let holder = || field.split('.').dropping_back(1);
            cases::masks(cases).any(|mask| mask.at(holder()).shows_rest && !mask.shows_path(field))
        };
        if let Some(field) = unlisted.iter().find(is_hidden_by_name) {
            return Err(hidden(field));
        }
        // `pipeline()` cannot query for these fields, so it trusts the schema.
        let schema = collection.plain_schema_keys.as_ref();
        let is_in_schema =
            |field: &&String| schema.is_none_or(|keys| keys.iter().any(|key| key == path::root(field)));
        let refusal_unchecked = unlisted.iter().find(is_in_schema).map(|field| hidden(field));
        // A role that lists what it shows hides these fields too. Few collections have them, so a guarded read asks.
        let language = unlisted.first().map(|first| {
            let has_one =
                Filter::or(unlisted.iter().map(|field| Filter::field(field, Test::Exists(true.into()))));
            let query = Filter::and([cases::condition(cases).split_local().0, has_one]).to_query();
            let pipeline = vec![doc! { "$match" => query }, doc! { "$limit" => 1 }, only_ids()];
            (pipeline.into(), hidden(first).into())
        });
        let check = Some(TextCheck { language });
        Ok(Some(TextSearch { filter: reading(filter, &paths), check, refusal_unchecked }))
    }
}

fn refusal(reason: &str) -> Error {
    Code::UnsafeQuery.at("filter.$text", format!("$text is refused: {reason}"))
}

/// The document, and each object on the way to a covered field, can have a language of its own.
fn language_paths(index: &Value, covered: &BTreeSet<&str>) -> BTreeSet<String> {
    let name = index.get("language_override").and_then(Value::as_str).unwrap_or("language");
    let holders = covered.iter().flat_map(|field| field.match_indices('.').map(|(end, _)| &field[..end]));
    holders.chain([""]).map(|holder| path::join(holder, name)).collect()
}

/// The fields whose words it holds, by which it is keyed, and that decide which documents it has.
fn covered_paths(index: &Value) -> BTreeSet<&str> {
    let names = |property| index.get(property).into_iter().flat_map(Value::fields);
    let keyed = names("key").filter(|(name, _)| !matches!(name.as_str(), "_fts" | "_ftsx"));
    let mut paths: BTreeSet<&str> = names("weights").chain(keyed).map(|(name, _)| name.as_str()).collect();
    paths.extend(index.get("partialFilterExpression").into_iter().flat_map(tested_paths));
    paths
}

fn tested_paths(filter: &Value) -> Vec<&str> {
    let paths = filter.fields().iter().flat_map(|(key, operand)| match operand.as_array() {
        Some(parts) if key.starts_with('$') => parts.iter().flat_map(tested_paths).collect(),
        _ => vec![key.as_str()],
    });
    paths.collect()
}

/// The filter, with `paths` as the fields that its `$text` reads.
fn reading(filter: &Filter, paths: &BTreeSet<String>) -> Filter {
    filter.substitute(&|leaf| match leaf {
        Filter::Opaque(text) if text.operator == "$text" => {
            let reads = Reads { paths: paths.clone(), ..Reads::default() };
            Some(Filter::Opaque(Box::new(Opaque { reads, ..(**text).clone() })))
        }
        _ => None,
    })
}
