use super::evaluate::Matcher;
use super::parse::caller_filter;
use super::{Filter, RelationId};
use crate::error::{Code, Result};
use crate::testing::{NO_SLOTS, document, filter, value, with_access};
use crate::value::Value;
use serde_json::{Value as Json, json};

fn matches(filter: &Filter, given: Json) -> bool {
    Matcher::new(filter, NO_SLOTS).unwrap().matches(&document(&given))
}

fn bound(role: Json, payload: Json) -> Result<Filter> {
    with_access(json!({ "access": [role] }), payload, |mut access, assets| {
        Ok(access.roles(assets)?[0].filter.clone())
    })
}

fn role(filter: Json, on_unknown: &str) -> Json {
    json!({ "role": "r", "filter": filter, "onUnknown": on_unknown })
}

#[test]
fn constants_are_folded_away() {
    assert_eq!(filter(json!({ "a": { "$in": [] }, "b": 1 })), Filter::FALSE);
    assert_eq!(filter(json!({ "$or": [{ "a": { "$nin": [] } }, { "b": 1 }] })), Filter::TRUE);
    assert_eq!(
        filter(json!({ "$nor": [{ "$nor": [{ "$and": [{ "a": 1 }, {}] }] }] })),
        filter(json!({ "a": 1 }))
    );
}

#[test]
fn a_query_parses_back_to_its_filter() {
    for given in [
        json!({ "a": { "$gt": 1, "$lt": 5 }, "b": { "c": 1 } }),
        json!({ "$nor": [{ "a": null }, { "b": { "$not": { "$size": 2 } } }] }),
        json!({ "a": { "$all": [{ "$elemMatch": { "b": 1, "$or": [{ "c": 1 }, { "d": 1 }] } }] } }),
        json!({ "a": { "$regex": "^x", "$options": "i", "$ne": "xy" } }),
    ] {
        let parsed = filter(given);
        assert_eq!(caller_filter(&parsed.to_query(), "").unwrap(), parsed);
    }
}

#[test]
fn a_path_goes_through_arrays_as_on_the_server() {
    let cases = [
        (json!({ "a.b": 1 }), json!({ "a": [{ "b": [2, 1] }] }), true),
        (json!({ "a.b": 1 }), json!({ "a": [[{ "b": 1 }]] }), false),
        (json!({ "a.1": 2 }), json!({ "a": [1, 2] }), true),
        (json!({ "a.b": null }), json!({ "a": [{ "b": 1 }, {}] }), true),
        (json!({ "a": null }), json!({ "a": [] }), false),
        (json!({ "a": { "$gt": 1 } }), json!({ "a": "2" }), false),
        (json!({ "a": { "$gt": 1, "$lt": 3 } }), json!({ "a": [0, 4] }), true),
        (json!({ "a": { "$elemMatch": { "$gt": 1, "$lt": 3 } } }), json!({ "a": [0, 4] }), false),
    ];
    for (given, stored, wanted) in cases {
        assert_eq!(matches(&filter(given.clone()), stored), wanted, "{given}");
    }
}

#[test]
fn what_a_test_makes_of_a_hidden_field_is_what_it_makes_of_a_missing_one() {
    for operand in [json!(null), json!(1), json!([]), json!([null]), json!([null, 1])] {
        for operator in ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$nin", "$all"] {
            for test in [json!({ operator: operand }), json!({ "$not": { operator: operand } })] {
                if let Ok(parsed @ Filter::Field(_, leaf)) = &caller_filter(&value(&json!({ "a": test })), "")
                {
                    assert_eq!(leaf.holds_when_missing(), matches(parsed, json!({})), "{test}");
                }
            }
        }
    }
}

#[test]
fn an_unknown_value_fails_a_condition_or_under_apply_passes_it() {
    for condition in [
        json!({ "a": "%%id" }),
        json!({ "a": { "$ne": "%%id" } }),
        json!({ "$nor": [{ "a": { "$in": "%%id" } }] }),
        json!({ "$$ne": ["%%id", 1] }),
        json!({ "$$nin": ["%%id", "$list"] }),
    ] {
        let by = |choice| bound(role(condition.clone(), choice), json!({ "id": null })).unwrap();
        assert_eq!((by("skip"), by("apply")), (Filter::FALSE, Filter::TRUE), "{condition}");
    }
    let in_list = |operator: &str| {
        bound(role(json!({ "a": { operator: "%%list" } }), "skip"), json!({ "list": [1, null] }))
    };
    assert_eq!(
        (in_list("$in"), in_list("$nin")),
        (Ok(filter(json!({ "a": { "$in": [1] } }))), Ok(Filter::FALSE))
    );
}

#[test]
fn a_payload_gives_values_and_never_syntax() {
    let code =
        |payload| bound(role(json!({ "a": "%%id" }), "skip"), payload).map(drop).map_err(|error| error.code);
    assert_eq!(code(json!({ "id": [{ "b": { "$ne": 1 } }] })), Err(Code::InvalidPayloadValue));
    assert_eq!(code(json!({})), Err(Code::MissingPayloadValue));
    let by_field = bound(role(json!({ "$$eq": ["$a", "%%id"] }), "skip"), json!({ "id": "$b" })).unwrap();
    assert!(matches(&by_field, json!({ "a": "$b" })) && !matches(&by_field, json!({ "a": 1, "b": 1 })));
}

#[test]
fn the_local_part_assumes_the_best_of_every_relation() {
    let [a, b, c] = ["a", "b", "c"].map(|field| filter(json!({ field: 1 })));
    let related = Filter::Related(RelationId(0));
    let either =
        Filter::or([Filter::and([b.clone(), related.clone()]), Filter::and([c.clone(), related.negated()])]);
    let (local, rest) = Filter::and([a.clone(), either.clone()]).split_local();
    assert_eq!((local, rest), (Filter::and([a, Filter::or([b, c])]), either));
}

#[test]
fn under_a_collation_strings_become_patterns_or_are_refused() {
    let has_pattern = |given| {
        filter(given)
            .exact("")
            .map(|exact| exact.to_query().contains(&|part| matches!(part, Value::Pattern(_))))
    };
    assert_eq!(has_pattern(json!({ "a": { "$elemMatch": { "b": { "$ne": "x" } } } })), Ok(true));
    assert_eq!(has_pattern(json!({ "a": { "$gt": 1 } })), Ok(false));
    for inexact in
        [json!({ "$gt": "x" }), json!({ "b": "x" }), json!({ "$not": { "$eq": "x", "$in": ["y"] } })]
    {
        assert!(has_pattern(json!({ "a": inexact })).is_err());
    }
    assert!(
        filter(json!({ "a": { "$ne": "x" } })).can_lose_matches()
            && !filter(json!({ "a": "x" })).can_lose_matches()
    );
}
