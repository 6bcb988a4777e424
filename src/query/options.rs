//! The options of a read.

use crate::access::action::Action;
use crate::error::{Code, Result, child, unknown};
use crate::plan::Strategy;
use crate::value::{EMPTY, Value};

const INVALID: Code = Code::InvalidQuery;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub strategy: Strategy,
    /// The read gives only the documents that this may reach too.
    pub permitted: Action,
    pub in_transaction: bool,
    pub is_collated: bool,
    /// As `listIndexes` gives it.
    pub text_index: Option<&'a Value>,
}

impl<'a> Options<'a> {
    pub fn parse(options: Option<&'a Value>) -> Result<Self> {
        let options = options.unwrap_or(&EMPTY);
        options.require_properties(
            INVALID,
            "options",
            &["inTransaction", "strategy", "collated", "textIndex", "permitted"],
        )?;
        let strategy = match options.get("strategy").map_or(Some("auto"), Value::as_str).unwrap_or_default() {
            "auto" => Strategy::Auto,
            "perDocument" => Strategy::PerDocument,
            "fromTarget" => Strategy::FromTarget,
            other => {
                let problem = unknown("strategy", other, ["auto", "perDocument", "fromTarget"]);
                return Err(INVALID.at("options.strategy", problem));
            }
        };
        let is_set = |name| match options.get(name) {
            None | Some(Value::Bool(_)) => Ok(options.is_true(name)),
            Some(other) => Err(other.mismatch(INVALID, &child("options", name), "true or false")),
        };
        let text_index = options.get("textIndex");
        let is_index =
            |index: &Value| ["key", "weights"].iter().all(|p| index.get(p).and_then(Value::as_doc).is_some());
        if let Some(other) = text_index.filter(|index| !is_index(index)) {
            return Err(other.mismatch(
                INVALID,
                "options.textIndex",
                "a text index, as listIndexes gives it",
            ));
        }
        let permitted = options.get("permitted").map(|action| Action::parse(action, "options.permitted"));
        Ok(Options {
            strategy,
            permitted: permitted.transpose()?.unwrap_or(Action::Read),
            in_transaction: is_set("inTransaction")?,
            is_collated: is_set("collated")?,
            text_index,
        })
    }
}
