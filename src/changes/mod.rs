//! The change stream of a user's view. Each event is judged by its document's own images, from before and after it.

mod description;
mod event;
#[cfg(test)]
mod tests;

use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, can_read, cases};
use crate::config::Collection;
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::judge::own_target::OwnTargets;
use crate::judge::stored::{Stored, require_defined};
use crate::judge::{Joined, Judge};
use crate::path;
use crate::plan::emit::stage::{one_row, replace_with};
use crate::protocol::{ChangesRequest, JudgedChanges, WatchPlan};
use crate::query::stages_for_events;
use crate::value::slots::{Slots, split_documents};
use crate::value::{Value, doc, list};
use bson::RawArrayBuf;
use event::{ABOUT_COLLECTION, AFTER, BEFORE, Event, HAVE_AFTER, HAVE_BEFORE, KIND};
use std::collections::BTreeSet;

const EVENT: &str = "event";

pub fn plan<'a>(mut access: Access<'a>, collection: &'a Collection, stages: &Value) -> Result<WatchPlan> {
    let readable = cases::admitting(&access.roles(collection)?, can_read);
    access.spend_on_plan(&readable, 0)?;
    // A change stream joins nothing, and its `$$NOW` stands still.
    let may_be_visible = cases::condition(&readable).loosened(&|leaf| match leaf {
        Filter::Fields(comparison) => comparison.reads_clock(),
        other => matches!(other, Filter::Related(_)),
    });
    let is_one_of =
        |kinds: &[&str]| doc! { "$in" => kinds.iter().copied().map(Value::from).collect::<Value>() };
    // An event that has lost an image must come through, so that the stream fails.
    let concerns = |kinds: &[&str], image: &str| {
        let image = path::join(EVENT, image);
        let either = list![may_be_visible.under(&image).to_query(), doc! { image => Value::Null }];
        doc! { path::join(EVENT, KIND) => is_one_of(kinds), "$or" => either }
    };
    let wanted = list![
        concerns(&HAVE_AFTER, AFTER),
        concerns(&HAVE_BEFORE, BEFORE),
        doc! { path::join(EVENT, KIND) => is_one_of(&ABOUT_COLLECTION) }
    ];
    // The server translates a `$match` on the event itself into one on its oplog, and fails on some filters.
    // To resume, it needs `_id` after every stage.
    let on_images = [
        doc! { "$unset" => "updateDescription" },
        replace_with(doc! { "_id" => "$_id", EVENT => "$$ROOT" }),
        doc! { "$match" => doc! { "$or" => wanted } },
        replace_with(format!("${EVENT}")),
    ];
    Ok(WatchPlan {
        on_server: Vec::from_iter(dropping_inserts(&may_be_visible).into_iter().chain(on_images)).into(),
        start: one_row().into(),
        on_events: stages_for_events(stages)?.into(),
    })
}

/// A first stage of the equalities that every visible document passes. The server applies it to the oplog, where most of
/// the inserts of other users then cost next to nothing.
fn dropping_inserts(may_be_visible: &Filter) -> Option<Value> {
    let is_plain =
        |value: &Value| value.slot().is_some() || value.as_str().is_some() || value.as_integer().is_some();
    let equalities = may_be_visible.implied(&|leaf| {
        matches!(leaf, Filter::Field(field, test)
            if !path::has_numeric_part(field) && test.listed_values().is_some_and(|values| values.iter().all(is_plain)))
    });
    let either = || list![doc! { KIND => doc! { "$ne" => "insert" } }, equalities.under(AFTER).to_query()];
    (!matches!(equalities, Filter::Const(_))).then(|| doc! { "$match" => doc! { "$or" => either() } })
}

/// Judges the rows up to the first one that cannot be judged. That one fails only once it comes first.
pub fn judge<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    request: &ChangesRequest,
    rows: &[u8],
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<JudgedChanges> {
    let mut events = split_documents(rows)?.into_iter().map(Event::read).collect::<Result<Vec<_>>>()?;
    match events.iter().position(Event::lacks_image) {
        Some(0) => return Err(lost_image(collection).into()),
        Some(end) => events.truncate(end),
        None => {}
    }
    let judge = Judge::at_server_time(&mut access, collection, slots, lookups)?;
    let roots: BTreeSet<&str> = collection.roles.iter().flat_map(|role| collection.roots_of(role)).collect();
    let mut images = Vec::new();
    for image in events.iter().flat_map(|event| [event.before, event.after]).flatten() {
        let document = Stored::new(image)?.read_fields(&roots)?;
        require_defined(&document, &roots)?;
        images.push(Joined::from(document));
    }
    OwnTargets::new(&judge)?.look_up_images(&mut images, lookups)?;

    let effective = images.iter().map(|image| judge.effective_roles(image)).collect::<Result<Vec<_>>>()?;
    let mut effective = effective.iter();
    let (mut shown, mut sources) = (RawArrayBuf::new(), Vec::new());
    for (row, event) in events.iter().enumerate() {
        let masks =
            [event.before, event.after].map(|image| image.and_then(|_| effective.next()?.visible_mask()));
        if let Some(seen) = event.seen_through(masks, request)? {
            shown.push(seen);
            sources.push(row);
        }
    }
    Ok(JudgedChanges { judged: events.len(), sources, events: shown.as_bytes().to_vec().into() })
}

fn lost_image(collection: &Collection) -> Error {
    let message = format!(
        "a change to {} cannot be judged, since the server lacks the document as it was then. The image has expired, or \
         changeStreamPreAndPostImages was off at the time. Read the documents again, and watch from now on",
        collection.name
    );
    Code::ChangeImageLost.at("", message)
}
