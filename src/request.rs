//! The core's interface: wire text in, wire text out. `lib/core.ts` is the caller.

use crate::access::Access;
use crate::access::lookups::{Lookups, Step, Stop};
use crate::advice::explain::Explainer;
use crate::advice::indexes::indexes;
use crate::advice::lint::{Warning, lint};
use crate::budget::Budget;
use crate::config::{Collection, Needs, Policy};
use crate::error::{Code, Error, Result};
use crate::filter::payload::Payload;
use crate::plan::emit::collation;
use crate::query::access_filter::access_filter;
use crate::query::{Options, Reader, joins};
use crate::value::slots::{Slots, read_documents, read_slots, unreadable};
use crate::value::wire::{Encoded, decode, encode};
use crate::value::{Origin, Value, doc};
use crate::write::{Write, insert};
use bson::Bson;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Request<'a> {
    /// `{ operation, collection, payload, ... }`. `payload` lists a value for each placeholder that the
    /// collection needs, or for each of the policy's when `wide` is set.
    pub text: &'a str,
    /// The data behind the request's slots. Pipelines are planned without it.
    pub slots: &'a [u8],
    /// The documents to judge, end to end.
    pub rows: &'a [u8],
    /// The results of the lookups that earlier calls wanted.
    pub answers: &'a [&'a [u8]],
}

impl Policy {
    pub fn compile(text: &str, slots: &[u8]) -> Result<Policy> {
        let constants = read_slots(slots)?.into_iter().map(|raw| Bson::try_from(raw).map_err(unreadable));
        Policy::parse(&decode(text, Origin::Config)?, constants.collect::<Result<_>>()?)
    }

    /// Gives `{ result }`, or `{ wanted }` when pipelines must be run first.
    pub fn answer(&self, request: &Request) -> Result<Encoded> {
        let given = decode(request.text, Origin::Request)?;
        let slots = Slots { config: &self.constants, request: &read_slots(request.slots)? };
        match self.perform(&given, request, slots) {
            Ok(result) => encode(&doc! { "result" => result }),
            Err(Stop::Wanted(lookups)) => encode(&doc! { "wanted" => lookups }),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn perform(&self, given: &Value, request: &Request, slots: Slots) -> Step<Value> {
        let text = |key| given.get(key).and_then(Value::as_str).unwrap_or_default();
        let argument = |key| given.get(key).unwrap_or(&Value::Undefined);
        match text("operation") {
            "outline" => return Ok(self.outline()),
            "indexes" => return Ok(indexes(self)),
            "lint" => {
                let entry = |w: Warning| doc! { "code" => w.code, "path" => w.path, "message" => w.message, "failsOpen" => w.fails_open };
                return Ok(lint(self).into_iter().map(entry).collect());
            }
            "askCollation" => return Ok(collation::ask().into()),
            "spellOut" => return Ok(Value::from(&Bson::Document(only_row(request.rows)?))),
            _ => {}
        }
        let name = argument("collection");
        let name = name
            .as_str()
            .ok_or_else(|| name.mismatch(Code::InvalidQuery, "collection", "the name of a collection"))?;
        let collection = self.collection(name, "collection")?;
        let needs = if given.is_true("wide") { &self.every_need() } else { &collection.needs };
        let values =
            needs.placeholders.iter().copied().zip(argument("payload").as_array().unwrap_or_default());
        let budget = &Budget::for_plan();
        let mut payload = Payload {
            symbols: &self.symbols,
            values: values.collect(),
            outcomes: BTreeMap::new(),
            budget,
            bound_weight: 0.into(),
        };
        if text("operation") == "settle" {
            return Ok(payload.decide(&needs.comparisons, slots)?.into());
        }
        payload.take_outcomes(&needs.comparisons, text("settled"));
        let mut access = Access::new(self, payload, given.is_true("collated"));
        let mut lookups = Lookups(request.answers);
        let reader =
            |access| Options::parse(given.get("options")).map(|options| Reader::new(access, options));
        let write =
            |access| Write::new(access, collection, given, slots, request.slots.len() + request.text.len());
        Ok(match text("operation") {
            "variables" => Value::Doc(joins::variables(argument("let"), "options.let")?),
            "pipeline" => reader(access)?.pipeline(collection, given.get("query"))?.stages()?.into(),
            "explainPlan" => reader(access)?.pipeline(collection, given.get("query"))?.tree().into(),
            "count" => reader(access)?.count(collection, given.get("query"))?.stages()?.into(),
            "distinct" => {
                reader(access)?.distinct(collection, given.get("query"), argument("key"))?.stages()?.into()
            }
            "accessFilter" => access_filter(&mut access, collection, text("action"), &mut lookups)?,
            "explain" => Explainer { access, slots, lookups }.explain(collection, argument("id"))?,
            "checkInsert" => {
                insert::check(access, collection, read_documents(request.rows)?, slots, &mut lookups)?
            }
            "planWrite" => write(access)?.plan()?,
            "viewOfNew" => insert::view(access, collection, only_row(request.rows)?, slots, &mut lookups)?,
            "checkWrite" => write(access)?.check(request.rows, &mut lookups)?,
            "upserted" => Value::from(&Bson::Document(write(access)?.upserted(&mut lookups)?)),
            other => Err(Error::internal(format!("unknown operation {other}")))?,
        })
    }

    fn every_need(&self) -> Needs {
        Needs {
            placeholders: (0..self.symbols.placeholders.len()).collect(),
            comparisons: (0..self.symbols.comparisons.len()).collect(),
        }
    }

    /// What JavaScript must know in order to send no more than is needed.
    fn outline(&self) -> Value {
        let collection = |collection: &Collection| {
            let roots: BTreeSet<&str> =
                collection.roles.iter().flat_map(|role| collection.roots_of(role)).collect();
            let validator_fields =
                |role| collection.validator_fields(role).flatten().map(|f| f.into_iter().collect::<Value>());
            let role = |role| doc! { "validatorFields" => validator_fields(role) };
            doc! {
                "name" => &collection.name,
                "placeholders" => collection.needs.placeholders.iter().copied().collect::<Value>(),
                "compares" => !collection.needs.comparisons.is_empty(),
                "roles" => collection.roles.iter().map(role).collect::<Value>(),
                "roots" => roots.into_iter().collect::<Value>(),
            }
        };
        doc! {
            "placeholders" => self.symbols.placeholders.iter().collect::<Value>(),
            "collections" => self.collections.values().map(collection).collect::<Value>(),
        }
    }
}

fn only_row(rows: &[u8]) -> Result<bson::Document> {
    read_documents(rows)?.pop().ok_or_else(|| Error::internal("the request has no row"))
}
