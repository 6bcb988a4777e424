//! `$text` for a user from whom fields are hidden. It is safe where the text index reads none of them.

use crate::access::cases::{self, Case};
use crate::config::Collection;
use crate::error::{Code, Error, Result};
use crate::expression::reads::Reads;
use crate::filter::{Filter, Opaque, Test};
use crate::path;
use crate::plan::emit::stage::only_ids;
use crate::plan::indexes::Listing;
use crate::protocol::replies::TextCheck;
use crate::value::{Value, doc};
use std::collections::BTreeSet;

pub struct TextSearch {
    /// The caller's filter, whose `$text` now says which fields it reads.
    pub filter: Filter,
    /// Absent until the indexes have been listed. The filter is then only a stand-in.
    pub check: Option<TextCheck>,
}

impl TextSearch {
    /// Nothing where the filter searches no text, or the user may read all that an index could cover.
    pub fn of(
        filter: &Filter,
        collection: &Collection,
        cases: &[Case],
        listing: Listing,
    ) -> Result<Option<TextSearch>> {
        let shown = cases::shown_by_all(cases);
        if !filter.uses("$text") || shown.shows_everything() {
            return Ok(None);
        }
        let index = match listing {
            Listing::NotAsked => {
                return Ok(Some(TextSearch { filter: reading(filter, &BTreeSet::new()), check: None }));
            }
            Listing::Unavailable => {
                return Err(refusal(
                    "a role of this user hides fields, and the text index may cover them. The guarded collection \
                     needs the privilege listIndexes to tell, and pipeline() the option textIndex",
                ));
            }
            Listing::Fresh(listed) => listed.iter().find(|index| index.get("weights").is_some()),
        };
        let mut roots = index.map(covered_roots).unwrap_or_default();
        if let Some(root) = roots.iter().find(|root| **root == "$**" || !shown.shows(root)) {
            return Err(refusal(&format!(
                "the text index covers \"{root}\", and so a field that this user may not read"
            )));
        }
        let mut check = TextCheck { language: None };
        if let Some(language) = index.map(language_field) {
            let may_be_stored =
                collection.schema_keys.as_ref().is_none_or(|keys| keys.iter().any(|k| k == language));
            let hidden = refusal(&format!(
                "the text index takes a document's language from \"{language}\", which a role of this user does not show"
            ));
            if shown.shows(language) {
                roots.insert(language);
            } else if cases::masks(cases).any(|mask| mask.shows_rest && !mask.shows(language)) {
                return Err(hidden);
            } else if may_be_stored {
                // A role that lists what it shows hides this field too, though few collections have it.
                let has_it = Filter::field(language, Test::Exists(true.into()));
                let query = Filter::and([cases::condition(cases).split_local().0, has_it]).to_query();
                let holders = vec![doc! { "$match" => query }, doc! { "$limit" => 1 }, only_ids()];
                check.language = Some((holders.into(), hidden.into()));
            }
        }
        Ok(Some(TextSearch { filter: reading(filter, &roots), check: Some(check) }))
    }
}

fn refusal(reason: &str) -> Error {
    Code::UnsafeQuery.at("filter.$text", format!("$text is refused: {reason}"))
}

fn language_field(index: &Value) -> &str {
    index.get("language_override").and_then(Value::as_str).unwrap_or("language")
}

/// The root fields whose words it holds, by which it is keyed, and that decide which documents it has.
fn covered_roots(index: &Value) -> BTreeSet<&str> {
    let names = |property| index.get(property).and_then(Value::as_doc).into_iter().flatten();
    let keyed = names("key").filter(|(name, _)| !matches!(name.as_str(), "_fts" | "_ftsx"));
    let mut roots: BTreeSet<&str> = names("weights").chain(keyed).map(|(name, _)| path::root(name)).collect();
    roots.extend(index.get("partialFilterExpression").into_iter().flat_map(tested_roots));
    roots
}

fn tested_roots(filter: &Value) -> Vec<&str> {
    let roots = filter.as_doc().into_iter().flatten().flat_map(|(key, operand)| match operand.as_array() {
        Some(parts) if key.starts_with('$') => parts.iter().flat_map(tested_roots).collect(),
        _ => vec![path::root(key)],
    });
    roots.collect()
}

fn reading(filter: &Filter, roots: &BTreeSet<&str>) -> Filter {
    filter.substitute(&|leaf| match leaf {
        Filter::Opaque(text) if text.operator == "$text" => {
            let reads =
                Reads { roots: roots.iter().map(|root| root.to_string()).collect(), ..Reads::default() };
            Some(Filter::Opaque(Box::new(Opaque { reads, ..(**text).clone() })))
        }
        _ => None,
    })
}
