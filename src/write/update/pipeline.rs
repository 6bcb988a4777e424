//! An update by a pipeline: what its stages read and write. Only the server works out its result.

use crate::access::lookups::{Lookups, Step};
use crate::config::key_paths::KeyPaths;
use crate::error::{Code, Result, child, unknown};
use crate::expression::reads::Reads;
use crate::judge::stored::as_value;
use crate::mask::Mask;
use crate::path;
use crate::plan::emit::stage::{one_row, replace_with, unwind};
use crate::plan::row::{self, ELEMENT};
use crate::protocol::Wanted;
use crate::value::slots::split_documents;
use crate::value::{Kind, Value, doc};
use bson::{Bson, Document, RawDocument};
use std::collections::BTreeSet;

const INVALID: Code = Code::InvalidQuery;
const STAGES: [&str; 6] = ["$set", "$addFields", "$unset", "$project", "$replaceWith", "$replaceRoot"];

/// Operators that give neither an array nor an object.
#[rustfmt::skip]
const SINGLE_VALUED: [&str; 16] = [
    "$add", "$subtract", "$multiply", "$concat", "$toLower", "$toUpper", "$trim", "$toString", "$toObjectId", "$toDate",
    "$dateAdd", "$eq", "$ne", "$not", "$and", "$or",
];

pub struct Pipeline<'a> {
    stages: &'a [Value],
    reads: Reads,
    /// The root fields that it can change, unless it makes a whole new document.
    pub named: Option<BTreeSet<&'a str>>,
}

impl<'a> Pipeline<'a> {
    pub fn parse(stages: &'a [Value]) -> Result<Self> {
        if stages.is_empty() {
            return Err(INVALID.at("update", "expected at least one stage"));
        }
        let mut pipeline = Pipeline { stages, reads: Reads::default(), named: Some(BTreeSet::new()) };
        for (index, stage) in stages.iter().enumerate() {
            let at = format!("update[{index}]");
            stage.require_usable(INVALID, &at)?;
            let Some([(name, operand)]) = stage.as_doc().map(Vec::as_slice) else {
                return Err(INVALID.at(&at, "a stage is an object with exactly one property"));
            };
            if !STAGES.contains(&name.as_str()) {
                return Err(INVALID.at(&child(&at, name), unknown("stage of an update", name, STAGES)));
            }
            pipeline.reads.scan(operand, &child(&at, name))?;
            match (&mut pipeline.named, named_paths(name, operand)) {
                (Some(named), Some(paths)) => named.extend(paths.into_iter().map(path::root)),
                _ => pipeline.named = None,
            }
        }
        Ok(pipeline)
    }

    /// The root fields that its result depends on, or `None` for all of them.
    pub fn roots(&self) -> Option<BTreeSet<&str>> {
        let named = self.named.as_ref().filter(|_| !self.reads.whole_document)?;
        Some(self.reads.roots().chain(named.iter().copied()).collect())
    }

    /// Whether it does to a stored document just what it does to the masked one.
    pub fn acts_alike(&self, mask: &Mask) -> bool {
        mask.shows_everything() || self.roots().is_some_and(|roots| roots.iter().all(|root| mask.shows(root)))
    }

    /// False only where the stages themselves show that they put no array at the key paths of this root field.
    pub fn may_put_array(&self, root: &KeyPaths) -> bool {
        let may_put = |(field, expression): &(String, Value)| match field.split_once('.') {
            None => *field == root.path && !gives_no_array(expression),
            // A dotted path is set in each element of an array on its way.
            Some((first, rest)) => {
                first == root.path && rest.split('.').try_fold(root, KeyPaths::field).is_some()
            }
        };
        let set = self.stages.iter().filter_map(|stage| stage.get("$set").or(stage.get("$addFields")));
        self.named.is_none() || set.filter_map(Value::as_doc).flatten().any(may_put)
    }

    /// What it makes of at least the first of these documents. They are sent as constants, so it can reach no other.
    pub fn results<'r>(
        &self,
        documents: Vec<Document>,
        lookups: &mut Lookups<'r>,
    ) -> Step<Vec<&'r RawDocument>> {
        let constants: Value = documents.into_iter().map(|one| as_value(&Bson::Document(one))).collect();
        let start = vec![
            replace_with(doc! { ELEMENT => doc! { "$literal" => constants } }),
            unwind(row::read(ELEMENT)),
            replace_with(row::read(ELEMENT)),
        ];
        let evaluate = [one_row(), start, self.stages.to_vec()].concat().into();
        Ok(split_documents(lookups.ask(vec![Wanted::Evaluation { evaluate }])?[0])?)
    }
}

fn gives_no_array(expression: &Value) -> bool {
    let may_hold_array = |part: &Value| part.as_array().is_some() || part.is_kind(Kind::Syntax);
    match expression {
        Value::String(text) => !text.starts_with('$') || ["$$NOW", "$$REMOVE"].contains(&text.as_str()),
        Value::Doc(fields) => match &fields[..] {
            [(operator, constant)] if operator == "$literal" => !constant.contains(&may_hold_array),
            [(operator, _)] => SINGLE_VALUED.contains(&operator.as_str()),
            _ => false,
        },
        constant => !may_hold_array(constant),
    }
}

/// The paths that a stage sets or removes, if it leaves all others alone.
fn named_paths<'a>(stage: &str, operand: &'a Value) -> Option<Vec<&'a str>> {
    let keys = || operand.as_doc().map(|fields| fields.iter().map(|(key, _)| key.as_str()).collect());
    let excludes = |(_, value): &(String, Value)| matches!(value, Value::Bool(false) | Value::Number(0.0));
    match stage {
        "$set" | "$addFields" => keys(),
        "$unset" => {
            operand.as_array().unwrap_or(std::slice::from_ref(operand)).iter().map(Value::as_str).collect()
        }
        "$project" if operand.as_doc()?.iter().all(excludes) => keys(),
        _ => None,
    }
}
