//! The stages that reach another collection. Each sees it through its own view.

use super::geo::refuse_near;
use super::names::field_name;
use super::stages::{self, Stage, as_stages};
use super::{Joining, Reader, Start, View};
use crate::access::cases::{self, Case, masks};
use crate::config::Collection;
use crate::config::visibility::Visibility;
use crate::error::{Code, Result, child};
use crate::expression::reads::Reads;
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::mask::Mask;
use crate::path;
use crate::plan::Node;
use crate::plan::row::{JOINED_VARIABLE, RESERVED_VARIABLES};
use crate::value::{Fields, Value, doc};

const INVALID: Code = Code::InvalidQuery;
/// The server's limit. A view's own sub-pipelines count towards it too.
const MOST_NESTED: usize = 20;

impl<'a> Reader<'a> {
    /// `later` are the stages after it, unless it is in a `$facet`.
    pub(super) fn join(&mut self, stage: &Value, at: &str, later: Option<&[Stage]>) -> Result<Node> {
        stage.require_properties(
            INVALID,
            at,
            &["from", "localField", "foreignField", "let", "pipeline", "as"],
        )?;
        let from = self.named_collection(stage.get("from"), &child(at, "from"))?;
        let field = |key| stage.get(key).map(|name| field_name(name, &child(at, key))).transpose();
        let mut on = match (field("localField")?, field("foreignField")?) {
            (Some(local), Some(foreign)) => Some((local, foreign)),
            (None, None) if stage.get("pipeline").is_some() => None,
            _ => return Err(INVALID.at(at, "expected localField with foreignField, a pipeline, or both")),
        };
        let into = field("as")?.ok_or_else(|| INVALID.at(&child(at, "as"), "it is required"))?;
        let mut variables =
            stage.get("let").map_or(Ok(Fields::new()), |given| variables(given, &child(at, "let")))?;
        let unwinding = later.and_then(|later| later.first()?.unwinding(into));
        let may_gather = later.is_some()
            && self.may_gather_rows()
            && stage.get("let").is_none()
            && !into.contains('.')
            && unwinding.is_none_or(|given| given.get("includeArrayIndex").is_none());
        let start = match on {
            Some((local, foreign)) if may_gather && !path::has_numeric_part(local) => {
                Start::JoinOfRows(local, foreign)
            }
            Some((local, foreign)) => Start::Join(local, foreign),
            None => Start::Collection,
        };
        let View { plan, joining } = self.sub_pipeline(from, stage, at, start)?;

        if let Some((local, _)) = on.filter(|_| joining == Joining::AfterGathering) {
            self.is_tentative = true;
            let (local, into) = (local.to_owned(), into.to_owned());
            return Ok(Node::GatheredJoin { local, view: plan, into, unwinding: unwinding.cloned() });
        }
        if let Some((local, _)) = on.take_if(|_| joining == Joining::Plan) {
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
        let collection = self.named_collection(stage.get("coll"), &child(at, "coll"))?;
        let view = self.sub_pipeline(collection, stage, at, Start::Union)?;
        Ok(Node::Union { collection: collection.name.clone(), branches: vec![view.plan] })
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
        let from = self.named_collection(stage.get("from"), &child(at, "from"))?;
        let own = stage
            .get(RESTRICTION)
            .map_or(Ok(Filter::TRUE), |given| caller_filter(given, &child(at, RESTRICTION)))?;
        refuse_near(&own, at)?;
        let cases = self.readable(from)?;
        let view = cases::condition(&cases);
        let reason = if !view.is_local() {
            "this user's roles there depend on another collection".to_owned()
        } else if let Some(role) = cases::role_that_hides(&cases) {
            format!("{role} hides fields there")
        } else if view != Filter::TRUE && !Mask::EVERYTHING.reads_alike(&own) {
            "an expression in it could fail on a hidden document".to_owned()
        } else {
            let settings: Fields =
                stage.as_doc().into_iter().flatten().filter(|(key, _)| key != RESTRICTION).cloned().collect();
            Reads::of(&Value::Doc(settings.clone()), at)?;
            let (from, filter) = (from.name.clone(), Filter::and([own, view]));
            return Ok(Node::Restricted {
                name: "$graphLookup",
                from,
                settings,
                property: RESTRICTION,
                filter,
            });
        };
        let message = format!(
            "$graphLookup is refused: {RESTRICTION} cannot express the view of \"{}\", as {reason}",
            from.name
        );
        Err(Code::UnsafeQuery.at(at, message))
    }

    fn named_collection(&self, name: Option<&Value>, at: &str) -> Result<&'a Collection> {
        let name = name
            .and_then(Value::as_str)
            .ok_or_else(|| INVALID.at(at, "expected the name of a collection"))?;
        self.access.policy.collection(name, at)
    }

    /// The `pipeline` of a stage, on the view of `from`.
    fn sub_pipeline(&mut self, from: &'a Collection, stage: &Value, at: &str, start: Start) -> Result<View> {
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
            Start::Join(_, foreign) | Start::JoinOfRows(_, foreign) if is_partial(foreign) => {
                let role = cases::role_that(&cases, |mask| shows_in_part(mask, foreign));
                let message = format!(
                    "{role} hides a part of foreignField; join by a path in it, without numeric parts"
                );
                return Err(Code::UnsafeQuery.at(&at, message));
            }
            Start::Join(local, foreign) if is_hidden(foreign) && path::has_numeric_part(local) => {
                return Err(Code::UnsafeQuery
                    .at(&at, "a join to a hidden field cannot have a numeric part in localField"));
            }
            Start::Join(local, foreign) | Start::JoinOfRows(local, foreign) if is_hidden(foreign) => {
                self.access.spend_on_plan(&cases, 0)?;
                let joined = self.planner().joined_on_hidden(&from.name, &cases, local, foreign);
                self.record(&joined);
                let own = self.later_stages(&stages::parse(stages, &at)?, false)?;
                View { plan: joined.then(Node::Barrier).followed_by(own), joining: Joining::Plan }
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
        return Err(Code::UnsafeQuery
            .at(&child(at, name), "this name is reserved; start a variable with a lower-case letter"));
    }
    Reads::of(given, at)?;
    Ok(fields.clone())
}
