//! The stages that reach another collection. Each sees it through its own view.

use super::arguments::{INVALID, UNSAFE, field_name, optional};
use super::geo::refuse_near;
use super::stages::{self, Stage, as_stages};
use super::{Reader, Start};
use crate::access::cases::{self, Case, masks};
use crate::config::Collection;
use crate::config::visibility::Visibility;
use crate::error::{Result, child};
use crate::expression::reads::Reads;
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::mask::Mask;
use crate::path;
use crate::plan::node::{Fetch, FetchBy, Node, Plan};
use crate::plan::row::{JOINED_VARIABLE, RESERVED_VARIABLES};
use crate::value::{Fields, Value, doc};

/// The server's limit. A view's own sub-pipelines count towards it too.
const MOST_NESTED: usize = 20;

impl<'a> Reader<'a> {
    /// `later` are the stages after it, unless it is in a `$facet`.
    pub(super) fn join(&mut self, stage: &Value, at: &str, later: Option<&[Stage]>) -> Result<Node> {
        let known = ["from", "localField", "foreignField", "let", "pipeline", "as"];
        stage.require_properties(INVALID, at, &known)?;
        let from = self.named_collection(stage, "from", at)?;
        let field = |key| optional(stage, at, key, field_name);
        let mut on = match (field("localField")?, field("foreignField")?) {
            (Some(local), Some(foreign)) => Some((local, foreign)),
            (None, None) if stage.get("pipeline").is_some() => None,
            _ => return Err(INVALID.at(at, "expected localField with foreignField, a pipeline, or both")),
        };
        let into = field("as")?.ok_or_else(|| INVALID.at(&child(at, "as"), "it is required"))?;
        let mut variables = optional(stage, at, "let", variables)?.unwrap_or_default();
        let unwinding = later.and_then(|later| later.first()?.unwinding(into));
        let may_gather = later.is_some()
            && self.may_gather_rows()
            && stage.get("let").is_none()
            && !into.contains('.')
            && unwinding.is_none_or(|given| given.get("includeArrayIndex").is_none());
        let start = on.map_or(Start::Collection, |(local, foreign)| Start::Join {
            local,
            foreign,
            may_gather: may_gather && !path::has_numeric_part(local),
        });
        let plan = self.sub_pipeline(from, stage, at, start)?;

        let first = plan.nodes.first();
        let is_gathered = matches!(first, Some(Node::Fetch(Fetch { by: FetchBy::GatheredRows(_), .. })));
        if let Some((local, _)) = on.filter(|_| is_gathered) {
            self.is_tentative = true;
            let (local, into) = (local.to_owned(), into.to_owned());
            return Ok(Node::GatheredJoin { local, view: plan, into, unwinding: unwinding.cloned() });
        }
        // Such a plan matches the fields itself, and gets the local one as a variable.
        let makes_join = plan.makes_join() || matches!(first, Some(Node::JoinOnHidden { .. }));
        if let Some((local, _)) = on.take_if(|_| makes_join) {
            variables.push((JOINED_VARIABLE.to_owned(), format!("${}", path::root(local)).into()));
        }
        let has_pipeline =
            !plan.changes_nothing() || stage.get("pipeline").is_some() || stage.get("let").is_some();
        Ok(Node::Join {
            from: from.name.clone(),
            on: on.map(|(local, foreign)| (local.to_owned(), foreign.to_owned())),
            variables,
            view: has_pipeline.then_some(plan),
            into: into.to_owned(),
        })
    }

    pub(super) fn union_with(&mut self, stage: &Value, at: &str) -> Result<Node> {
        if self.options.in_transaction {
            return Err(INVALID.at(at, "the server does not allow $unionWith in a transaction"));
        }
        let stage = if stage.as_str().is_some() { &doc! { "coll" => stage } } else { stage };
        stage.require_properties(INVALID, at, &["coll", "pipeline"])?;
        let collection = self.named_collection(stage, "coll", at)?;
        let view = self.sub_pipeline(collection, stage, at, Start::Union)?;
        Ok(Node::Union { collection: collection.name.clone(), branches: vec![view] })
    }

    pub(super) fn graph_join(&mut self, stage: &Value, at: &str) -> Result<Node> {
        const RESTRICTION: &str = "restrictSearchWithMatch";
        let known = [
            "from",
            "startWith",
            "connectFromField",
            "connectToField",
            "as",
            "maxDepth",
            "depthField",
            RESTRICTION,
        ];
        stage.require_properties(INVALID, at, &known)?;
        let from = self.named_collection(stage, "from", at)?;
        let own = optional(stage, at, RESTRICTION, caller_filter)?.unwrap_or(Filter::TRUE);
        refuse_near(&own, at)?;
        let cases = self.readable(from)?;
        let view = cases::condition(&cases);
        let refuse = |reason: &str| {
            let problem = format!("{RESTRICTION} cannot express the view of \"{}\", as {reason}", from.name);
            Err(UNSAFE.at(at, format!("$graphLookup is refused: {problem}")))
        };
        if !view.is_local() {
            return refuse("this user's roles there depend on another collection");
        } else if let Some(role) = cases::role_that_hides(&cases) {
            return refuse(&format!("{role} hides fields there"));
        } else if view != Filter::TRUE && !Mask::EVERYTHING.reads_alike(&own) {
            return refuse("an expression in it could fail on a hidden document");
        }
        let settings: Fields = stage.fields().iter().filter(|(key, _)| key != RESTRICTION).cloned().collect();
        Reads::of(&Value::Doc(settings.clone()), at)?;
        let (from, filter) = (from.name.clone(), Filter::and([own, view]));
        Ok(Node::Restricted { name: "$graphLookup", from, settings, property: RESTRICTION, filter })
    }

    fn named_collection(&self, stage: &Value, key: &str, at: &str) -> Result<&'a Collection> {
        match stage.get(key).and_then(Value::as_str) {
            Some(name) => self.access.policy.collection(name, &child(at, key)),
            None => Err(INVALID.at(&child(at, key), "expected the name of a collection")),
        }
    }

    /// The `pipeline` of a stage, on the view of `from`.
    fn sub_pipeline(&mut self, from: &'a Collection, stage: &Value, at: &str, start: Start) -> Result<Plan> {
        if self.depth == MOST_NESTED {
            return Err(INVALID.at(at, format!("sub-pipelines can nest at most {MOST_NESTED} deep")));
        }
        let at = child(at, "pipeline");
        let stages = stage.get("pipeline").map_or(Ok(&[][..]), |pipeline| as_stages(pipeline, &at))?;
        let cases = self.readable(from)?;
        self.depth += 1;
        let is_hidden = |field| !masks(&cases).all(|mask| mask.shows_path(field));
        let shows_in_part =
            |mask: &Mask, field| matches!(mask.visibility(field), Visibility::Part(_) | Visibility::Unsure);
        let is_partial =
            |field| cases::admitted(&cases).flat_map(Case::masks).any(|mask| shows_in_part(mask, field));
        let view = match start {
            Start::Join { foreign, .. } if is_partial(foreign) => {
                let role = cases::role_that(&cases, |mask| shows_in_part(mask, foreign));
                let advice = "join by a path in it, without numeric parts";
                return Err(UNSAFE.at(&at, format!("{role} hides a part of foreignField; {advice}")));
            }
            Start::Join { local, foreign, .. } if is_hidden(foreign) => {
                if path::has_numeric_part(local) {
                    let message = "a join to a hidden field cannot have a numeric part in localField";
                    return Err(UNSAFE.at(&at, message));
                }
                self.access.spend_on_plan(&cases, 0)?;
                let joined = self.planner().joined_on_hidden(&from.name, &cases, local, foreign);
                self.record(&joined);
                let own = self.later_stages(&stages::parse(stages, &at)?, false)?;
                joined.then(Node::Barrier).followed_by(own)
            }
            start => self.stages(from, stages, &at, start)?,
        };
        self.depth -= 1;
        Ok(view)
    }
}

/// The `let` of a `$lookup` or a command. The server would let it rebind `CURRENT`, and with it every field that the
/// view's own stages read.
pub fn variables(given: &Value, at: &str) -> Result<Fields> {
    let fields = given.as_doc().ok_or_else(|| given.mismatch(INVALID, at, "an object of variables"))?;
    given.require_usable(INVALID, at)?;
    let is_reserved = |name: &str| {
        RESERVED_VARIABLES.contains(&name) || name.starts_with(|first: char| first.is_ascii_uppercase())
    };
    if let Some((name, _)) = fields.iter().find(|(name, _)| is_reserved(name)) {
        return Err(
            UNSAFE.at(&child(at, name), "this name is reserved; start a variable with a lower-case letter")
        );
    }
    Reads::of(given, at)?;
    Ok(fields.clone())
}
