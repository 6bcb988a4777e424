//! A plan as a short indented tree. A value shows as `?`, unless it is null or a flag: the payload's are slots anyway,
//! and a caller's may be as private.

use super::masks::Masks;
use super::node::{ByKeys, Fetch, FetchBy, FewKeys, KeysFrom, Node, Plan};
use super::window::{Count, Window};
use crate::access::Access;
use crate::filter::fields::How;
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::mask::Mask;
use crate::value::Value;

/// Of a list of conditions or fields. Those at its end are kept, since the roles' come after the caller's.
const MOST_LISTED: usize = 8;

pub fn tree(plan: &Plan, access: &Access) -> String {
    let mut printer = Printer { access, text: String::new() };
    printer.plan(plan, 0);
    printer.text
}

struct Printer<'a> {
    access: &'a Access<'a>,
    text: String,
}

impl Printer<'_> {
    fn line(&mut self, depth: usize, text: &str) {
        // A field's name could otherwise forge a line.
        let escaped = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
        self.text += &format!("{}{}\n", "  ".repeat(depth), text.chars().map(escaped).collect::<String>());
    }

    fn plan(&mut self, plan: &Plan, depth: usize) {
        plan.nodes.iter().for_each(|node| self.node(node, depth));
    }

    fn titled(&mut self, title: &str, plan: &Plan, depth: usize) {
        self.line(depth, title);
        self.plan(plan, depth + 1);
    }

    fn node(&mut self, node: &Node, depth: usize) {
        let text = match node {
            Node::GatherFewKeys { sets, .. } => {
                return sets.iter().for_each(|(few, _)| self.few_keys(few, depth));
            }
            Node::ReportFewKeys { sets, .. } => return sets.iter().for_each(|few| self.few_keys(few, depth)),
            Node::IfIncomplete { plan, .. } => return self.titled("if that is no answer", plan, depth),
            Node::TryCandidates { candidates, .. } => {
                return self.titled("try candidates", candidates, depth);
            }
            Node::FetchIfComplete { collection, documents, .. } => {
                return self.titled(
                    &format!("fetch {collection} by those keys, or give up"),
                    documents,
                    depth,
                );
            }
            Node::HeldInTree { relation, targets, .. } => {
                return self.titled(&format!("probe {}", self.relation(*relation)), targets, depth);
            }
            Node::Descendants(_) => "add their descendants".to_owned(),
            Node::Project(_) => "projection".to_owned(),
            Node::BatchProbe(sift) => {
                for probe in &sift.probes {
                    self.titled(
                        &format!("probe {} for all at once", self.relation(probe.relation)),
                        &probe.targets,
                        depth,
                    );
                }
                let enough = sift.enough.map(|enough| format!("; {}", window_text(&Window::first(enough))));
                format!("filter {}{}", self.filter(&sift.condition), enough.unwrap_or_default())
            }
            Node::KeepSifted(_) => "drop what has changed since the candidates".to_owned(),
            Node::GatherKeys { sets, .. } | Node::GatherAllKeys { sets, .. } => {
                for set in sets {
                    let (how, targets) = match &set.from {
                        KeysFrom::Targets(targets) => ("", targets),
                        KeysFrom::Documents { targets, .. } => {
                            (", among the keys of the documents asked for", targets)
                        }
                    };
                    self.titled(
                        &format!("gather keys of {}{how}", self.relation(set.relation)),
                        targets,
                        depth,
                    );
                }
                return;
            }
            Node::JoinOnHidden { collection, foreign, showing, hiding, .. } => {
                self.titled(&format!("fetch {collection} by {foreign}, where it is shown"), showing, depth);
                return self.titled(
                    &format!("fetch {collection} for null, where {foreign} is hidden"),
                    hiding,
                    depth,
                );
            }
            Node::CollectIds { collection, by, documents, .. } => {
                return self.titled(
                    &format!("collect ids of {collection}{}", by.as_ref().map_or_else(String::new, by_keys)),
                    documents,
                    depth,
                );
            }
            Node::Fetch(Fetch { collection, by, documents, .. }) => {
                let how = match by {
                    FetchBy::Nothing => String::new(),
                    FetchBy::Keys(by) => by_keys(by),
                    FetchBy::Ids => " by those ids".to_owned(),
                    FetchBy::Join { foreign, .. } => format!(" by the join on {foreign}"),
                };
                return self.titled(&format!("fetch {collection}{how}"), documents, depth);
            }
            Node::Probe(probes) => {
                return probes.iter().for_each(|probe| {
                    self.titled(&format!("probe {}", self.relation(probe.relation)), &probe.targets, depth)
                });
            }
            Node::Union { branches, .. } => {
                return branches.iter().for_each(|branch| self.titled("union", branch, depth));
            }
            Node::Branch { plan, .. } => return self.plan(plan, depth),
            Node::Mask(masks) => return self.masks("mask", masks, depth),
            Node::Facts { view: Some(masks), .. } => {
                return self.masks("give to the check, with a view", masks, depth);
            }
            Node::Join { from, on, view, into, .. } => {
                let on = on
                    .as_ref()
                    .map_or_else(String::new, |(local, foreign)| format!(" on {local} = {foreign}"));
                return self.titled(
                    &format!("$lookup {from}{on} as {into}"),
                    view.as_ref().unwrap_or(&Plan::default()),
                    depth,
                );
            }
            Node::Facet(facets) => {
                return facets
                    .iter()
                    .for_each(|(name, plan)| self.titled(&format!("$facet {name}"), plan, depth));
            }
            // These only move fields about.
            Node::KeepComplete
            | Node::ReportSifted { .. }
            | Node::Unwrap
            | Node::NameCount(_)
            | Node::Ids
            | Node::Values { .. }
            | Node::CombinedKeys(_)
            | Node::KeyList { .. }
            | Node::KeepRoots(_) => {
                return;
            }
            Node::Flag(relations) if relations.is_empty() => return,
            Node::Flag(relations) => {
                format!("search keys of {}", joined(relations.iter().map(|id| self.relation(*id))))
            }
            Node::Scan { collection } => format!("scan {collection}"),
            Node::SearchIndex { collection, stage } => {
                let name = stage.as_doc().and_then(|fields| fields.first()).map_or("", |(name, _)| name);
                format!("{name} {collection}")
            }
            Node::Near { collection, filter, .. } => {
                format!("nearest {collection}{}", self.condition(filter))
            }
            Node::GraphJoin { from, filter, .. } => format!("$graphLookup {from}{}", self.condition(filter)),
            Node::Filter(filter) => format!("filter {}", self.filter(filter)),
            Node::Window(window) => format!("window {}", window_text(window)),
            Node::Barrier | Node::SearchBarrier => "barrier".to_owned(),
            Node::GroupForCount(roots) => {
                format!("group for the count by [{}]", joined(roots.iter().cloned()))
            }
            Node::Count => "count".to_owned(),
            Node::Facts { view: None, .. } => "give to the check".to_owned(),
            Node::ChooseByView { filter, window } => {
                format!("filter the view: {}; {}", self.filter(filter), window_text(window))
            }
            Node::DistinctKeys => "distinct keys".to_owned(),
            Node::Stages { label, .. } => label.clone(),
            Node::RequireSimpleCollation => "require the simple collation".to_owned(),
        };
        self.line(depth, &text);
    }

    fn few_keys(&mut self, few: &FewKeys, depth: usize) {
        self.line(depth, &format!("gather keys of {}, if they are few", self.relation(few.relation)));
        if let Some(hop) = &few.through {
            self.few_keys(hop, depth + 1);
            let target = &self.access.relation(few.relation).config.target;
            self.line(depth + 1, &format!("fetch {target} by the keys of #{}", hop.relation.0 + 1));
        }
        self.plan(&few.targets, depth + 1);
        if few.levels > 0 {
            self.line(depth + 1, &format!("add their descendants, if those end within {} steps", few.levels));
        }
    }

    fn masks(&mut self, title: &str, masks: &Masks, depth: usize) {
        if masks.branches.is_empty() {
            return self.line(depth, &format!("{title}: {}", mask_text(&masks.fallback)));
        }
        let (how, last) = if masks.are_united { (", adding up", "always") } else { ("", "else") };
        self.line(depth, &format!("{title}{how}"));
        for (test, mask) in &masks.branches {
            self.line(depth + 1, &format!("if {}: {}", self.filter(test), mask_text(mask)));
        }
        self.line(depth + 1, &format!("{last}: {}", mask_text(&masks.fallback)));
    }

    /// Numbered, since two relations can differ in their `targetFilter` alone.
    fn relation(&self, id: RelationId) -> String {
        format!("#{} ({})", id.0 + 1, self.access.relation(id).config.label())
    }

    fn filter(&self, filter: &Filter) -> String {
        let each = |parts: &[Filter], word| {
            shortened(parts.iter().map(|part| self.grouped(part)).collect()).join(word)
        };
        match filter {
            Filter::Const(value) => value.to_string(),
            Filter::And(parts) => each(parts, " and "),
            Filter::Or(parts) => each(parts, " or "),
            Filter::Not(inner) => format!("not {}", self.grouped(inner)),
            Filter::Field(field, test) => format!("{field} {}", test_text(test)),
            Filter::Fields(comparison) => {
                let (left, right) = (value_text(&comparison.left), value_text(&comparison.right));
                match comparison.how {
                    How::Equal => format!("{left} = {right}"),
                    How::Member | How::In => format!("{left} in {right}"),
                    How::Compare(comparator) => format!("{left} {} {right}", sign_of(comparator)),
                    How::Truthy => left,
                }
            }
            Filter::Related(id) => format!("#{}", id.0 + 1),
            Filter::Opaque(opaque) => opaque.operator.clone(),
            Filter::Comparison(_) => "?".to_owned(),
        }
    }

    fn condition(&self, filter: &Filter) -> String {
        if *filter == Filter::TRUE { String::new() } else { format!(" where {}", self.filter(filter)) }
    }

    fn grouped(&self, filter: &Filter) -> String {
        let text = self.filter(filter);
        if matches!(filter, Filter::And(_) | Filter::Or(_)) { format!("({text})") } else { text }
    }
}

fn by_keys(by: &ByKeys) -> String {
    let relations = joined(by.relations.iter().map(|id| format!("#{}", id.0 + 1)));
    by.field.as_ref().map_or_else(
        || format!(" if {relations} holds"),
        |field| format!(" by {field} in the keys of {relations}"),
    )
}

fn test_text(test: &Test) -> String {
    let (operator, value) = match test {
        Test::Compare(comparator, value) => (sign_of(*comparator), value),
        Test::Ne(value) => ("!=", value),
        Test::Exists(value) | Test::Size(value) => (test.operator(), value),
        Test::Not(tests) => return format!("not {}", joined(tests.iter().map(test_text))),
        _ => return format!("{} ...", test.operator()),
    };
    format!("{operator} {}", value_text(value))
}

fn sign_of(comparator: Comparator) -> &'static str {
    match comparator {
        Comparator::Eq => "=",
        Comparator::Gt => ">",
        Comparator::Gte => ">=",
        Comparator::Lt => "<",
        Comparator::Lte => "<=",
    }
}

/// Not even the form of an array or an object is shown, since it may be the payload's.
fn value_text(value: &Value) -> String {
    match value {
        Value::Null => "null".to_owned(),
        Value::Bool(flag) => flag.to_string(),
        Value::Field(field) => field.clone(),
        Value::Now => "now".to_owned(),
        _ => "?".to_owned(),
    }
}

fn window_text(Window { sort, skip, limit }: &Window) -> String {
    let count = |count: &Count| match count.slot {
        None => count.known.to_string(),
        Some(_) if count.known == 0 => "?".to_owned(),
        Some(_) => format!("{} and more", count.known),
    };
    let key = |(field, direction): &(String, Value)| {
        if direction.as_integer() == Some(1) { field.clone() } else { format!("{field} desc") }
    };
    let sort = (!sort.is_empty()).then(|| format!("sort {}", joined(sort.iter().map(key))));
    let skip = (!skip.is_zero()).then(|| format!("skip {}", count(skip)));
    sort.into_iter()
        .chain(skip)
        .chain(limit.map(|limit| format!("limit {}", count(&limit))))
        .collect::<Vec<_>>()
        .join("; ")
}

fn mask_text(mask: &Mask) -> String {
    let field = |(name, field): (&String, &Mask)| match field.is_partial() {
        true if mask.shows_rest => format!("parts of {name} ({})", mask_text(field)),
        true => format!("{name} ({})", mask_text(field)),
        false => name.clone(),
    };
    let named = joined(mask.exceptions.iter().map(field));
    match mask.shows_rest {
        true if named.is_empty() => "all fields".to_owned(),
        true => format!("without {named}"),
        false => format!("only {named}"),
    }
}

fn joined(parts: impl Iterator<Item = String>) -> String {
    shortened(parts.collect()).join(", ")
}

fn shortened(mut parts: Vec<String>) -> Vec<String> {
    if parts.len() > MOST_LISTED {
        let left_out = MOST_LISTED / 2 - 1..parts.len() - MOST_LISTED / 2;
        parts.splice(left_out.clone(), [format!("... {} more ...", left_out.len())]);
    }
    parts
}
