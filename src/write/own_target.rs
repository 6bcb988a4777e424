//! Documents that are their own relation's target, such as the membership row that makes its user an admin.
//!
//! A lookup finds targets as they are before the write. This works out what it would find afterwards, or what it
//! would have found when the document was as a change event shows it.

use super::judge::{Judge, Subject};
use super::stored::holding;
use crate::access::lookups::{Lookups, Step};
use crate::access::{self, Access, cases};
use crate::config::Relation;
use crate::error::Result;
use crate::expression::keys::{can_be_key, keys_of, values_of};
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::{Plan, Planner, emit};
use crate::value::Value;
use crate::value::order::{ValueSet, equal};
use bson::{Bson, Document};

/// A relation whose target is the collection that is written.
struct OwnRelation<'a> {
    id: RelationId,
    config: &'a Relation,
    target_filter: Matcher,
    target_roles: Matcher,
}

pub struct OwnTargets<'a> {
    access: &'a Access<'a>,
    /// In the order of their ids, so each comes after those that its `targetRoles` depend on.
    own: Vec<OwnRelation<'a>>,
    all: Vec<RelationId>,
}

/// Lookups, and how their answers tell whether a relation holds.
type Question<'q> = (Vec<Plan>, Box<dyn Fn(&[Vec<Document>]) -> bool + 'q>);

impl OwnRelation<'_> {
    fn shares_key(&self, document: &Document, target: &Document) -> bool {
        self.config.pairs.iter().all(|pair| {
            let keys: ValueSet = keys_of(target, &pair.target).into_iter().collect();
            keys_of(document, &pair.local).iter().any(|key| keys.contains(key))
        })
    }

    /// Whether `target` would be a target of `document`, its own role aside.
    fn links(&self, document: &Document, target: &Document) -> bool {
        self.shares_key(document, target) && self.target_filter.matches(target)
    }

    fn is_own_target(&self, subject: &Subject) -> bool {
        let document = &subject.document;
        self.links(document, document)
            && self.target_roles.matches_given(document, &|id| subject.is_related(id))
    }

    /// Whether the change of the document, as a target, can decide the relation for it.
    fn concerns(&self, before: Option<&Document>, after: &Document) -> bool {
        let Some((key, parent)) = self.config.tree() else {
            return before.into_iter().chain([after]).any(|target| self.links(after, target));
        };
        let stays = |before: &Document, field| {
            let (old, new) = (values_of(before, field), values_of(after, field));
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| equal(old, new))
        };
        !before.is_some_and(|before| {
            stays(before, key)
                && stays(before, parent)
                && self.target_filter.matches(before) == self.target_filter.matches(after)
        })
    }

    /// Nothing where the answer stays as it was looked up.
    fn question<'q>(
        &self,
        planner: Planner,
        before: Option<&Document>,
        after: &'q Subject,
    ) -> Option<Question<'q>> {
        let document = &after.document;
        if self.is_own_target(after) {
            return Some((Vec::new(), Box::new(|_| true)));
        }
        let is_other = Filter::field("_id", Test::Ne(before.unwrap_or(document).get("_id").into()));
        if let Some(tree) = self.config.tree() {
            return self.concerns(before, document).then(|| self.in_tree(planner, tree, document, is_other));
        }
        let was_target =
            before.is_some_and(|before| self.links(document, before)) && after.is_related(self.id);
        let other = || planner.any_target(self.id, Filter::and([self.config.links_to(document), is_other]));
        was_target.then(|| (vec![other()], Box::new(|answers: &[Vec<Document>]| !answers[0].is_empty()) as _))
    }

    /// The way up either avoids the document, or goes through it as it will be.
    fn in_tree<'q>(
        &self,
        planner: Planner,
        (key, parent): (&str, &str),
        document: &'q Document,
        is_other: Filter,
    ) -> Question<'q> {
        let own: Vec<&Bson> =
            self.config.pairs.iter().flat_map(|pair| keys_of(document, &pair.local)).collect();
        let parents = parents_of(document, (key, parent));
        let (is_start, passes) = (self.shares_key(document, document), self.target_filter.matches(document));
        let asked = own.iter().chain(&parents).copied().map(Value::from).collect();
        let mut plans = vec![planner.held_among(self.id, asked, is_other.clone())];
        let goes_further = parents.iter().any(|parent| !own.iter().any(|key| equal(key, parent)));
        if !is_start && (passes || goes_further) {
            let is_child = Filter::field(parent, Test::In(keys_of(document, key).into_iter().collect()));
            plans.push(planner.descending_from(
                self.id,
                is_child,
                own.iter().copied().map(Value::from).collect(),
                is_other,
            ));
        }
        let holds = move |answers: &[Vec<Document>]| {
            let held: ValueSet = answers[0].iter().filter_map(|row| row.get("_id")).collect();
            let has_any = |keys: &[&Bson]| keys.iter().any(|key| held.contains(key));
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

impl<'a> OwnTargets<'a> {
    pub fn new(judge: &Judge<'a>) -> Result<Self> {
        let Judge { access, collection, roles, slots, .. } = *judge;
        let all: Vec<RelationId> = access::relations(roles).into_iter().collect();
        let own = |id: &RelationId| {
            let relation = access.relation(*id);
            Ok(OwnRelation {
                id: *id,
                config: relation.config,
                target_filter: Matcher::new(&relation.target_filter, slots)?,
                target_roles: Matcher::new(&cases::condition(&relation.target_cases), slots)?,
            })
        };
        let is_own = |id: &&RelationId| access.relation(**id).config.target == collection.name;
        Ok(OwnTargets { access, own: all.iter().filter(is_own).map(own).collect::<Result<_>>()?, all })
    }

    fn concerns(&self, before: Option<&Document>, after: &Document) -> bool {
        self.own.iter().any(|own| own.concerns(before, after))
    }

    /// Those of the changes, before and after, that move documents to different places in one tree. Each could then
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
    pub fn relations_to_look_up(
        &self,
        judge: &Judge,
        before: Option<&Document>,
        after: &Subject,
    ) -> Vec<RelationId> {
        if self.concerns(before, &after.document) { self.all.clone() } else { judge.open_relations(after) }
    }

    /// For each document before and after a write: the latter with its relations as they will then be, if it
    /// is or becomes its own target.
    pub fn as_changed(
        &self,
        changes: &[(Option<&Document>, &Subject)],
        lookups: &mut Lookups,
    ) -> Step<Vec<Option<Subject>>> {
        let mut changed: Vec<_> = changes
            .iter()
            .map(|(before, after)| self.concerns(*before, &after.document).then(|| (*after).clone()))
            .collect();
        for own in &self.own {
            let ask = |(subject, (before, _)): (_, &(_, _))| {
                own.question(Planner::nested(self.access), *before, Option::as_ref(subject)?)
            };
            let questions: Vec<Option<Question>> = changed.iter().zip(changes).map(ask).collect();
            let query = |plan| Ok((own.config.target.as_str(), emit::stages(plan, self.access)?));
            let plans = questions.iter().flatten().flat_map(|(plans, _)| plans);
            let mut answers = lookups.run(plans.map(query).collect::<Result<_>>()?)?.into_iter();
            let outcomes: Vec<Option<bool>> = questions
                .into_iter()
                .map(|question| {
                    question
                        .map(|(plans, holds)| holds(&answers.by_ref().take(plans.len()).collect::<Vec<_>>()))
                })
                .collect();
            for (subject, holds) in
                changed.iter_mut().zip(outcomes).filter_map(|(one, holds)| one.as_mut().zip(holds))
            {
                subject.related.insert(own.id, holds);
            }
        }
        Ok(changed)
    }

    /// Looks up the relations of documents as they once were. The stored one may differ by now, or be gone.
    pub fn look_up_images(&self, judge: &Judge, images: &mut [Subject], lookups: &mut Lookups) -> Step<()> {
        for own in &self.own {
            // The way up starts at the image, so only the keys of its parents are asked about.
            let Some(tree) = own.config.tree().filter(|(key, _)| own.config.local_path() == Some(key)) else {
                continue;
            };
            let as_parent = |image: &Subject| {
                let keys = Bson::Array(parents_of(&image.document, tree).into_iter().cloned().collect());
                let nested = tree.0.rsplit('.').fold(keys, |inner, name| holding(name, &inner).into());
                Subject { document: nested.as_document().cloned().unwrap_or_default(), ..Subject::default() }
            };
            let mut parents: Vec<Subject> = images.iter().map(as_parent).collect();
            judge.look_up(parents.iter_mut().map(|one| (one, vec![own.id])).collect(), lookups)?;
            for (image, parent) in images.iter_mut().zip(&parents) {
                let has_key = own.shares_key(&image.document, &image.document);
                image.related.insert(own.id, has_key && parent.is_related(own.id));
            }
        }
        let asked =
            |image: &Subject| match self.own.iter().any(|own| own.links(&image.document, &image.document)) {
                true => self.all.clone(),
                false => judge.open_relations(image),
            };
        let asked: Vec<_> = images.iter().map(asked).collect();
        judge.look_up(images.iter_mut().zip(asked).collect(), lookups)?;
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
