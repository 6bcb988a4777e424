//! Turns the fuzzer's bytes into edits of a valid input, so that most runs get past the first check.

#[path = "../tests/support/mod.rs"]
mod support;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use rolepipe::{Code, Error, Policy};
use serde_json::{Value as Json, json};
use std::time::{Duration, Instant};
pub use support::{Operation, check_request, compile, reply, update, user, write_request};

/// The promise is for requests up to this size. `-rss_limit_mb=500` holds the other half of it.
const MOST_BYTES: usize = 1_000_000;
const LONGEST: Duration = Duration::from_secs(1);

const WORDS: &str = "a b a.b a.0 a.40000 a.1400000 x.9000000 a.$ a.$[] a.$[x].b x x.b _id 0 . .. $ $$ é assets projects member owner %% %%id %%ids %%a.b \
    $a $$ROOT $$v <date> <long> <count> <regex> <maxKey> <text> <undefined> <function> role filter collection document fields \
    delete after onUnknown apply collated allowTransfer validators create update validator validatorFields target targetFilter targetField localField \
    targetFieldArrayPath targetRoles access schema keys sort skip limit projection from foreignField let pipeline as \
    coll near key distanceField query strategy perDocument fromTarget inTransaction CURRENT textScore $and $or $nor \
    $not $eq $ne $gt $lte $in $nin $all $size $exists $elemMatch $$eq $$ne $$in $$nin $regex $options $near $geometry \
    $maxDistance $expr $text $jsonSchema $where $literal $meta $slice $getField $match $sort $skip $limit $count $group \
    $project $facet $lookup $unionWith $graphLookup $geoNear $set $setOnInsert $unset $inc $mul $min $max $currentDate \
    $push $each $position $addToSet $pull $pullAll $pop $rename $type";

fn word(bytes: &mut Unstructured) -> Result<String> {
    if bytes.ratio(1, 16)? {
        // JavaScript refuses NUL in a key before the core sees it.
        return Ok(bytes.arbitrary::<String>()?.replace('\0', ""));
    }
    Ok(bytes.choose(&WORDS.split_whitespace().collect::<Vec<_>>())?.to_string())
}

fn value(bytes: &mut Unstructured, depth: u8) -> Result<Json> {
    let length = |bytes: &mut Unstructured| bytes.int_in_range(0..=3);
    Ok(match bytes.int_in_range(0..=if depth == 0 { 3 } else { 5 })? {
        0 => bytes
            .choose(&[
                json!(null),
                json!(true),
                json!(false),
                json!(1e300),
                json!(0.5),
                json!(9007199254740991_u64),
            ])?
            .clone(),
        1 => json!(bytes.int_in_range(-2..=8)?),
        2 | 3 => json!(word(bytes)?),
        4 => (0..length(bytes)?).map(|_| value(bytes, depth - 1)).collect::<Result<_>>()?,
        _ => (0..length(bytes)?)
            .map(|_| Ok((word(bytes)?, value(bytes, depth - 1)?)))
            .collect::<Result<_>>()?,
    })
}

/// Makes a part up to a megabyte long, by repeating what it has.
fn inflate(bytes: &mut Unstructured, place: &mut Json) -> Result<()> {
    let copies = (MOST_BYTES >> bytes.int_in_range(0..=10)?) / (place.to_string().len() + 8);
    match place {
        Json::String(text) => *text = text.repeat(copies.max(1)),
        Json::Array(items) => {
            *items = items.iter().cycle().take(items.len() * copies.max(1)).cloned().collect()
        }
        Json::Object(fields) => {
            let renamed =
                |copy| fields.iter().map(move |(key, value)| (format!("{key}{copy}"), value.clone()));
            let more: Vec<_> = (0..copies).flat_map(renamed).collect();
            fields.extend(more);
        }
        scalar => *scalar = vec![scalar.clone(); copies].into(),
    }
    Ok(())
}

fn edit(bytes: &mut Unstructured, place: &mut Json) -> Result<()> {
    if bytes.int_in_range(0..=63)? == 63 {
        return inflate(bytes, place);
    }
    let choice = bytes.int_in_range(0..=9)?;
    match place {
        Json::Object(fields) if !fields.is_empty() && choice > 0 => {
            let key = fields.keys().nth(bytes.choose_index(fields.len())?).cloned().unwrap_or_default();
            let moved = match choice {
                1 => {
                    fields.remove(&key);
                    return Ok(());
                }
                2 => fields.remove(&key).unwrap_or_default(),
                3 => value(bytes, 3)?,
                _ => return edit(bytes, &mut fields[&key]),
            };
            fields.insert(word(bytes)?, moved);
        }
        Json::Array(items) if !items.is_empty() && choice > 0 => {
            let index = bytes.choose_index(items.len())?;
            match choice {
                1 => drop(items.remove(index)),
                2 => items.insert(0, items[index].clone()),
                _ => edit(bytes, &mut items[index])?,
            }
        }
        _ => *place = value(bytes, 3)?,
    }
    Ok(())
}

/// Nothing where the result is larger than a request that the budgets are for.
pub fn edited(data: &[u8], mut input: Json) -> Option<Json> {
    let mut bytes = Unstructured::new(data);
    for _ in 0..16 {
        if bytes.is_empty() || edit(&mut bytes, &mut input).is_err() {
            break;
        }
        if input.to_string().len() > MOST_BYTES {
            return None;
        }
    }
    Some(input)
}

/// Any input may be refused, but never as an internal error.
pub fn accepted<T>(outcome: std::result::Result<T, Error>) -> Option<T> {
    outcome.inspect_err(|error| assert_ne!(error.code, Code::Internal, "{error:?}")).ok()
}

/// And it must not take long.
pub fn attempt(policy: &Policy, operation: Operation, request: &Json, rows: &[bson::Document]) {
    support::with_input(request, rows, |input| {
        let start = Instant::now();
        accepted(operation(policy, input));
        assert!(start.elapsed() < LONGEST, "it took {:?}", start.elapsed());
    });
}

/// A config with every kind of role. Its payload is `[id, ids]`.
pub fn collections() -> Json {
    let to_projects =
        json!({ "target": "projects", "targetRoles": ["member"], "targetField": "_id", "localField": "b" });
    let listed = json!({ "target": "projects", "targetFilter": { "owner": "%%id" }, "targetField": "b", "targetFieldArrayPath": "a", "localField": "_id" });
    json!({
        "assets": { "schema": { "keys": ["a", "b", "x", "owner"] }, "access": [
            { "role": "banned", "filter": { "x": { "$not": { "$elemMatch": { "b": { "$in": "%%ids" } } }, "$size": 9 } }, "document": 0 },
            { "role": "owner", "filter": { "owner": "%%id" }, "document": 7, "after": { "b": { "$lt": 9 } }, "delete": true, "validators": { "update": { "validatorFields": ["x"], "validator": "<function>" } } },
            { "role": "member", "collection": to_projects, "fields": { "a": 4, "b": 5 } },
            { "role": "listed", "collection": listed, "filter": { "$or": [{ "a.b": { "$gt": "<date>" } }, { "a": { "$all": ["%%id", 1] } }] } },
        ] },
        "projects": { "access": [{ "role": "member", "filter": { "$nor": [{ "a": { "$nin": ["%%id"] } }] } }] },
    })
}
