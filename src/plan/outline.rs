//! Each step of a plan as a line of text with a weight. `explainPlan` prints the lines, and the budget adds up the weights.

use super::display::{by_keys, condition, filter_text, joined, mask_text, relation_text, window_text};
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
    let mut outline = Outline { access, text: Some(String::new()), weight: 0 };
    outline.plan(plan, 0);
    access
        .payload
        .keys
        .values()
        .flatten()
        .fold(outline.text.unwrap_or_default(), |text, key| without_key(&text, key))
}

/// A key from the payload is a value too.
fn without_key(text: &str, key: &str) -> String {
    let key = escaped(key);
    let (mut shown, mut start) = (String::new(), 0);
    for (at, _) in text.match_indices(&key) {
        if !text[..at].ends_with(|last: char| last.is_alphanumeric() || last == '#')
            && !text[at + key.len()..].starts_with(char::is_alphanumeric)
        {
            shown.extend([&text[start..at], "?"]);
            start = at + key.len();
        }
    }
    shown + &text[start..]
}

/// A field's name could otherwise forge a line.
fn escaped(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// About that of its stages. The caller's own are not counted, since the request's size bounds them.
pub fn weight(plan: &Plan, access: &Access) -> usize {
    let mut outline = Outline { access, text: None, weight: 0 };
    outline.plan(plan, 0);
    outline.weight
}

struct Outline<'a> {
    access: &'a Access<'a>,
    /// Absent where only the weight is wanted.
    text: Option<String>,
    weight: usize,
}

impl Outline<'_> {
    fn line(&mut self, depth: usize, weight: usize, line: impl FnOnce() -> String) {
        self.weight += weight;
        let Some(text) = &mut self.text else { return };
        *text += &format!("{}{}\n", "  ".repeat(depth), escaped(&line()));
    }

    fn plan(&mut self, plan: &Plan, depth: usize) {
        plan.nodes.iter().for_each(|node| self.node(node, depth));
    }

    fn titled(&mut self, depth: usize, weight: usize, title: impl FnOnce() -> String, plan: &Plan) {
        self.line(depth, weight, title);
        self.plan(plan, depth + 1);
    }

    fn node(&mut self, node: &Node, depth: usize) {
        let access = self.access;
        let named = |id: &RelationId| relation_text(access, *id);
        match node {
            Node::Scan(collection) => self.line(depth, STAGE, || format!("scan {collection}")),
            Node::Fetch(fetch) => self.fetch(fetch, depth),
            Node::KeysPreflight { .. } | Node::BatchPreflight { .. } => {}
            Node::FetchIfFew { collection, few, documents } => {
                self.few_keys(few, depth);
                self.titled(depth, KEY_WORK, || format!("fetch {collection} by those keys"), documents);
            }
            Node::JoinOnHidden { collection, foreign, showing, hiding, .. } => {
                let title = || format!("fetch {collection} by {foreign}, where it is shown");
                self.titled(depth, KEY_WORK, title, showing);
                self.titled(
                    depth,
                    0,
                    || format!("fetch {collection} for null, where {foreign} is hidden"),
                    hiding,
                );
            }
            Node::HeldInTree { relation, keys, targets, .. } => {
                self.titled(depth, KEY_WORK + keys.weight(), || format!("probe {}", named(relation)), targets)
            }
            Node::Branch { plan, .. } => self.plan(plan, depth),
            Node::Probe(probes) => probes.iter().for_each(|(id, targets)| {
                self.titled(depth, KEY_WORK, || format!("probe {}", named(id)), targets)
            }),
            Node::MarkByKeys(id, filter) => {
                self.line(depth, 2 * weight_of(filter), || format!("test the keys of {}", named(id)))
            }
            Node::Mark { view: Some(masks), .. } => self.masks("add the view", masks, depth),
            Node::Mark { relations, .. } if relations.is_empty() => {}
            Node::Mark { relations, .. } => self.line(depth, KEY_WORK * relations.len(), || {
                format!("look up keys of {}", joined(relations.iter().map(named)))
            }),
            Node::Recheck(relations) => self.recheck(relations.len(), depth),
            Node::TargetsOf { relation, targets } => self.titled(
                depth,
                KEY_WORK,
                || format!("fetch their targets under {}", named(relation)),
                targets,
            ),
            Node::Keys { relation, .. } => {
                let relation = access.relation(*relation).config;
                self.weight += STAGE + if relation.single().is_some() { STAGE } else { KEY_WORK };
                if relation.tree().is_some() {
                    self.line(depth, KEY_WORK, || "add their descendants".into());
                }
            }
            Node::Filter(filter) => {
                self.line(depth, weight_of(filter), || format!("filter {}", filter_text(filter)))
            }
            Node::Window(window) => self.line(depth, STAGE, || format!("window {}", window_text(window))),
            Node::ChooseByView { filter, window } => self.line(depth, weight_of(filter), || {
                format!("filter the view: {}; {}", filter_text(filter), window_text(window))
            }),
            Node::Union { branches, .. } => {
                branches.iter().for_each(|branch| self.titled(depth, 0, || "union".into(), branch))
            }
            Node::Barrier => self.line(depth, STAGE, || "barrier".into()),
            Node::RequireSimpleCollation => self.line(depth, STAGE, || "require the simple collation".into()),
            Node::Mask { masks, .. } => self.masks("mask", masks, depth),
            Node::Count { by: None } => self.line(depth, STAGE, || "count".into()),
            Node::Count { by: Some(roots) } => self
                .line(depth, STAGE, || format!("group for the count by [{}]", joined(roots.iter().cloned()))),
            // These only move fields about.
            Node::Unwrap | Node::KeepRoots(_) | Node::Ids => self.weight += STAGE,
            Node::Stages { label, .. } => self.line(depth, STAGE, || label.clone()),
            Node::Restricted { name, from, filter, .. } => {
                self.line(depth, weight_of(filter), || format!("{name} {from}{}", condition(filter)))
            }
            Node::Join { from, on, view, into, .. } => {
                let on = on.iter().map(|(local, foreign)| format!(" on {local} = {foreign}"));
                self.line(depth, STAGE, || format!("$lookup {from}{} as {into}", joined(on)));
                view.iter().for_each(|view| self.plan(view, depth + 1));
            }
            Node::GatheredJoin { local, view, into, .. } => {
                self.titled(depth, KEY_WORK, || format!("$lookup for all rows on {local} as {into}"), view)
            }
            Node::Facet(facets) => facets
                .iter()
                .for_each(|(name, plan)| self.titled(depth, STAGE, || format!("$facet {name}"), plan)),
        }
    }

    fn fetch(&mut self, fetch: &Fetch, depth: usize) {
        let (access, Fetch { collection, few_keys, batch, sets, by, documents, .. }) = (self.access, fetch);
        let mut tried = 0;
        if !few_keys.is_empty() {
            few_keys.iter().for_each(|few| self.few_keys(few, depth));
            self.line(depth, KEY_WORK, || "if that is no answer".into());
            tried += 1;
        }
        if let Some(batch) = batch {
            self.line(depth + tried, KEY_WORK, || "try a batch".into());
            self.batch_probe(batch, depth + tried + 1);
            self.line(depth + tried, KEY_WORK, || "if that is no answer".into());
            tried += 1;
        }
        for KeySet { relation, targets, of_documents, .. } in sets {
            let how = of_documents.as_ref().map_or("", |_| ", among the keys of the documents asked for");
            let title = || format!("gather keys of {}{how}", relation_text(access, *relation));
            self.titled(depth + tried, KEY_WORK, title, targets);
        }
        let how = match by {
            FetchBy::Keys(by) => by_keys(by),
            FetchBy::Ids { paths, .. } => {
                for (by, documents) in paths {
                    let title = || format!("collect ids of {collection}{}", by_keys(by));
                    self.titled(depth, 2 * KEY_WORK, title, documents);
                }
                " by those ids".to_owned()
            }
            FetchBy::Join(_, foreign) | FetchBy::GatheredRows(foreign) => {
                format!(" by the join on {foreign}")
            }
        };
        self.titled(depth, 2 * KEY_WORK, || format!("fetch {collection}{how}"), documents);
        self.recheck(fetch.rechecked().len() + sets.iter().filter(|set| set.is_rechecked).count(), depth);
    }

    fn recheck(&mut self, relations: usize, depth: usize) {
        if relations > 0 {
            self.line(depth, KEY_WORK * relations, || "drop what has changed since the batch".into());
        }
    }

    fn few_keys(&mut self, few: &FewKeys, depth: usize) {
        let access = self.access;
        let title = || format!("gather keys of {}, if they are few", relation_text(access, few.relation));
        self.line(depth, KEY_WORK, title);
        if let Some(hop) = &few.through {
            self.few_keys(hop, depth + 1);
            let target = &access.relation(few.relation).config.target;
            self.line(depth + 1, 0, || format!("fetch {target} by the keys of #{}", hop.relation.0 + 1));
        }
        self.plan(&few.targets, depth + 1);
        if few.levels > 0 {
            let line = || format!("add their descendants, if those end within {} steps", few.levels);
            self.line(depth + 1, KEY_WORK * few.levels as usize, line);
        }
    }

    fn batch_probe(&mut self, batch: &BatchProbe, depth: usize) {
        let access = self.access;
        self.plan(&batch.documents, depth);
        for (id, targets) in &batch.probes {
            self.line(depth, KEY_WORK, || format!("probe {} for all at once", relation_text(access, *id)));
            match targets {
                BatchTargets::Local(plan) => self.plan(plan, depth + 1),
                BatchTargets::Related(batch) => self.batch_probe(batch, depth + 1),
            }
        }
        let enough = batch.enough.iter().map(|enough| format!("; {}", window_text(&Window::first(*enough))));
        let line = || format!("filter {}{}", filter_text(&batch.condition), joined(enough));
        self.line(depth, weight_of(&batch.condition), line);
    }

    fn masks(&mut self, title: &str, Masks { branches, fallback, are_united }: &Masks, depth: usize) {
        if branches.is_empty() {
            return self.line(depth, fallback.weight(), || format!("{title}: {}", mask_text(fallback)));
        }
        let (how, last) = if *are_united { (", adding up", "always") } else { ("", "else") };
        self.line(depth, 0, || format!("{title}{how}"));
        for (test, mask) in branches {
            let line = || format!("if {}: {}", filter_text(test), mask_text(mask));
            self.line(depth + 1, 4 * weight_of(test) + mask.weight(), line);
        }
        self.line(depth + 1, fallback.weight(), || format!("{last}: {}", mask_text(fallback)));
    }
}

fn weight_of(filter: &Filter) -> usize {
    filter.weight() + KEY_WORK * filter.relations().len()
}
