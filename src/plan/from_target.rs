//! Plans that gather the user's keys first, so that their cost follows what the user can see.

use super::drivers::{Driver, drivers};
use super::key_sets::key_set;
use super::keyed_rows::KeyedRows;
use super::per_document::local_part;
use super::rows::{Rows, enclosed, lookup, replace_with, seed, sum, with_variable};
use super::search::Search;
use super::slices::{drop_repeats, slices};
use super::window::Window;
use super::{FEW, Output, Planner, Selection};
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::value::{Value, doc, is_short, list};
use std::collections::BTreeSet;

/// Each branch of a union gathers the keys of those before it, which pays only while they are few.
const MOST_UNION_BRANCHES: usize = 6;

impl Planner<'_> {
    pub(super) fn starting_from_targets(&self, selection: &Selection) -> Vec<Value> {
        let drivers = drivers(self.access, &selection.cases);
        let is_named =
            |field| selection.common.required_values(field).is_some_and(|values| is_short(values, FEW));
        let is_bounded =
            selection.window.limit.is_some() || drivers.iter().filter_map(|d| d.local_path).any(is_named);
        match &drivers[..] {
            [only] => self.stream(selection, only, Filter::TRUE),
            several if self.may_union && !is_bounded && several.len() <= MOST_UNION_BRANCHES => {
                self.union(selection, several)
            }
            several => self.through_ids(selection, several),
        }
    }

    /// The documents that one driver finds and that pass `extra`, as they are found.
    fn stream(&self, selection: &Selection, driver: &Driver, extra: Filter) -> Vec<Value> {
        let certain = driver.certain();
        let condition = Filter::and([selection.common.clone(), driver.filter.clone(), extra])
            .with_relations(|id| (Some(id) == certain).then_some(Filter::TRUE));
        let (mut fetch, remaining) = self.fetch(&condition, &selection.window);
        let mut window = selection.window.clone();
        if driver.local_path.is_none() && remaining == Filter::TRUE {
            // One lookup keeps its order, so it can take the whole window.
            fetch = self.probed(&condition, &std::mem::take(&mut window)).into_documents();
        }
        let views = selection.views(self.access.is_collated).given(certain);
        let flagged = &remaining.relations() | &selection.output.relations(&views);
        if driver.local_path.is_none() && flagged.is_empty() {
            return Rows { stages: fetch, ..Rows::default() }.finish(&views, &selection.output);
        }

        let repeatable = driver.local_path.filter(|field| *field != "_id");
        let grouping = self.count_grouping(selection, &remaining, repeatable);
        let prefix = if grouping.is_some() { "d._id." } else { "d." };
        fetch.extend(grouping.clone());

        let search = Search::within(&selection.window);
        let mut stages = self.key_row(selection, driver.relations.iter().copied(), &flagged, certain);
        if driver.local_path.is_some() {
            stages.extend(slices(driver_keys(driver), repeatable.map_or(Search::Linear, |_| search), false));
        }
        stages.push(lookup(selection.collection, driver.local_path.map(|field| ("keys", field)), fetch, "d"));
        stages.push(doc! { "$unwind" => "$d" });
        stages.extend(repeatable.map(|field| drop_repeats(prefix, field, search)));

        let rows = KeyedRows { planner: self, stages, prefix, search, certain };
        match grouping {
            Some(_) => [rows.flagged(&remaining, flagged).stages, vec![sum("$d.n")]].concat(),
            None => rows.finish(&remaining, &window, &views, &selection.output),
        }
    }

    /// Stages that fetch candidates, and what is left to test on them. A page must be filled with
    /// documents that stay, so it decides relations that turn documents away by a lookup for each.
    fn fetch(&self, condition: &Filter, window: &Window) -> (Vec<Value>, Filter) {
        if window.limit.is_some() {
            return (self.probed(condition, &window.top()).into_documents(), Filter::TRUE);
        }
        let (local, related) = local_part(condition);
        (self.probed(&local, &Window::default()).into_documents(), related)
    }

    /// A count can add up documents with the same keys where they are fetched, often from the index alone.
    fn count_grouping(
        &self,
        selection: &Selection,
        remaining: &Filter,
        repeatable: Option<&str>,
    ) -> Option<Value> {
        let fields =
            remaining.relations().into_iter().map(|id| self.access.relation(id).config.local_path.as_str());
        let roots: BTreeSet<&str> = fields.chain(repeatable).map(path::root).collect();
        let key =
            Value::Doc(roots.iter().map(|root| (root.to_string(), format!("${root}").into())).collect());
        (selection.output == Output::Count && remaining.roots().is_empty() && !roots.contains("_id"))
            .then(|| doc! { "$group" => doc! { "_id" => key, "n" => doc! { "$sum" => 1 } } })
    }

    /// Stages that give the one row with the key sets: those to fetch by, and those to set flags by.
    fn key_row(
        &self,
        selection: &Selection,
        fetched: impl Iterator<Item = RelationId>,
        flagged: &BTreeSet<RelationId>,
        certain: Option<RelationId>,
    ) -> Vec<Value> {
        let searched: BTreeSet<_> = flagged.iter().copied().filter(|id| Some(*id) != certain).collect();
        let all = &fetched.collect() | &searched;
        let set = |id| {
            let search =
                if searched.contains(&id) { Search::within(&selection.window) } else { Search::Linear };
            (id, self.scope(selection, id, Some(id) == certain), search)
        };
        [seed(), self.gather(selection.collection, all.into_iter().map(set).collect())].concat()
    }

    /// One stream after another, each without what those before it found.
    fn union(&self, selection: &Selection, drivers: &[Driver]) -> Vec<Value> {
        let whole = Selection { window: Window::default(), ..selection.clone() };
        let mut stages = Vec::new();
        for (index, driver) in drivers.iter().enumerate() {
            let branch =
                self.stream(&whole, driver, Filter::or(drivers[..index].iter().map(Driver::finds)).negated());
            if index == 0 {
                stages = branch;
                continue;
            }
            let is_count = selection.output == Output::Count;
            let branch = if is_count { enclosed(selection.collection, branch) } else { branch };
            stages
                .push(doc! { "$unionWith" => doc! { "coll" => selection.collection, "pipeline" => branch } });
        }
        match selection.output {
            Output::Count => stages.push(sum("$n")),
            Output::Documents => stages.extend(selection.window.stages("")),
            Output::Facts { .. } => stages.extend(selection.window.stages("d.")),
        }
        stages
    }

    /// Each driver names its best candidates by `_id`. They are then fetched once, and judged afresh.
    fn through_ids(&self, selection: &Selection, drivers: &[Driver]) -> Vec<Value> {
        let flagged = selection.relations();
        let fetched = drivers.iter().flat_map(|driver| driver.relations.iter().copied());
        let mut stages = self.key_row(selection, fetched, &flagged, None);
        for driver in drivers {
            stages.extend(self.add_ids(selection, driver));
        }
        let (local, related) = local_part(&selection.condition());
        // No limit yet: in a view or a time series, documents that are not chosen may share an `_id` with one that is.
        let (fetch, _) = self.fetch(&local, &Window::default());
        stages.extend(slices("$ids".into(), Search::Linear, false));
        stages.extend([
            lookup(selection.collection, Some(("keys", "_id")), fetch, "d"),
            doc! { "$unwind" => "$d" },
        ]);
        let search = Search::within(&selection.window);
        let rows = KeyedRows { planner: self, stages, prefix: "d.", search, certain: None };
        rows.finish(&related, &selection.window, &selection.views(self.access.is_collated), &selection.output)
    }

    fn add_ids(&self, selection: &Selection, driver: &Driver) -> Vec<Value> {
        let (mut fetch, _) =
            self.fetch(&Filter::and([selection.common.clone(), driver.filter.clone()]), &selection.window);
        // There, `_id` can be missing too. Null then joins to all that lack it.
        fetch.push(doc! { "$project" => doc! { "_id" => doc! { "$ifNull" => list!["$_id", Value::Null] } } });
        let on = driver.local_path.map(|field| ("keys", field));
        let find = if on.is_some() && selection.window.sort_can_fail() {
            // With no keys, the row is kept by joining to a stand-in, whose documents must not be sorted.
            fetch.insert(0, doc! { "$match" => doc! { "$expr" => "$$hasKeys" } });
            with_variable(
                lookup(selection.collection, on, fetch, "found"),
                "hasKeys",
                doc! { "$size" => "$c.all" },
            )
        } else {
            lookup(selection.collection, on, fetch, "found")
        };
        let earlier = doc! { "$ifNull" => list!["$ids", list![]] };
        let row = |ids| replace_with(doc! { "s" => "$s", "ids" => ids });
        if driver.local_path.is_none() {
            return vec![find, row(doc! { "$setUnion" => list![earlier, "$found._id"] })];
        }
        let found = doc! { "$cond" => list![doc! { "$size" => "$c.all" }, "$found._id", list![]] };
        let rejoin = doc! { "$group" => doc! {
            "_id" => Value::Null,
            "s" => doc! { "$first" => "$s" },
            "ids" => doc! { "$first" => "$ids" },
            "found" => doc! { "$push" => found },
        } };
        let merge = doc! { "$setUnion" => list!["$$value", "$$this"] };
        let ids =
            doc! { "$reduce" => doc! { "input" => "$found", "initialValue" => earlier, "in" => merge } };
        [slices(driver_keys(driver), Search::Linear, true), vec![find, rejoin, row(ids)]].concat()
    }
}

fn driver_keys(driver: &Driver) -> Value {
    match driver.certain() {
        Some(id) => key_set(id).into(),
        None => doc! { "$setUnion" => driver.relations.iter().copied().map(key_set).collect::<Value>() },
    }
}
