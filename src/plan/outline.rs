//! Each step of a plan as a line of text with a weight. `explainPlan` prints the lines, and the budget adds up the weights.

use super::display::{self, by_keys, filter_text, joined, mask_text, relation_text, window_text};
use super::masks::Masks;
use super::node::{BatchProbe, BatchTargets, Fetch, FetchBy, FewKeys, KeySet, Node, Plan};
use super::window::Window;
use crate::access::Access;
use crate::budget::Weigh;
use crate::filter::{Filter, RelationId};

/// A stage or two, of a fixed size.
const STAGE: usize = 20;
/// The expressions that find, cut or search the keys of one relation.
const KEY_WORK: usize = 600;

pub fn tree(plan: &Plan, access: &Access) -> String {
    let mut outline = Outline { access, text: Some(String::new()), weight: 0, depth: 0 };
    outline.plan(plan);
    let keys = access.payload.keys.values().flatten();
    keys.fold(outline.text.unwrap_or_default(), |text, key| display::without_key(&text, key))
}

/// About that of its stages. The caller's own are not counted, since the request's size bounds them.
pub fn weight(plan: &Plan, access: &Access) -> usize {
    let mut outline = Outline { access, text: None, weight: 0, depth: 0 };
    outline.plan(plan);
    outline.weight
}

struct Outline<'a> {
    access: &'a Access<'a>,
    /// Absent where only the weight is wanted.
    text: Option<String>,
    weight: usize,
    depth: usize,
}

impl Outline<'_> {
    fn line(&mut self, weight: usize, line: impl FnOnce() -> String) {
        self.weight += weight;
        let Some(text) = &mut self.text else { return };
        *text += &format!("{}{}\n", "  ".repeat(self.depth), display::escaped(&line()));
    }

    fn plan(&mut self, plan: &Plan) {
        plan.nodes.iter().for_each(|node| self.node(node));
    }

    fn indented(&mut self, steps: impl FnOnce(&mut Self)) {
        self.depth += 1;
        steps(self);
        self.depth -= 1;
    }

    fn titled(&mut self, weight: usize, title: impl FnOnce() -> String, plan: &Plan) {
        self.line(weight, title);
        self.indented(|below| below.plan(plan));
    }

    fn node(&mut self, node: &Node) {
        let access = self.access;
        let named = |id: &RelationId| relation_text(access, *id);
        match node {
            Node::Scan(collection) => self.line(STAGE, || format!("scan {collection}")),
            Node::Fetch(fetch) => self.fetch(fetch),
            Node::JoinOnHidden { collection, foreign, showing, hiding, .. } => {
                let title = || format!("fetch {collection} by {foreign}, where it is shown");
                self.titled(KEY_WORK, title, showing);
                self.titled(0, || format!("fetch {collection} for null, where {foreign} is hidden"), hiding);
            }
            Node::Branch { plan, .. } => self.plan(plan),
            Node::Probe(probes) => {
                for (id, targets) in probes {
                    self.titled(KEY_WORK, || format!("probe {}", named(id)), targets);
                }
            }
            Node::Mark { relations, .. } if relations.is_empty() => {}
            Node::Mark { relations, .. } => {
                let line = || format!("look up keys of {}", joined(relations.iter().map(named)));
                self.line(KEY_WORK * relations.len(), line);
            }
            Node::Recheck(relations) => self.recheck(relations.len()),
            Node::TargetsOf { relation, targets } => {
                self.titled(KEY_WORK, || format!("fetch their targets under {}", named(relation)), targets)
            }
            Node::Keys { relation, .. } => {
                let relation = access.relation(*relation).config;
                self.weight += STAGE + if relation.single().is_some() { STAGE } else { KEY_WORK };
                if relation.tree().is_some() {
                    self.line(KEY_WORK, || "add their descendants".into());
                }
            }
            Node::Filter(filter) => self.line(weigh(filter), || format!("filter {}", filter_text(filter))),
            Node::Window(window) => self.line(STAGE, || format!("window {}", window_text(window))),
            Node::Union { branches, .. } => {
                branches.iter().for_each(|branch| self.titled(0, || "union".into(), branch))
            }
            Node::Barrier => self.line(STAGE, || "barrier".into()),
            Node::RequireSimpleCollation => self.line(STAGE, || "require the simple collation".into()),
            Node::Mask { masks, .. } => self.masks(masks),
            Node::Count { by: None } => self.line(STAGE, || "count".into()),
            Node::Count { by: Some(roots) } => {
                self.line(STAGE, || format!("group for the count by [{}]", joined(roots.iter().cloned())))
            }
            // These only move fields about.
            Node::Unwrap | Node::Ids => self.weight += STAGE,
            Node::Stages { label, .. } => self.line(STAGE, || label.clone()),
            Node::Restricted { name, from, filter, .. } => self.line(weigh(filter), || match filter {
                Filter::Const(true) => format!("{name} {from}"),
                _ => format!("{name} {from} where {}", filter_text(filter)),
            }),
            Node::Join { from, on, view, into, .. } => {
                let on = on.iter().map(|(local, foreign)| format!(" on {local} = {foreign}"));
                let title = || format!("$lookup {from}{} as {into}", joined(on));
                self.titled(STAGE, title, view.as_ref().unwrap_or(&Plan::default()));
            }
            Node::Facet(facets) => {
                facets.iter().for_each(|(name, plan)| self.titled(STAGE, || format!("$facet {name}"), plan))
            }
            // Only a view is weighed, and only the plan of `pipeline()` is printed. Neither has these.
            Node::KeysPreflight { .. } | Node::BatchPreflight { .. } | Node::FetchIfFew { .. } => {}
            Node::GatheredJoin { .. } | Node::HeldInTree { .. } | Node::MarkByKeys(..) => {}
            Node::ChooseByView { .. } | Node::KeepRoots(_) => {}
        }
    }

    fn fetch(&mut self, fetch: &Fetch) {
        let Fetch { collection, few_keys, batch, sets, by, documents, .. } = fetch;
        let (access, depth) = (self.access, self.depth);
        if !few_keys.is_empty() {
            few_keys.iter().for_each(|few| self.few_keys(few));
            self.otherwise();
        }
        if let Some(batch) = batch {
            self.line(KEY_WORK, || "try a batch".into());
            self.indented(|below| below.batch_probe(batch));
            self.otherwise();
        }
        for KeySet { relation, targets, of_documents, .. } in sets {
            let how = of_documents.as_ref().map_or("", |_| ", among the keys of the documents asked for");
            let title = || format!("gather keys of {}{how}", relation_text(access, *relation));
            self.titled(KEY_WORK, title, targets);
        }
        self.depth = depth;
        let how = match by {
            FetchBy::Keys(by) => by_keys(by),
            FetchBy::Ids { paths, .. } => {
                for (by, finding) in paths {
                    self.titled(
                        2 * KEY_WORK,
                        || format!("collect ids of {collection}{}", by_keys(by)),
                        finding,
                    );
                }
                " by those ids".to_owned()
            }
            FetchBy::Join(_, field) | FetchBy::GatheredRows(field) => format!(" by the join on {field}"),
        };
        self.titled(2 * KEY_WORK, || format!("fetch {collection}{how}"), documents);
        self.recheck(fetch.rechecked().len() + sets.iter().filter(|set| set.is_rechecked).count());
    }

    /// After a fast path. What follows is indented.
    fn otherwise(&mut self) {
        self.line(KEY_WORK, || "if that is no answer".into());
        self.depth += 1;
    }

    fn recheck(&mut self, relations: usize) {
        if relations > 0 {
            self.line(KEY_WORK * relations, || "drop what has changed since the batch".into());
        }
    }

    fn few_keys(&mut self, FewKeys { relation, through, targets, levels, .. }: &FewKeys) {
        let access = self.access;
        self.line(KEY_WORK, || {
            format!("gather keys of {}, if they are few", relation_text(access, *relation))
        });
        self.depth += 1;
        if let Some(hop) = through {
            self.few_keys(hop);
            let target = &access.relation(*relation).config.target;
            self.line(0, || format!("fetch {target} by the keys of {}", display::number(hop.relation)));
        }
        self.plan(targets);
        if *levels > 0 {
            let line = || format!("add their descendants, if those end within {levels} steps");
            self.line(KEY_WORK * *levels as usize, line);
        }
        self.depth -= 1;
    }

    fn batch_probe(&mut self, BatchProbe { documents, probes, condition, enough, .. }: &BatchProbe) {
        let access = self.access;
        self.plan(documents);
        for (id, targets) in probes {
            self.line(KEY_WORK, || format!("probe {} for all at once", relation_text(access, *id)));
            self.indented(|below| match targets {
                BatchTargets::Local(plan) => below.plan(plan),
                BatchTargets::Related(batch) => below.batch_probe(batch),
            });
        }
        let enough = enough.iter().map(|enough| format!("; {}", window_text(&Window::first(*enough))));
        self.line(weigh(condition), || format!("filter {}{}", filter_text(condition), joined(enough)));
    }

    fn masks(&mut self, Masks { branches, fallback, are_united }: &Masks) {
        if branches.is_empty() {
            return self.line(fallback.weight(), || format!("mask: {}", mask_text(fallback)));
        }
        let (title, last) = if *are_united { ("mask, adding up", "always") } else { ("mask", "else") };
        self.line(0, || title.into());
        self.indented(|below| {
            for (test, mask) in branches {
                let line = || format!("if {}: {}", filter_text(test), mask_text(mask));
                below.line(4 * weigh(test) + mask.weight(), line);
            }
            below.line(fallback.weight(), || format!("{last}: {}", mask_text(fallback)));
        });
    }
}

fn weigh(filter: &Filter) -> usize {
    filter.weight() + KEY_WORK * filter.relations().len()
}
