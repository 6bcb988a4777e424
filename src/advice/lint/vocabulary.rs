//! Other systems' operators and variables that are spelled as ordinary names, so that only the word gives them away.

use super::ordinary::is_word;

/// What to write, and the words for it, in lower case and without separators.
const OPERATORS: [(&str, &str); 18] = [
    ("$eq", "eq equal equals equalto is exact iexact has includes arraycontains"),
    ("$ne", "ne neq notequal notequals notequalto isnot"),
    ("$gt", "gt greaterthan morethan"),
    ("$gte", "gte ge greaterthanequal greaterthanorequal morethanorequal"),
    ("$lt", "lt lessthan"),
    ("$lte", "lte le lessthanequal lessthanorequal"),
    ("$gte and $lte", "between nbetween notbetween"),
    ("$in", "in inq oneof anyof hassome overlaps containedin arraycontainsany"),
    ("$nin", "nin notin noneof"),
    ("$all", "all allof hasevery"),
    ("$exists", "exists isset isnull notnull isnotnull nnull haskey haskeysany haskeysall"),
    ("$size", "isempty nempty"),
    ("$elemMatch", "some every none any elemmatch"),
    (
        "$regex",
        "regex regexp iregex nregex niregex matches like ilike nlike nilike notlike similar nsimilar contains \
         icontains ncontains notcontains startswith istartswith beginswith endswith iendswith",
    ),
    ("$expr", "ceq cne cneq cgt cgte clt clte"),
    ("$and", "and"),
    ("$or", "or"),
    ("$ne, $not or $nor", "not nor"),
];

/// The objects that other systems keep the user in.
const USER_ROOTS: &str = "user currentuser auth request req res ctx context session jwt claims token principal subject payload locals";
const USER_PROPERTIES: &str =
    "id ids uid sub email username role roles tenant tenants org orgs team teams group groups permissions";

/// In lower case, and without separators.
pub fn normalized(word: &str) -> String {
    word.chars().filter(|character| character.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn is_among(word: &str, words: &str) -> bool {
    let word = normalized(word);
    words.split(' ').any(|known| known == word)
}

/// What to write for a word that is an operator elsewhere.
pub fn operator(word: &str) -> Option<&'static str> {
    let word = word.replace(['_', '-'], "").to_ascii_lowercase();
    OPERATORS.iter().find(|(_, words)| words.split(' ').any(|known| known == word)).map(|(ours, _)| *ours)
}

/// The same for a name that also has an operator's mark: Atlas's `%in`, Hasura's `_in` or Django's `team__in`.
pub fn marked_operator(name: &str) -> Option<&'static str> {
    let suffix = || name.rsplit_once("__").filter(|(field, _)| !field.is_empty()).map(|(_, word)| word);
    operator(name.strip_prefix(['%', '_']).or_else(suffix)?)
}

/// Whether it starts as one of Firestore's or Hasura's variables, which no field or value would.
pub fn is_variable(text: &str) -> bool {
    let text = text.trim_start_matches('@').to_ascii_lowercase();
    ["request.auth.uid", "request.auth.token", "request.resource.data", "resource.data.", "x-hasura-"]
        .iter()
        .any(|start| text.starts_with(start))
}

/// Whether a value reads as a way to the user, as "req.user.id" does and the event "user.created" does not.
pub fn names_user(text: &str) -> bool {
    let path = text.trim_matches(|character: char| !character.is_alphanumeric());
    let is_id = |name: &str| ["Id", "ID", "_id", "Ids", "IDs", "_ids"].iter().any(|end| name.ends_with(end));
    if !path.chars().all(|character| is_word(character) || ".?".contains(character)) {
        return false;
    }
    match path.split_once('.').zip(path.rsplit_once('.')) {
        Some(((root, _), (_, last))) => {
            is_among(root, USER_ROOTS) && (is_among(last, USER_PROPERTIES) || is_id(last))
                || ["request.auth", "request.time"].contains(&path)
                || ["request.auth.", "req.user.", "ctx.user.", "auth.token."]
                    .iter()
                    .any(|start| path.starts_with(start))
        }
        None => {
            let is_marked = text.starts_with(['@', '[']) || text.starts_with("__");
            is_marked && is_id(path) || is_among(path, "currentuser currentuserid currenttimestamp")
        }
    }
}

/// What to write for one of Atlas's expansions that is not about the user.
pub fn expansion(placeholder: &str) -> Option<&'static str> {
    match crate::path::root(placeholder) {
        "root" | "this" => Some("To read a field of the document, write \"$name\" in $expr or $$eq"),
        "prevRoot" | "prev" => Some(
            "A role's filter tests the document before an update. In its after, that is \"$$OLD.name\" in $expr",
        ),
        "true" | "false" => Some("Write true or false, without quotes"),
        _ => None,
    }
}
