use super::Write;
use crate::access::lookups::{Lookups, Step, Stop};
use crate::error::Code;
use crate::protocol::*;
use crate::testing::{NO_SLOTS, document, owned_project, value, with_access};
use crate::value::Value;
use bson::{Bson, Document};
use serde_json::{Value as Json, json};

fn own() -> Json {
    json!({ "role": "own", "filter": { "by": "%%id" }, "document": 7 })
}

fn with(mut role: Json, property: &str, given: Json) -> Json {
    role[property] = given;
    role
}

/// An update, or a replacement if it has no operator, by the user "ann".
fn with_write<T>(rules: Json, filter: Json, change: Json, run: impl FnOnce(Write) -> T) -> T {
    let absent = || WireText(Value::Undefined);
    let is_update = change.as_object().unwrap().keys().any(|key| key.starts_with('$'));
    let request = WriteRequest {
        indexes: WireText(crate::value::Value::Null),
        user: User {
            collection: String::new(),
            payload: absent(),
            reaches_all: false,
            comparisons: String::new(),
            keys: Vec::new(),
        },
        change: match is_update {
            true => WriteChange::Update {
                update: WireText(value(&change)),
                array_filters: WireText(value(&json!([{ "low": { "$lt": 2 } }, { "none": { "$in": [] } }]))),
                pushed_by_user: None,
                is_upsert: false,
            },
            false => WriteChange::Replace { replacement: WireText(value(&change)), is_upsert: false },
        },
        cardinality: Cardinality::Many { only: None, is_streamed: false },
        query: WireText(value(&json!({ "filter": filter }))),
        hint: absent(),
        has_fresh_indexes: false,
        is_collated: false,
        keys: absent(),
        isolation: Isolation::Preconditions,
    };
    with_access(rules, json!({ "id": "ann" }), |access, assets| {
        run(Write::new(access, assets, &request, Phase::Selected, NO_SLOTS, 0).unwrap())
    })
}

/// Every relation holds before the write, and no lookup can be answered.
fn check(rules: Json, change: Json, stored: &[Json]) -> Step<CheckedWrite> {
    let row = |stored| document(&json!({ "d": stored, "r0": true })).to_vec().unwrap();
    let rows: Vec<u8> = stored.iter().flat_map(row).collect();
    with_write(rules, json!({}), change, |write| write.check(&rows, &mut Lookups(&[])))
}

fn verdict(rules: Json, change: Json, stored: Json) -> Step<Verdict> {
    Ok(check(rules, change, &[stored])?.verdicts.remove(0).unwrap())
}

/// The refused fields of one document, with `*` for the document as a whole.
fn refused(role: Json, change: Json) -> Vec<String> {
    let stored = json!({ "_id": 1, "by": "ann", "n": 1, "secret": 1 });
    let issues = verdict(json!({ "access": [role] }), change, stored).ok().unwrap().issues;
    issues
        .into_iter()
        .map(|issue| if let Issue::Field { field, .. } = issue { field } else { "*".to_owned() })
        .collect()
}

/// What a schema would be shown of the touched fields.
fn result_of(stored: Json, update: Json) -> Step<Document> {
    let rules = json!({ "schema": {}, "access": [{ "role": "all", "document": 7 }] });
    let changed = verdict(rules, update, with(stored, "_id", json!(1)))?.for_schema.unwrap().changed;
    let Ok(Bson::Binary(binary)) = NO_SLOTS.resolve(&changed.0) else { panic!("expected bytes") };
    Ok(Document::from_reader(&binary.bytes[..]).unwrap())
}

#[test]
fn the_operators_give_what_the_server_gives() {
    let cases = [
        (json!({ "a": 2 }), json!({ "$inc": { "a": 0.5 }, "$mul": { "b": 3 } }), json!({ "a": 2.5, "b": 0 })),
        (json!({ "a": 2 }), json!({ "$max": { "a": "text" } }), json!({ "a": "text" })),
        (json!({ "a": [1] }), json!({ "$set": { "a.3.b": 1 } }), json!({ "a": [1, null, null, { "b": 1 }] })),
        (json!({ "a": [1, 2] }), json!({ "$unset": { "a.0": 1 } }), json!({ "a": [null, 2] })),
        (json!({ "a": { "b": 1 } }), json!({ "$rename": { "a.b": "c" } }), json!({ "a": {}, "c": 1 })),
        (
            json!({ "a": [2] }),
            json!({ "$addToSet": { "a": { "$each": [3, 2, 1, 3] } } }),
            json!({ "a": [2, 3, 1] }),
        ),
        (
            json!({ "a": [2] }),
            json!({ "$push": { "a": { "$each": [3, 1], "$sort": -1, "$slice": 2 } } }),
            json!({ "a": [3, 2] }),
        ),
        (
            json!({ "a": [{ "b": 1 }, { "b": 2 }] }),
            json!({ "$pull": { "a": { "b": { "$gt": 1 } } } }),
            json!({ "a": [{ "b": 1 }] }),
        ),
        (
            json!({ "a": [1, 2] }),
            json!({ "$inc": { "a.$[low]": 5, "a.$[none]": 9 } }),
            json!({ "a": [6, 2] }),
        ),
    ];
    for (stored, update, wanted) in cases {
        assert_eq!(result_of(stored, update.clone()).ok(), Some(document(&wanted)), "{update}");
    }
}

#[test]
fn what_cannot_be_worked_out_awaits_a_trial_and_what_is_too_large_is_refused() {
    let rules = || json!({ "schema": {}, "access": [own()] });
    for (update, code) in [
        (json!({ "$pull": { "a": { "$regex": "x" } } }), "UNKNOWN_OUTCOME"),
        (json!({ "$inc": { "a": 1 } }), "INVALID_QUERY"),
    ] {
        let mut checked =
            check(rules(), update, &[json!({ "_id": 1, "by": "ann", "a": ["x"] })]).ok().unwrap();
        assert_eq!(checked.without_trial.unwrap().0, code);
        assert!(checked.verdicts.remove(0).unwrap().awaits_trial);
    }
    let stop = result_of(json!({ "a": [] }), json!({ "$set": { "a.60000": 1 } })).err();
    assert!(matches!(stop, Some(Stop::Failed(error)) if error.code == Code::TooLarge));
}

#[test]
fn an_update_needs_its_fields_and_must_leave_the_document_updatable() {
    let limited = || with(own(), "fields", json!({ "n": 1, "secret": 4 }));
    assert_eq!(refused(limited(), json!({ "$inc": { "n": 1, "secret": 1, "other": 1 } })), ["n"]);
    assert_eq!(refused(limited(), json!({ "$rename": { "secret": "other" } })), ["secret"]);
    let give_away = || json!({ "$set": { "by": "ben" } });
    assert_eq!(refused(own(), give_away()), ["*", "by"]);
    assert!(refused(with(own(), "allowTransfer", json!(true)), give_away()).is_empty());
    assert!(refused(with(own(), "after", json!({ "n": 1 })), give_away()).is_empty());
    assert_eq!(refused(with(own(), "after", json!({ "n": 2 })), give_away()), ["*"]);
}

#[test]
fn a_null_element_is_judged_whatever_the_id_of_the_element_around_it() {
    let rules =
        || json!({ "access": [with(own(), "elements", json!({ "a.b": { "write": { "by": "%%id" } } }))] });
    for id in [json!(1), json!(null)] {
        let stored = json!({ "_id": 1, "by": "ann", "a": [{ "_id": id, "b": [null] }] });
        let verdict = verdict(rules(), json!({ "$pop": { "a.0.b": 1 } }), stored).ok().unwrap();
        assert!(!verdict.issues.is_empty(), "{id}");
    }
}

#[test]
fn a_replacement_touches_what_it_changes_and_any_hidden_field_that_it_names() {
    let limited = || with(own(), "fields", json!({ "n": 1, "secret": 0 }));
    assert!(refused(limited(), json!({ "by": "ann", "n": 1, "other": 1 })).is_empty());
    assert_eq!(refused(limited(), json!({ "by": "ann", "secret": 1 })), ["n", "secret"]);
}

#[test]
fn a_write_needs_no_read_only_where_nothing_could_refuse_it() {
    let is_direct = |rules, update| {
        let planned = with_write(rules, json!({}), update, |write| write.plan(super::Data::Slots));
        let Ok(PlannedWrite::Ready { plan }) = planned else { return false };
        matches!(plan.matching, Matching::Direct { .. })
    };
    let rename = || json!({ "$set": { "name": "x" } });
    assert!(is_direct(json!({ "access": [own()] }), rename()));
    assert!(!is_direct(json!({ "access": [own()] }), json!({ "$set": { "by": "ben" } })));
    assert!(!is_direct(json!({ "schema": {}, "access": [own()] }), rename()));
    for (property, given) in [
        ("collection", owned_project("p")),
        ("after", json!({ "n": 1 })),
        ("fields", json!({ "name": 1 })),
        ("validators", json!({ "update": { "validator": "<function>" } })),
    ] {
        assert!(!is_direct(json!({ "access": [with(own(), property, given)] }), rename()), "{property}");
    }
}

#[test]
fn documents_share_a_statement_only_where_that_keeps_their_order() {
    let stored =
        [(1, 0), (2, 0), (3, 9), (5, 0), (4, 0)].map(|(id, n)| json!({ "_id": id, "by": "ann", "n": n }));
    let checked = check(json!({ "schema": {}, "access": [own()] }), json!({ "$inc": { "n": 1 } }), &stored)
        .ok()
        .unwrap();
    let groups: Vec<_> = checked.statements.into_iter().map(|statement| statement.rows).collect();
    assert_eq!(groups, [vec![0, 1], vec![2], vec![3], vec![4]]);
}

#[test]
fn an_upsert_takes_the_equalities_of_its_filter() {
    let cases = [
        (json!({ "b": 5, "_id": null, "tags": { "$in": [] } }), json!({ "_id": null, "b": 5, "n": 1 })),
        (
            json!({ "$or": [{ "a.b": { "$in": [1, 1] } }], "c": { "$gt": 1 } }),
            json!({ "a": { "b": 1 }, "n": 1 }),
        ),
        (json!({ "$nor": [{ "a": { "$ne": 1 } }], "$or": [{ "b": 1 }, { "b": 2 }] }), json!({ "n": 1 })),
    ];
    for (filter, wanted) in cases {
        let upserted =
            with_write(json!({ "access": [own()] }), filter, json!({ "$inc": { "n": 1 } }), |write| {
                write.upserted(&mut Lookups(&[])).ok()
            });
        assert_eq!(upserted, Some(document(&wanted)));
    }
}

#[test]
fn a_verdict_names_the_role_that_decided_it() {
    let role_for = |change: Json| {
        let reader = json!({ "role": "reader", "document": 1 });
        let rules =
            json!({ "combine": "union", "access": [reader, with(own(), "fields", json!({ "n": 1 }))] });
        let verdict = verdict(rules, change, json!({ "_id": 1, "by": "ann", "n": 1 })).ok().unwrap();
        (verdict.role.unwrap(), verdict.issues.is_empty())
    };
    assert_eq!(role_for(json!({ "$set": { "name": "x" } })), ("own".to_owned(), true));
    assert_eq!(role_for(json!({ "$set": { "n": 2 } })), ("reader".to_owned(), false));
}
