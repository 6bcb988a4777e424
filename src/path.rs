//! Dotted field paths.

/// The server's own limit on the parts of a path is twice this, which leaves room for a plan's prefixes.
const MOST_PARTS: usize = 100;

/// As a part of a config's path, it stands for every key that is not named beside it. No field's name holds NUL.
pub const ANY: &str = "\0";

/// Whether a part is [`ANY`], or a key that the payload has yet to give.
pub fn is_pattern(part: &str) -> bool {
    part.starts_with(ANY)
}

/// The path for a message, with `*` for each pattern.
pub fn spelled(parts: &[impl AsRef<str>]) -> String {
    let parts = parts.iter().map(|part| if is_pattern(part.as_ref()) { "*" } else { part.as_ref() });
    parts.collect::<Vec<_>>().join(".")
}

/// Whether either lies inside the other.
pub fn overlap(a: impl IntoIterator<Item: AsRef<str>>, b: &str) -> bool {
    a.into_iter().zip(b.split('.')).all(|(a, b)| a.as_ref() == b || is_pattern(a.as_ref()))
}

pub fn root(path: &str) -> &str {
    path.split_once('.').map_or(path, |(root, _)| root)
}

/// `field` inside `parent`, which is empty for the root.
pub fn join(parent: &str, field: &str) -> String {
    if parent.is_empty() { field.to_owned() } else { format!("{parent}.{field}") }
}

/// The array position that a part of a path can stand for.
pub fn position(part: &str) -> Option<usize> {
    part.parse().ok().filter(|index: &usize| index.to_string() == part)
}

/// In an update: `$`, `$[]` or `$[name]`.
pub fn is_positional(part: &str) -> bool {
    part == "$" || (part.starts_with("$[") && part.ends_with(']'))
}

/// Queries read such a part as a field name or an array position, and expressions only as a name.
pub fn has_numeric_part(path: &str) -> bool {
    path.split('.').any(|part| part.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Whether `path` is `ancestor` or lies inside it.
pub fn is_within(path: &str, ancestor: &str) -> bool {
    path.strip_prefix(ancestor).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Why a pipeline cannot name this path, if it cannot.
pub fn fault(path: &str) -> Option<&'static str> {
    let is_dbref_part = |part| matches!(part, "$id" | "$ref" | "$db");
    if path.split('.').any(str::is_empty) {
        Some("a field path cannot be empty or have an empty part")
    } else if path.starts_with('$')
        || path.split('.').any(|part| part.starts_with('$') && !is_dbref_part(part))
    {
        Some("no part of a field path can start with $")
    } else if path.split('.').count() > MOST_PARTS {
        Some("a field path can have at most 100 parts")
    } else {
        None
    }
}

/// Two paths of which the second is, or lies inside, the first.
pub fn first_overlap<'a>(paths: impl Iterator<Item = &'a str>) -> Option<(&'a str, &'a str)> {
    let mut paths: Vec<&str> = paths.collect();
    paths.sort_by(|a, b| a.split('.').cmp(b.split('.')));
    paths.windows(2).find(|pair| is_within(pair[1], pair[0])).map(|pair| (pair[0], pair[1]))
}
