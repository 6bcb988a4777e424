use super::indexes::Indexes;
use super::masks::Masks;
use super::node::KeyLookup;
use super::window::{Count, Window};
use super::{Node, Output, Plan, Planner, Selection, emit, outline};
use crate::access::{can_read, cases};
use crate::filter::{Filter, RelationId};
use crate::testing::{filter, owned_project, value, with_access};
use serde_json::{Value as Json, json};

fn owner() -> Json {
    json!({ "role": "owner", "collection": owned_project("p") })
}

fn uploader() -> Json {
    json!({ "role": "uploader", "filter": { "by": "%%id" }, "fields": { "cost": 0 } })
}

fn page(sort: &[&str], limit: u64) -> Window {
    let sort = sort.iter().map(|field| (field.to_string(), 1.into())).collect();
    Window { sort, limit: Some(Count::of(limit)), ..Window::default() }
}

/// The plan, once `adjust` has had its say. Every plan must turn into stages.
fn planned(roles: Json, adjust: impl FnOnce(&mut Planner, &mut Selection)) -> (Plan, String) {
    with_access(json!({ "access": roles }), json!({ "id": "ann" }), |mut access, assets| {
        let cases = cases::admitting(&access.roles(assets).unwrap(), can_read);
        let mut selection = Selection::new("assets", Filter::TRUE, cases);
        let mut planner = Planner { may_union: true, ..Planner::nested(&access) };
        adjust(&mut planner, &mut selection);
        let plan = planner.select(&selection);
        emit::stages(&plan, &access).unwrap();
        let tree = outline::tree(&plan, &access);
        (plan, tree)
    })
}

/// The first word of each step at the top of the tree.
fn steps(roles: Json, adjust: impl FnOnce(&mut Planner, &mut Selection)) -> String {
    let (_, tree) = planned(roles, adjust);
    let words = tree.lines().filter_map(|line| line.split([' ', ':']).next().filter(|word| !word.is_empty()));
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn roles_without_relations_need_only_a_scan() {
    assert_eq!(steps(json!([uploader()]), |_, s| s.window = page(&["a"], 100)), "scan filter window mask");
}

#[test]
fn a_few_ids_are_probed_and_more_are_fetched_by_keys() {
    let by_ids = |count: usize| {
        steps(json!([owner()]), |_, s| s.common = filter(json!({ "_id": { "$in": vec![1; count] } })))
    };
    assert_eq!(by_ids(16), "scan filter probe filter");
    assert_eq!(by_ids(17), "gather fetch");
}

#[test]
fn several_access_paths_are_united_unless_the_read_is_a_page_or_may_not_be() {
    let roles = || json!([owner(), uploader()]);
    assert_eq!(steps(roles(), |_, _| {}), "gather fetch union");
    assert_eq!(
        steps(roles(), |_, s| s.window = page(&["a"], 20)),
        "gather collect collect fetch filter mask window"
    );
    assert_eq!(steps(roles(), |p, _| p.may_union = false), "gather collect collect fetch filter mask");
}

#[test]
fn relations_on_one_field_share_an_access_path() {
    let mut editor = json!({ "role": "editor", "collection": owned_project("p") });
    editor["collection"]["targetFilter"] = json!({ "editors": "%%id" });
    let (_, tree) = planned(json!([owner(), editor]), |_, _| {});
    assert!(tree.ends_with("fetch assets by p in the keys of #1, #2\n"), "{tree}");
}

#[test]
fn a_sort_that_can_fail_waits_until_hidden_documents_are_gone() {
    let sorted = |sort: &[&str]| {
        steps(json!([owner()]), |_, s| (s.common, s.window) = (filter(json!({ "_id": 1 })), page(sort, 5)))
    };
    assert_eq!(sorted(&["a", "_id"]), "scan filter window probe filter window");
    assert_eq!(sorted(&["a", "b"]), "scan filter probe filter window");
}

#[test]
fn a_count_groups_documents_where_they_are_fetched() {
    let (_, tree) = planned(json!([owner()]), |_, s| s.output = Output::Count);
    assert!(tree.ends_with("  group for the count by [p]\ncount\n"), "{tree}");
}

#[test]
fn a_key_set_is_sorted_only_for_many_documents() {
    let lookup = |limit| {
        let (plan, _) = planned(json!([owner(), uploader()]), |_, s| s.window = page(&[], limit));
        matches!(&plan.nodes[0], Node::Fetch(fetch) if fetch.lookup_of(RelationId(0)) == KeyLookup::Binary)
    };
    assert_eq!([lookup(64), lookup(65)], [false, true]);
}

#[test]
fn the_emitter_refuses_a_node_whose_input_lacks_what_it_reads() {
    with_access(json!({ "access": [owner(), uploader()] }), json!({ "id": 1 }), |mut access, assets| {
        let masks = Masks::of(&cases::admitting(&access.roles(assets).unwrap(), can_read));
        let unprobed_ban = Node::Filter(Filter::Related(RelationId(0)).negated());
        let unprobed_mark = Node::Mark { relations: [RelationId(0)].into(), is_for_check: false, view: None };
        for node in
            [unprobed_ban, Node::Mask { masks, is_last: false }, unprobed_mark, Node::KeepRoots(Vec::new())]
        {
            assert!(emit::stages(&Plan::of(node), &access).is_err());
        }
    });
}

#[test]
fn a_batch_is_tried_only_where_it_can_be_the_answer() {
    let tries = |given: Json, window: Window| {
        let (_, tree) = planned(json!([owner()]), |p, s| {
            (p.may_adapt, s.common, s.window) = (true, filter(given), window);
        });
        tree.contains("try a batch")
    };
    assert!(tries(json!({}), page(&["a"], 20)));
    assert!(tries(json!({ "slug": "x" }), Window::default()));
    assert!(!tries(json!({}), Window::default()), "all that the user has");
    assert!(!tries(json!({ "p": 1 }), page(&["a"], 20)), "the filter names the key");
    assert!(!tries(json!({}), page(&["a", "b"], 20)), "the sort can fail on a hidden document");
}

fn indexes(listed: Json) -> Indexes {
    Indexes::parse(value(&listed).as_array().unwrap())
}

#[test]
fn a_unique_index_selects_few_when_each_of_its_fields_has_a_few_values() {
    let known = indexes(json!([{ "key": { "a": 1, "b": 1 }, "unique": true }, { "key": { "c": 1 } }]));
    assert!(known.select_few(&filter(json!({ "a": 1, "b": { "$in": [1, 2] } }))));
    for many in [json!({ "a": 1 }), json!({ "a": 1, "b": null }), json!({ "c": 1 })] {
        assert!(!known.select_few(&filter(many.clone())), "{many}");
    }
    let partial =
        indexes(json!([{ "key": { "a": 1 }, "unique": true, "partialFilterExpression": { "b": 1 } }]));
    assert!(!partial.select_few(&filter(json!({ "a": 1 }))));
}

#[test]
fn an_index_gives_an_order_in_either_direction_after_its_equalities() {
    let known = indexes(json!([{ "key": { "a": 1, "b": -1 } }, { "key": { "c": 1 }, "sparse": true }]));
    let split = |given: Json, sort: &[&str]| known.split_in_order(&filter(given), &page(sort, 1).sort);
    let (bounded, rest) = split(json!({ "a": 1, "x": 2 }), &["b"]).unwrap();
    assert!(bounded == filter(json!({ "a": 1 })) && rest == filter(json!({ "x": 2 })));
    assert!(split(json!({}), &["b"]).is_none());
    assert!(split(json!({}), &["a", "b"]).is_none(), "one field runs against the index");
    assert!(split(json!({}), &["c"]).is_none(), "a sparse index lacks documents");
}
