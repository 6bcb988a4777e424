//! Performs the operations of [`crate::protocol`]. Each becomes a method of [`Policy`], from JSON to JSON.

use crate::access::lookups::{Lookups, Step, Stop};
use crate::access::{Access, can_read, live};
use crate::advice;
use crate::advice::explain::Explainer;
use crate::budget::Budget;
use crate::changes;
use crate::config::permissions::UPDATE;
use crate::config::{Collection, Needs, Policy, Role, stamps};
use crate::error::{Code, Error, Result};
use crate::filter::payload::Payload;
use crate::plan::emit::collation;
use crate::protocol::replies::*;
use crate::protocol::requests::*;
use crate::protocol::with_operations;
use crate::query::search::prefilter;
use crate::query::{Options, PlannedRead, Reader, access_filter, joins};
use crate::value::slots::{Slots, read_documents, read_slots, split_documents, unreadable};
use crate::value::wire::{Encoded, decode, encode};
use crate::value::{Origin, Value};
use crate::write::key_paths::KeyPaths;
use crate::write::{Write, insert, permitted};
use bson::{Bson, Document};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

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
        Policy::parse(&decode(config, Origin::Config)?, constants.collect::<Result<_>>()?)?.vetted()
    }

    fn answer<Request: DeserializeOwned, Reply: Serialize>(
        &self,
        input: &Input,
        perform: impl for<'c> FnOnce(&'c Context<'c>, &'c Request) -> Step<Reply>,
    ) -> Result<Encoded> {
        let request = serde_json::from_str(input.request).map_err(Error::internal)?;
        let slots = Slots { config: &self.constants, request: &read_slots(input.slots)?, now: None };
        match perform(&Context { policy: self, input, slots, budget: Budget::for_plan() }, &request) {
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
    input: &'a Input<'a>,
    slots: Slots<'a>,
    budget: Budget,
}

impl<'a> Context<'a> {
    fn outline(&self, _: &NoRequest) -> Step<Outline> {
        let owned = |names: BTreeSet<&str>| names.into_iter().map(str::to_owned).collect();
        let fields_of = |role: &Role| RoleFields {
            read: (&role.mask).into(),
            update: (&role.permissions.having(UPDATE)).into(),
        };
        let outline = |collection: &Collection| CollectionOutline {
            name: collection.name.clone(),
            placeholders: collection.needs.placeholders.iter().copied().collect(),
            compares: !collection.needs.comparisons.is_empty(),
            roots: {
                let key_paths = KeyPaths::of(self.policy, collection);
                let of_roles = collection.roles.iter().flat_map(|role| collection.roots_of(role));
                owned(of_roles.chain(key_paths.names()).collect())
            },
            divided_roots: collection
                .named
                .fields
                .keys()
                .filter(|root| collection.named.divided(root).is_some())
                .cloned()
                .collect(),
            stamped_on_create: collection.stamps.create.iter().map(|(name, _)| name.clone()).collect(),
            stamped_on_update: collection.stamps.update.iter().map(|(name, _)| name.clone()).collect(),
            reads_itself: self.policy.reads(&collection.roles, &collection.name),
            shown_by_all: (&collection.shown_by_all()).into(),
            warns_of_arrays: !collection.ignores("ARRAY_AT_KEY"),
            validator_fields: collection
                .roles
                .iter()
                .map(|role| collection.validator_fields(role).flatten().map(owned))
                .collect(),
            role_fields: collection
                .roles
                .iter()
                .map(|role| can_read(role).then(|| fields_of(role)))
                .collect(),
        };
        let placeholders = self.policy.symbols.placeholders.clone();
        let collections = self.policy.collections.values().map(outline).collect();
        Ok(Outline { placeholders, collections, is_strict: self.policy.is_strict })
    }

    fn indexes(&self, _: &NoRequest) -> Step<Vec<IndexAdvice>> {
        Ok(advice::indexes::indexes(self.policy))
    }

    fn lint(&self, _: &NoRequest) -> Step<Vec<Warning>> {
        Ok(advice::lint::lint(self.policy))
    }

    /// JavaScript knows the names, and asks only for the error.
    fn find_collection(
        &self,
        CollectionRequest { name: WireText(name) }: &CollectionRequest,
    ) -> Step<String> {
        let wrong = || name.mismatch(Code::InvalidQuery, "collection", "the name of a collection");
        Ok(self.policy.collection(name.as_str().ok_or_else(wrong)?, "collection")?.name.clone())
    }

    fn ask_collation(&self, _: &NoRequest) -> Step<Documents> {
        Ok(collation::ask().into())
    }

    /// The one row, with every object as an object.
    fn spell_out(&self, _: &NoRequest) -> Step<Doc> {
        Ok(spelled_out(self.only_row()?))
    }

    fn decide_comparisons(&'a self, user: &'a User) -> Step<String> {
        let (_, needs, payload) = self.payload(user)?;
        Ok(payload.decide(&needs.comparisons, self.slots)?)
    }

    /// The indexes of the roles that the payload leaves possible.
    fn live_roles(&'a self, user: &'a User) -> Step<Vec<usize>> {
        let (collection, mut access) = self.access(user, false)?;
        let roles = access.roles(collection)?;
        let is_live = |index: &usize| live(&roles).any(|bound| std::ptr::eq(bound, &roles[*index]));
        Ok((0..roles.len()).filter(is_live).collect())
    }

    fn variables(&self, request: &VariablesRequest) -> Step<Doc> {
        Ok(Doc(Value::Doc(joins::variables(&request.variables.0, "options.let")?)))
    }

    fn pipeline(&'a self, request: &'a ReadRequest) -> Step<Documents> {
        Ok(self.planned(request)?.stages()?.into())
    }

    fn explain_plan(&'a self, request: &'a ReadRequest) -> Step<String> {
        Ok(self.planned(request)?.tree())
    }

    fn next_command(&'a self, request: &'a GuardedRead) -> Step<NextCommand> {
        let (collection, reader) = self.reader(&request.read)?;
        let (reader, query) = (reader.guarded(request), request.read.query.get());
        let planned = match request.gives {
            Gives::Documents => reader.pipeline(collection, query),
            Gives::Count => reader.count(collection, query),
            Gives::Estimate => reader.estimate(collection),
            Gives::Distinct => reader.distinct(collection, query, &request.field.0),
        };
        Ok(planned?.next_command()?)
    }

    fn access_filter(&'a self, request: &'a AccessFilterRequest) -> Step<AccessFilter> {
        let (collection, mut access) = self.access(&request.user, request.is_collated)?;
        let action = request.action.0.as_str().unwrap_or_default();
        access_filter::access_filter(&mut access, collection, action, &mut self.lookups())
    }

    /// It plans the read first, so a refused one sends nothing.
    fn prefilters(&'a self, request: &'a GuardedRead) -> Step<Doc> {
        let (collection, reader) = self.reader(&request.read)?;
        let searched =
            reader.guarded(request).pipeline(collection, request.read.query.get())?.searched_by_vector;
        let (_, mut access) = self.access(&request.read.user, false)?;
        Ok(Doc(prefilter::prefilters(&mut access, &searched, self.slots, &mut self.lookups())?))
    }

    fn prefilter_fields(&self, request: &CollectionRequest) -> Step<Vec<String>> {
        Ok(prefilter::fields(self.policy.collection(&self.find_collection(request)?, "collection")?))
    }

    fn explain_access(&'a self, request: &'a ExplainAccessRequest) -> Step<Explanation> {
        let (collection, access) = self.access(&request.user, false)?;
        Explainer { access, slots: self.slots, lookups: self.lookups() }.explain(collection, &request.id.0)
    }

    fn explain_insert(&'a self, user: &'a User) -> Step<Explanation> {
        let (collection, access) = self.access(user, false)?;
        Explainer { access, slots: self.slots, lookups: self.lookups() }
            .explain_new(collection, self.only_row()?)
    }

    fn permissions(&'a self, request: &'a PermissionsRequest) -> Step<Vec<Option<Permitted>>> {
        let (collection, access) = self.access(&request.user, false)?;
        permitted::for_each(access, collection, &request.ids.0, self.slots, &mut self.lookups())
    }

    fn stamps(&'a self, request: &'a StampsRequest) -> Step<Doc> {
        let (collection, _, payload) = self.payload(&request.user)?;
        let fields = match request.occasion {
            Occasion::Create => &collection.stamps.create,
            Occasion::Update => &collection.stamps.update,
        };
        Ok(Doc(stamps::filled(fields, &payload, &request.now.0)?))
    }

    fn check_insert(&'a self, user: &'a User) -> Step<CheckedInserts> {
        let (collection, access) = self.access(user, false)?;
        insert::check(access, collection, read_documents(self.input.rows)?, self.slots, &mut self.lookups())
    }

    fn mask_of_new(&'a self, user: &'a User) -> Step<Option<Shown>> {
        let (collection, access) = self.access(user, false)?;
        insert::mask(access, collection, self.only_row()?, self.slots, &mut self.lookups())
    }

    fn plan_write(&'a self, request: &'a WriteRequest) -> Step<WritePlan> {
        self.write(request)?.plan(None)
    }

    fn plan_with_keys(&'a self, request: &'a WriteRequest) -> Step<WritePlan> {
        self.write(request)?.plan(Some(&mut self.lookups()))
    }

    fn check_write(&'a self, request: &'a WriteRequest) -> Step<CheckedWrite> {
        self.write(request)?.check(self.input.rows, &mut self.lookups())
    }

    /// For writes that differ only in their slots, with one set of slots and one row each. It answers for at least the
    /// first of them: with null for one that needs the database or fails, and so must be checked by itself.
    fn check_alike(&'a self, request: &'a WriteRequest) -> Step<Vec<Option<CheckedWrite>>> {
        const LONGEST: Duration = Duration::from_millis(30);
        let start = Instant::now();
        let holders = split_documents(self.input.slots)?;
        let all_slots =
            holders.iter().map(|holder| read_slots(holder.as_bytes())).collect::<Result<Vec<_>>>()?;
        let mut write = self.write(request)?;
        let mut replies = Vec::new();
        for ((holder, slots), row) in holders.iter().zip(&all_slots).zip(split_documents(self.input.rows)?) {
            write.take_slots(
                Slots { request: slots, ..self.slots },
                holder.as_bytes().len() + self.input.request.len(),
            );
            replies.push(write.check(row.as_bytes(), &mut Lookups(&[])).ok());
            if start.elapsed() > LONGEST {
                break;
            }
        }
        Ok(replies)
    }

    fn upserted(&'a self, request: &'a WriteRequest) -> Step<Doc> {
        Ok(spelled_out(self.write(request)?.upserted(&mut self.lookups())?))
    }

    fn plan_watch(&'a self, request: &'a WatchRequest) -> Step<WatchPlan> {
        let (collection, access) = self.access(&request.user, false)?;
        Ok(changes::plan(access, collection, &request.stages.0)?)
    }

    fn judge_changes(&'a self, request: &'a ChangesRequest) -> Step<JudgedChanges> {
        let (collection, access) = self.access(&request.user, false)?;
        changes::judge(access, collection, request, self.input.rows, self.slots, &mut self.lookups())
    }
}

// What the operations share.
impl<'a> Context<'a> {
    fn payload(&'a self, user: &'a User) -> Result<(&'a Collection, Needs, Payload<'a>)> {
        let collection = self.policy.collection(&user.collection, "collection")?;
        let needs = if user.reaches_all { self.policy.every_need() } else { collection.needs.clone() };
        let values = needs.placeholders.iter().copied().zip(user.payload.0.as_array().unwrap_or_default());
        let payload = Payload::new(&self.policy.symbols, values.collect(), &self.budget);
        Ok((collection, needs, payload))
    }

    fn access(&'a self, user: &'a User, is_collated: bool) -> Result<(&'a Collection, Access<'a>)> {
        let (collection, needs, mut payload) = self.payload(user)?;
        payload.take_outcomes(&needs.comparisons, &user.outcomes);
        Ok((collection, Access::new(self.policy, payload, is_collated)))
    }

    fn reader(&'a self, request: &'a ReadRequest) -> Result<(&'a Collection, Reader<'a>)> {
        let options = Options::parse(request.options.get())?;
        let (collection, access) = self.access(&request.user, options.is_collated)?;
        Ok((collection, Reader::new(access, options)))
    }

    fn planned(&'a self, request: &'a ReadRequest) -> Result<PlannedRead<'a>> {
        let (collection, reader) = self.reader(request)?;
        reader.pipeline(collection, request.query.get())
    }

    fn write(&'a self, request: &'a WriteRequest) -> Result<Write<'a>> {
        let (collection, access) = self.access(&request.user, request.is_collated)?;
        Write::new(access, collection, request, self.slots, self.input.slots.len() + self.input.request.len())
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
