//! Drives the core from JSON, as `lib/` does from JavaScript. The fuzz targets share it.

use bson::{Bson, DateTime, Document};
use rolepipe::{Encoded, Error, Input, Policy};
use serde_json::{Value as Json, json};

pub type Operation = fn(&Policy, &Input) -> Result<Encoded, Error>;

const WIRE_TEXTS: [&str; 13] = [
    "hint",
    "keys",
    "payload",
    "query",
    "options",
    "field",
    "indexes",
    "batch",
    "action",
    "id",
    "update",
    "replacement",
    "arrayFilters",
];

/// Writes wire text. A string such as `"<date>"` stands for a value that JSON lacks.
#[derive(Default)]
struct Encoder {
    slots: Vec<Bson>,
}

impl Encoder {
    fn slot(&mut self, kind: u8, data: Bson) -> Json {
        self.slots.push(data);
        json!([2, self.slots.len() - 1, kind])
    }

    fn wire(&mut self, value: &Json) -> Json {
        match (value, value.as_str().unwrap_or_default()) {
            (Json::Object(fields), _) => {
                let entries = fields.iter().flat_map(|(key, value)| [json!(key), self.wire(value)]);
                [json!(0)].into_iter().chain(entries).collect()
            }
            (Json::Array(items), _) => {
                [json!(1)].into_iter().chain(items.iter().map(|v| self.wire(v))).collect()
            }
            (_, "<date>") => self.slot(0, Bson::DateTime(DateTime::from_millis(0))),
            (_, "<long>") => self.slot(0, Bson::Int64(i64::MAX)),
            (_, "<count>") => self.slot(1, Bson::Int32(2)),
            (_, "<regex>") => self.slot(3, Bson::String("stands in for a pattern".to_owned())),
            (_, "<maxKey>") => self.slot(5, Bson::MaxKey),
            (_, "<text>") => self.slot(7, Bson::String("ann".to_owned())),
            (_, "<undefined>") => json!([3]),
            (_, "<function>") => json!([4]),
            _ => value.clone(),
        }
    }

    /// The request, with each property that holds a user's value as wire text.
    fn request(&mut self, given: &Json) -> Json {
        let property = |(name, value): (&String, &Json)| match name.as_str() {
            "user" | "read" | "write" | "change" => (name.clone(), self.request(value)),
            // Those of a user are a plain list.
            "keys" if value.is_array() => (name.clone(), value.clone()),
            wired if WIRE_TEXTS.contains(&wired) => (name.clone(), self.wire(value).to_string().into()),
            _ => (name.clone(), value.clone()),
        };
        given.as_object().into_iter().flatten().map(property).collect()
    }

    fn slot_bytes(self) -> Vec<u8> {
        bytes(&bson::doc! { "values": self.slots })
    }
}

fn bytes(document: &Document) -> Vec<u8> {
    document.to_vec().unwrap_or_default()
}

/// The inverse of the wire form, with a slot or stored value as a marker.
fn decode(wire: &Json) -> Json {
    match wire.as_array().and_then(|items| items.split_first()) {
        Some((tag, rest)) if tag == 0 => rest
            .chunks(2)
            .map(|pair| (pair[0].as_str().unwrap_or_default().to_owned(), decode(&pair[1])))
            .collect(),
        Some((tag, rest)) if tag == 1 => rest.iter().map(decode).collect(),
        Some(_) => json!("<value>"),
        None => wire.clone(),
    }
}

fn decode_reply(reply: &Json) -> Json {
    match reply {
        Json::Object(fields) if fields.contains_key("$") => decode(&fields["$"]),
        Json::Object(fields) => {
            fields.iter().map(|(name, value)| (name.clone(), decode_reply(value))).collect()
        }
        Json::Array(items) => items.iter().map(decode_reply).collect(),
        scalar => scalar.clone(),
    }
}

pub fn compile(collections: &Json) -> Result<Policy, Error> {
    let mut encoder = Encoder::default();
    let text = encoder.wire(&json!({ "collections": collections })).to_string();
    Policy::compile(&text, &encoder.slot_bytes())
}

/// Someone who asks about the collection `assets`.
pub fn user(payload: &Json) -> Json {
    json!({ "collection": "assets", "payload": payload, "reachesAll": false, "comparisons": "", "keys": [] })
}

pub fn update(update: &Json, array_filters: &Json) -> Json {
    json!({ "kind": "update", "update": update, "arrayFilters": array_filters, "isUpsert": false })
}

pub fn check_request(write: &Json) -> Json {
    json!({ "write": write, "phase": "selected" })
}

/// A request to delete one document, with `more` laid over it.
pub fn write_request(user: Json, more: Json) -> Json {
    let mut request = json!({
        "user": user, "change": { "kind": "delete" }, "cardinality": { "kind": "one", "returns": "nothing" },
        "query": {}, "hint": "<undefined>", "indexes": null, "hasFreshIndexes": false, "isCollated": false,
        "isolation": "preconditions", "keys": "<undefined>",
    });
    more.as_object().into_iter().flatten().for_each(|(name, value)| request[name] = value.clone());
    request
}

/// Gives `run` the input for a request about `rows`. Every lookup finds nothing.
pub fn with_input<T>(request: &Json, rows: &[Document], run: impl FnOnce(&Input) -> T) -> T {
    let mut encoder = Encoder::default();
    let request = encoder.request(request).to_string();
    let rows: Vec<u8> = rows.iter().flat_map(bytes).collect();
    run(&Input {
        request: &request,
        slots: &encoder.slot_bytes(),
        rows: &rows,
        answers: &[&[][..]; 64],
        cluster: None,
    })
}

pub fn reply(
    policy: &Policy,
    operation: Operation,
    request: &Json,
    rows: &[Document],
) -> Result<Json, Error> {
    let answer = with_input(request, rows, |input| operation(policy, input))?;
    Ok(serde_json::from_str(&answer.text).map_or(Json::Null, |answer: Json| decode_reply(&answer["reply"])))
}
