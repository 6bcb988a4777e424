use super::can_read;
use super::cases::{self, Case, first_match};
use super::lookups::{Lookups, Stop};
use crate::config::Role;
use crate::filter::evaluate::Matcher;
use crate::filter::{Filter, RelationId};
use crate::testing::{NO_SLOTS, filter, owned_project, with_access};
use serde_json::{Value as Json, json};

fn cases_of(roles: Json, payload: Json, admit: fn(&Role) -> bool) -> Vec<Case> {
    with_access(json!({ "access": roles }), payload, |mut access, assets| {
        cases::admitting(&access.roles(assets).unwrap(), admit)
    })
}

#[test]
fn the_first_match_decides_however_roles_and_bans_alternate() {
    const ROLES: usize = 6;
    let bit = |bits: usize, index: usize| bits >> index & 1 == 1;
    for admitted in 0..1 << ROLES {
        let branch = |index| (Filter::Related(RelationId(index)), Filter::Const(bit(admitted, index)));
        let matcher = Matcher::new(&first_match((0..ROLES).map(branch)), NO_SLOTS).unwrap();
        for holding in 0..1 << ROLES {
            let wanted =
                (0..ROLES).find(|index| bit(holding, *index)).is_some_and(|first| bit(admitted, first));
            assert_eq!(matcher.matches_given(&bson::doc! {}, &|id| bit(holding, id.0)), wanted);
        }
    }
}

#[test]
fn roles_that_cannot_matter_leave_no_case() {
    let roles = json!([
        { "role": "ruled out", "filter": { "$$eq": ["%%id", "root"] } },
        { "role": "own", "filter": { "by": "%%id" } },
        { "role": "ban at the end", "document": 0 },
        { "role": "never reached" },
    ]);
    let cases = cases_of(roles, json!({ "id": "ann" }), can_read);
    assert_eq!(cases.iter().map(Case::holds).collect::<Vec<_>>(), [filter(json!({ "by": "ann" }))]);
}

#[test]
fn a_ban_before_a_role_turns_its_documents_away() {
    let roles = json!([{ "role": "ban", "filter": { "a": 1 }, "document": 0, "delete": true }, { "role": "all", "delete": true }]);
    for admit in [can_read, |role: &Role| role.can_delete && can_read(role)] {
        assert_eq!(
            cases::condition(&cases_of(roles.clone(), json!({}), admit)),
            filter(json!({ "a": 1 })).negated()
        );
    }
}

#[test]
fn roles_share_a_relation_only_when_it_means_the_same() {
    let role =
        |name, on_unknown| json!({ "role": name, "collection": owned_project("p"), "onUnknown": on_unknown });
    let roles = json!([role("a", "skip"), role("b", "skip"), role("c", "apply")]);
    let relations = |id| {
        cases_of(roles.clone(), json!({ "id": id }), can_read)
            .iter()
            .map(|case| case.relation.unwrap().0)
            .collect::<Vec<_>>()
    };
    assert_eq!(relations(json!("ann")), [0, 0, 1]);
    assert_eq!(relations(json!(null)), [1]);
}

#[test]
fn a_chain_is_followed_to_the_collections_that_it_reads() {
    let child =
        json!({ "target": "assets", "targetRoles": ["owner"], "targetField": "_id", "localField": "parent" });
    let roles = json!([{ "role": "owner", "collection": owned_project("p") }, { "role": "child", "collection": child }]);
    with_access(json!({ "access": roles }), json!({ "id": 1 }), |mut access, assets| {
        let roles = access.roles(assets).unwrap();
        let reaches =
            |role: usize| ["assets", "projects"].map(|name| access.reaches(roles[role].relations[0], name));
        assert_eq!([reaches(0), reaches(1)], [[false, true], [true, true]]);
    });
}

#[test]
fn lookups_are_answered_in_order_and_the_rest_are_wanted() {
    let answer = bson::doc! { "_id": 1 }.to_vec().unwrap();
    let mut lookups = Lookups(&[&answer]);
    assert!(matches!(lookups.run_one("a", Vec::new()), Ok(rows) if rows == [bson::doc! { "_id": 1 }]));
    assert!(
        matches!(lookups.run(vec![("a", Vec::new()); 2]), Err(Stop::Wanted(wanted)) if wanted.len() == 2)
    );
}
