//! Documents that are their own relation's target, such as the membership row that makes its user an admin.
//!
//! A lookup finds targets as they are before the write. This works out what it would find afterwards, or what it
//! would have found when the document was as a change event shows it.

use super::ancestors::ancestors;
use super::stored::{holding, ids_of};
use super::{Joined, Judge};
use crate::access::correlation::Correlation;
use crate::access::lookups::{Lookups, Step};
use crate::access::{self, BoundRelation, cases};
use crate::config::Relation;
use crate::error::Result;
use crate::expression::keys::{can_be_key, keys_of, values_of};
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::{Node, Plan, Planner, Selection, inline};
use crate::value::Value;
use crate::value::order::{ValueSet, equal};
use bson::{Bson, Document};
use itertools::izip;

/// A relation whose target is the collection that is written.
struct OwnRelation<'j, 'a> {
    id: RelationId,
    config: &'a Relation,
    bound: &'a BoundRelation<'a>,
    target_filter: Matcher,
    target_roles: Matcher,
    judge: &'j Judge<'a>,
}

pub struct OwnTargets<'j, 'a> {
    judge: &'j Judge<'a>,
    /// In the order of their ids, so each comes after those that its `targetRoles` depend on.
    own: Vec<OwnRelation<'j, 'a>>,
    all: Vec<RelationId>,
}

/// A document before a write, unless it is new, and after it.
pub type Change<'c> = (Option<&'c Document>, &'c Joined);

/// Lookups, and how their answers tell whether a relation holds.
type Question = (Vec<Plan>, Box<dyn Fn(&[Vec<Document>]) -> bool>);

impl OwnRelation<'_, '_> {
    fn shares_key(&self, document: &Document, target: &Document) -> bool {
        self.config.pairs.iter().all(|pair| {
            let keys: ValueSet = keys_of(target, &pair.target).into_iter().collect();
            keys_of(document, &pair.local).iter().any(|key| keys.contains(key))
        })
    }

    /// Whether `target` would be a target of `document`, its own role aside.
    fn links(&self, document: &Document, target: &Document) -> bool {
        let is_correlated = |one: &Correlation| {
            let test = Matcher::new(&one.on_target.with_outer(document), self.judge.slots);
            test.is_ok_and(|test| test.matches(target))
        };
        self.shares_key(document, target)
            && self.target_filter.matches(target)
            && self.bound.correlation.iter().all(is_correlated)
    }

    /// Whether it passes `targetFilter` and `targetRoles`. `joined` has its relations.
    fn qualifies(&self, target: &Document, joined: &Joined) -> bool {
        self.target_filter.matches(target)
            && self.target_roles.matches_given(target, &|id| joined.is_related(id))
    }

    fn is_own_target(&self, joined: &Joined) -> bool {
        let document = &joined.document;
        self.links(document, document)
            && self.target_roles.matches_given(document, &|id| joined.is_related(id))
    }

    /// Whether the change of the document, as a target, can decide the relation for it.
    fn concerns(&self, before: Option<&Document>, after: &Document) -> bool {
        if self.config.tree().is_none() {
            return before.into_iter().chain([after]).any(|target| self.links(after, target));
        }
        let Some(before) = before else { return true };
        let mut role_roots = self.bound.target_roles.iter().flat_map(|bound| bound.role.roots());
        !self.keeps_keys(before, after)
            || role_roots.any(|root| before.get(root) != after.get(root))
            || self.target_filter.matches(before) != self.target_filter.matches(after)
    }

    /// Whether the document has the same keys as a target, and the same parent in a tree.
    fn keeps_keys(&self, before: &Document, after: &Document) -> bool {
        let keys = self.config.pairs.iter().map(|pair| &pair.target).chain(&self.config.parent_path);
        keys.map(String::as_str).chain(self.config.correlation.iter().flat_map(Filter::roots)).all(|field| {
            let (old, new) = (values_of(before, field), values_of(after, field));
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| equal(old, new))
        })
    }

    /// How to find out whether the relation holds after the change. Nothing where the answer stays as it was
    /// looked up. The documents with the `unsure` `_id`s count as no targets.
    fn question(&self, (before, after): Change, unsure: &[Bson]) -> Option<Question> {
        let document = &after.document;
        // Under `absent` a target takes the role away, so the worst case is that an unsure one stays.
        let unsure = if self.config.is_absent { &[] } else { unsure };
        if self.is_own_target(after) {
            return Some((Vec::new(), Box::new(|_| true)));
        }
        let is_other = Filter::field("_id", Test::Ne(before.unwrap_or(document).get("_id").into()));
        let is_other = Filter::and([is_other, Filter::field("_id", Test::Nin(unsure.iter().collect()))]);
        if let Some(tree) = self.config.tree() {
            let may_differ = self.concerns(before, document) || !unsure.is_empty();
            return may_differ.then(|| self.in_tree(tree, after, is_other));
        }
        let may_be_lost = after.is_related(self.id)
            && (!unsure.is_empty() || before.is_some_and(|before| self.links(document, before)));
        if !may_be_lost {
            return None;
        }
        let other =
            self.planner().any_target(self.id, Filter::and([self.bound.links_to(document), is_other]));
        Some((vec![other], Box::new(|answers| !answers[0].is_empty())))
    }

    fn planner(&self) -> Planner<'_> {
        Planner::nested(self.judge.access)
    }

    /// For each document before and after its change: the `_id`s of the stored targets that it may then rely on.
    fn targets_of(&self, changes: &[(&Document, &Document)], lookups: &mut Lookups) -> Step<Vec<Vec<Bson>>> {
        let Some(tree) = self.config.tree() else {
            let plan = |(_, after): &(_, &Document)| {
                let filter = Filter::and([self.bound.target_filter.clone(), self.bound.links_to(after)]);
                let targets = Selection::new(&self.config.target, filter, self.bound.target_cases.clone());
                (self.id, self.planner().per_document(&targets).then(Node::Ids))
            };
            let answers = inline::run(changes.iter().map(plan).collect(), self.judge.access, lookups)?;
            return Ok(answers.into_iter().map(ids_of).collect());
        };
        let starts = |after| match self.shares_key(after, after) {
            true => parents_of(after, tree),
            false => [parents_of(after, tree), keys_of(after, &self.config.pairs[0].local)].concat(),
        };
        let keys = changes.iter().flat_map(|(_, after)| starts(after)).collect();
        let above = ancestors(keys, &self.config.target, tree, self.judge.access, lookups)?;
        let ids_above = |key| above.get(key).flatten();
        let mut all = Vec::new();
        for (before, after) in changes {
            let is_own = |id: &Bson| before.get("_id").is_some_and(|own| equal(own, id));
            let is_on_cycle = || parents_of(after, tree).into_iter().flat_map(ids_above).any(is_own);
            // Two documents can rely on each other only in a cycle, so one that neither moves nor lies on one
            // gets none.
            all.push(match !self.keeps_keys(before, after) || is_on_cycle() {
                true => starts(after).into_iter().flat_map(ids_above).cloned().collect(),
                false => Vec::new(),
            });
        }
        Ok(all)
    }

    /// The path to the root either avoids the document, or goes through it as it will be.
    fn in_tree(&self, tree: (&str, &str), after: &Joined, is_other: Filter) -> Question {
        let document = &after.document;
        let own = self.config.pairs.iter().flat_map(|pair| keys_of(document, &pair.local));
        let own: Vec<Bson> = own.cloned().collect();
        let parents: Vec<Bson> = parents_of(document, tree).into_iter().cloned().collect();
        let (is_start, passes) = (self.shares_key(document, document), self.qualifies(document, after));
        let asked = own.iter().chain(&parents).map(Value::from).collect();
        let mut plans = vec![self.planner().held_among(self.id, asked, is_other.clone())];
        let goes_further = parents.iter().any(|parent| !own.iter().any(|key| equal(key, parent)));
        if !is_start && (passes || goes_further) {
            let is_child = Filter::field(tree.1, Test::In(keys_of(document, tree.0).into_iter().collect()));
            let keys = own.iter().map(Value::from).collect();
            plans.push(self.planner().descending_from(self.id, is_child, keys, is_other));
        }
        let holds = move |answers: &[Vec<Document>]| {
            let held: ValueSet = answers[0].iter().filter_map(|row| row.get("_id")).collect();
            let has_any = |keys: &[Bson]| keys.iter().any(|key| held.contains(key));
            let is_on_way = is_start || answers.get(1).is_some_and(|below| !below.is_empty());
            has_any(&own) || (is_on_way && (passes || has_any(&parents)))
        };
        (plans, Box::new(holds))
    }
}

fn parents_of<'d>(document: &'d Document, (key, parent): (&str, &str)) -> Vec<&'d Bson> {
    let is_link = values_of(document, key).into_iter().all(can_be_key)
        && values_of(document, parent).into_iter().all(|value| *value == Bson::Null || can_be_key(value));
    if is_link { keys_of(document, parent) } else { Vec::new() }
}

impl<'j, 'a> OwnTargets<'j, 'a> {
    pub fn new(judge: &'j Judge<'a>) -> Result<Self> {
        let all = Vec::from_iter(access::relations(&judge.roles));
        let mut own = Vec::new();
        for (id, bound) in all.iter().map(|id| (*id, judge.access.relation(*id))) {
            if bound.config.target == judge.collection.name {
                let target_filter = Matcher::new(&bound.target_filter, judge.slots)?;
                let target_roles = Matcher::new(&cases::condition(&bound.target_cases), judge.slots)?;
                own.push(OwnRelation { id, config: bound.config, bound, target_filter, target_roles, judge });
            }
        }
        Ok(OwnTargets { judge, own, all })
    }

    fn concerns(&self, before: Option<&Document>, after: &Document) -> bool {
        self.own.iter().any(|own| own.concerns(before, after))
    }

    /// Those of the changes, before and after, that move documents to different parents in one tree. Each could then
    /// come to lie below another, which no check of a single move sees.
    pub fn moved_apart(&self, changes: &[(&Document, &Document)]) -> Vec<usize> {
        let mut found = Vec::new();
        for tree in self.own.iter().filter_map(|own| own.config.tree()) {
            let parents = |number: &usize| parents_of(changes[*number].1, tree);
            let is_moved = |number: &usize| parents_of(changes[*number].0, tree) != parents(number);
            let moved: Vec<usize> = (0..changes.len()).filter(is_moved).collect();
            if moved.iter().any(|number| parents(number) != parents(&moved[0])) {
                found.extend(moved);
            }
        }
        found
    }

    /// What must be looked up for a changed document, before [`OwnTargets::as_changed`].
    pub fn open_relations(&self, (before, after): Change) -> Vec<RelationId> {
        if self.concerns(before, &after.document) {
            self.all.clone()
        } else {
            self.judge.open_relations(after)
        }
    }

    /// Whether the document still is a target wherever it was one.
    pub fn keeps_target(&self, before: &Document, after: &Joined) -> bool {
        self.own.iter().all(|own| {
            let passes = |document| own.qualifies(document, after);
            let may_change_keys = !passes(before) && own.config.tree().is_none();
            (passes(&after.document) || !passes(before))
                && (may_change_keys || own.keeps_keys(before, &after.document))
        })
    }

    /// For each change to a document that is or becomes its own target: the `_id`s of the others by which it
    /// may keep a role.
    pub fn relied_on(&self, changes: &[Change], lookups: &mut Lookups) -> Step<Vec<Vec<Bson>>> {
        let mut others = vec![Vec::new(); changes.len()];
        for own in &self.own {
            let (mut numbers, mut asking) = (Vec::new(), Vec::new());
            for (number, (before, after)) in changes.iter().enumerate() {
                let Some(before) = *before else { continue };
                let needs_other = after.is_related(own.id) && !own.is_own_target(after);
                if needs_other && self.concerns(Some(before), &after.document) {
                    numbers.push(number);
                    asking.push((before, &after.document));
                }
            }
            for (number, (before, _), ids) in izip!(numbers, &asking, own.targets_of(&asking, lookups)?) {
                others[number].extend(ids.into_iter().filter(|id| Some(id) != before.get("_id")));
            }
        }
        Ok(others)
    }

    /// For each change: the document after it, with its relations as they will then be, if it is or becomes its own
    /// target. `unsure` may have for each the `_id`s of other documents that it cannot rely on.
    pub fn as_changed(
        &self,
        changes: &[Change],
        unsure: &[Vec<Bson>],
        lookups: &mut Lookups,
    ) -> Step<Vec<Option<Joined>>> {
        let if_concerned =
            |&(before, after): &Change| self.concerns(before, &after.document).then(|| after.clone());
        let mut changed: Vec<_> = changes.iter().map(if_concerned).collect();
        for own in &self.own {
            let (mut plans, mut asking) = (Vec::new(), Vec::new());
            for (number, after) in changed.iter_mut().enumerate() {
                let unsure = unsure.get(number).map_or(&[][..], Vec::as_slice);
                if let Some(after) = after
                    && let Some((asked, holds)) = own.question((changes[number].0, after), unsure)
                {
                    asking.push((after, plans.len()..plans.len() + asked.len(), holds));
                    plans.extend(asked.into_iter().map(|plan| (own.id, plan)));
                }
            }
            let answers = inline::run(plans, self.judge.access, lookups)?;
            for (after, range, holds) in asking {
                after.related.insert(own.id, holds(&answers[range]));
            }
        }
        Ok(changed)
    }

    /// Looks up the relations of documents as they once were. The stored one may differ by now, or be gone.
    pub fn look_up_images(&self, images: &mut [Joined], lookups: &mut Lookups) -> Step<()> {
        for own in &self.own {
            // The path to the root starts at the image, so only the keys of its parents are asked about.
            let Some(tree) = own.config.tree().filter(|(key, _)| own.config.local_path() == Some(key)) else {
                continue;
            };
            let as_parent = |image: &Joined| {
                let keys = Bson::Array(parents_of(&image.document, tree).into_iter().cloned().collect());
                let nested = tree.0.rsplit('.').fold(keys, |inner, name| holding(name, &inner).into());
                Joined::from(nested.as_document().cloned().unwrap_or_default())
            };
            let mut parents: Vec<Joined> = images.iter().map(as_parent).collect();
            self.judge.look_up(&mut parents, |_, _| vec![own.id], lookups)?;
            for (image, parent) in images.iter_mut().zip(&parents) {
                let has_key = own.shares_key(&image.document, &image.document);
                image.related.insert(own.id, has_key && parent.is_related(own.id));
            }
        }
        let wanted = |_, image: &Joined| {
            let links_itself = self.own.iter().any(|own| own.links(&image.document, &image.document));
            if links_itself { self.all.clone() } else { self.judge.open_relations(image) }
        };
        self.judge.look_up(images, wanted, lookups)?;
        for own in &self.own {
            let is_by_id = own.config.pairs.iter().any(|pair| pair.local == "_id" && pair.target == "_id");
            for image in images.iter_mut() {
                if own.is_own_target(image) {
                    image.related.insert(own.id, true);
                } else if is_by_id && own.config.tree().is_none() {
                    image.related.insert(own.id, false);
                }
            }
        }
        Ok(())
    }
}
