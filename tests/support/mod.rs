//! Drives the core from JSON, as `lib/` does from JavaScript. The fuzz targets share it.

use bson::{Bson, DateTime, Document};
use rolepipe::{Error, Policy, Request};
use serde_json::{Value as Json, json};

/// Writes wire text. A string such as `"<date>"` stands for a value that JSON lacks.
#[derive(Default)]
struct Encoder {
    slots: Vec<Bson>,
}

impl Encoder {
    fn slot(&mut self, kind: u8, data: Bson) -> Json {
        self.slots.push(data);
        json!([2, kind])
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
            (_, "<undefined>") => json!([3]),
            (_, "<function>") => json!([4]),
            _ => value.clone(),
        }
    }
}

fn encode(value: &Json) -> (String, Vec<u8>) {
    let mut encoder = Encoder::default();
    let text = encoder.wire(value).to_string();
    (text, bytes(&bson::doc! { "values": encoder.slots }))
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

pub fn compile(collections: &Json) -> Result<Policy, Error> {
    let (text, slots) = encode(&json!({ "collections": collections }));
    Policy::compile(&text, &slots)
}

/// The reply to a request about `rows`. Every lookup finds nothing.
pub fn answer(policy: &Policy, request: &Json, rows: &[Document]) -> Result<Json, Error> {
    let (text, slots) = encode(request);
    let rows: Vec<u8> = rows.iter().flat_map(bytes).collect();
    let reply =
        policy.answer(&Request { text: &text, slots: &slots, rows: &rows, answers: &[&[][..]; 64] })?;
    Ok(serde_json::from_str(&reply.text).map_or(Json::Null, |wire| decode(&wire)["result"].take()))
}
