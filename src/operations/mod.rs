//! Performs the operations of [`crate::protocol`]. Each becomes a method of [`Policy`], from JSON to JSON.

mod ask;
mod documents;
mod policy;
mod read;
mod write;

use crate::access::Access;
use crate::access::lookups::{Lookups, Step, Stop};
use crate::access::sharding::Sharding;
use crate::budget::Budget;
use crate::config::{Collection, Needs, Policy};
use crate::error::{Error, Result};
use crate::filter::payload::Payload;
use crate::filter::symbols::Keys;
use crate::mask::Mask;
use crate::protocol::*;
use crate::value::slots::{Slots, read_documents, read_slots, unreadable};
use crate::value::wire::{Encoded, decode, encode};
use crate::value::{Origin, Value};
use bson::{Bson, Document};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::OnceCell;

#[derive(Default)]
pub struct Input<'a> {
    /// The operation's request, as JSON.
    pub request: &'a str,
    /// The data behind the request's slots. Pipelines are planned without it.
    pub slots: &'a [u8],
    /// The documents to judge, end to end.
    pub rows: &'a [u8],
    /// The answers to what earlier calls wanted.
    pub answers: &'a [&'a [u8]],
    /// For a call that goes through a router: a [`Cluster`], as JSON.
    pub cluster: Option<&'a str>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
enum Answer<T> {
    Reply(T),
    Wanted(Vec<Wanted>),
}

impl Policy {
    /// `config` is `{ collections, options }` as wire text.
    pub fn compile(config: &str, slots: &[u8]) -> Result<Policy> {
        let constants = read_slots(slots)?.into_iter().map(|raw| Bson::try_from(raw).map_err(unreadable));
        let config = decode(config, Origin::Config)?;
        let policy = Policy::parse(&config, constants.collect::<Result<_>>()?)?;
        // The config itself has passed. What the backend trusts itself with is no user's grant.
        if config.get("trusting").or(config.get("open")).is_some() {
            Ok(policy)
        } else {
            policy.check_strict()
        }
    }

    fn answer<Request: DeserializeOwned, Reply: Serialize>(
        &self,
        input: &Input,
        perform: impl for<'c> FnOnce(&'c Context<'c>, &'c Request) -> Step<Reply>,
    ) -> Result<Encoded> {
        let mut parser = serde_json::Deserializer::from_str(input.request);
        // Only a mask nests, and it is one that the core has made. The user's values are text here.
        parser.disable_recursion_limit();
        let request = Request::deserialize(&mut parser).map_err(Error::internal)?;
        let slots = Slots { config: &self.constants, request: &read_slots(input.slots)?, now: None };
        let cluster = input.cluster.map(serde_json::from_str).transpose().map_err(Error::internal)?;
        let context = Context {
            policy: self,
            keyed: OnceCell::new(),
            input,
            slots,
            cluster,
            budget: Budget::for_plan(),
        };
        match perform(&context, &request) {
            Ok(reply) => encode(&Answer::Reply(reply)),
            Err(Stop::Wanted(wanted)) => encode(&Answer::<Reply>::Wanted(wanted)),
            Err(Stop::Failed(error)) => Err(error),
        }
    }
}

macro_rules! methods {
    ($($name:ident: $request:ty => $reply:ty,)*) => {
        impl Policy {$(
            /// Gives `{ reply }`, or `{ wanted }` when the database must be asked first.
            pub fn $name(&self, input: &Input) -> Result<Encoded> {
                self.answer::<$request, $reply>(input, |context, request| context.$name(request))
            }
        )*}
    };
}
with_operations!(methods);

/// One call of an operation.
struct Context<'a> {
    policy: &'a Policy,
    /// The same, with the keys of the request's one user.
    keyed: OnceCell<Policy>,
    input: &'a Input<'a>,
    slots: Slots<'a>,
    cluster: Option<Cluster>,
    budget: Budget,
}

impl<'a> Context<'a> {
    fn payload(&'a self, user: &'a User) -> Result<(&'a Collection, Needs, Payload<'a>)> {
        let collection = self.policy.collection(&user.collection, "collection")?;
        let needs = if user.reaches_all { self.policy.every_need() } else { collection.needs.clone() };
        let payload = Payload::new(&self.policy.symbols, needs.values_in(&user.payload.0), &self.budget);
        Ok((collection, needs, payload))
    }

    fn with_keys(&'a self, keys: &Keys) -> &'a Policy {
        if keys.is_empty() { self.policy } else { self.keyed.get_or_init(|| self.policy.with_keys(keys)) }
    }

    /// `keys` are as in a [`User`] who asks about it.
    fn keyed_collection(&'a self, name: &str, keys: &[Option<String>]) -> Result<&'a Collection> {
        let keys = self.policy.collection(name, "collection")?.needs.keys_in(keys);
        self.with_keys(&keys).collection(name, "collection")
    }

    fn access(&'a self, user: &'a User, is_collated: bool) -> Result<(&'a Collection, Access<'a>)> {
        let (_, needs, mut payload) = self.payload(user)?;
        payload.set_comparisons(&needs.comparisons, &user.comparisons);
        payload.keys = needs.keys_in(&user.keys);
        let policy = self.with_keys(&payload.keys);
        Ok((
            policy.collection(&user.collection, "collection")?,
            Access::new(policy, payload, is_collated, self.sharding()),
        ))
    }

    fn sharding(&self) -> Sharding<'_> {
        Sharding { policy: self.policy, cluster: self.cluster.as_ref() }
    }

    fn lookups(&self) -> Lookups<'a> {
        Lookups(self.input.answers)
    }

    fn only_row(&self) -> Result<Document> {
        read_documents(self.input.rows)?.pop().ok_or_else(|| Error::internal("the request has no row"))
    }
}

fn spelled_out(document: Document) -> Doc {
    Doc(Value::from(&Bson::Document(document)))
}
