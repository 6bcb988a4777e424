//! Errors, each with a stable code and the place in the input that caused it.

/// The stable `code` of an error. The TypeScript layer picks the error class from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    InvalidConfig,
    RelationCycle,
    MissingPayloadValue,
    InvalidPayloadValue,
    InvalidQuery,
    UnknownCollection,
    UnsafeQuery,
    UnknownOutcome,
    TooLarge,
    ChangeImageLost,
    Internal,
}

impl Code {
    pub fn as_str(self) -> &'static str {
        match self {
            Code::InvalidConfig => "INVALID_CONFIG",
            Code::RelationCycle => "RELATION_CYCLE",
            Code::MissingPayloadValue => "MISSING_PAYLOAD_VALUE",
            Code::InvalidPayloadValue => "INVALID_PAYLOAD_VALUE",
            Code::InvalidQuery => "INVALID_QUERY",
            Code::UnknownCollection => "UNKNOWN_COLLECTION",
            Code::UnsafeQuery => "UNSAFE_QUERY",
            Code::UnknownOutcome => "UNKNOWN_OUTCOME",
            Code::TooLarge => "TOO_LARGE",
            Code::ChangeImageLost => "CHANGE_IMAGE_LOST",
            Code::Internal => "INTERNAL",
        }
    }

    pub fn at(self, path: &str, message: impl Into<String>) -> Error {
        Error { code: self, path: path.to_owned(), message: message.into() }
    }
}

/// A message names fields, operators and placeholders. It never quotes a payload or stored value.
#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    pub code: Code,
    /// Empty where the error has no place.
    pub path: String,
    pub message: String,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn internal(message: impl std::fmt::Display) -> Error {
        Code::Internal.at("", format!("internal error: {message}"))
    }
}

/// Reads each item of the list at `at`.
pub fn each<I, T>(items: &[I], at: &str, mut read: impl FnMut(&I, &str) -> Result<T>) -> Result<Vec<T>> {
    items.iter().enumerate().map(|(index, item)| read(item, &format!("{at}[{index}]"))).collect()
}

/// The path of a property of the value at `path`. It is cut short, since every value below copies it.
pub fn child(path: &str, key: &str) -> String {
    const LONGEST: usize = 1000;
    let dot = if path.is_empty() { "" } else { "." };
    if path.len() + key.len() < LONGEST {
        return [path, dot, key].concat();
    }
    fn cut(text: &str, most: usize) -> &str {
        &text[..(0..=most.min(text.len())).rfind(|end| text.is_char_boundary(*end)).unwrap_or(0)]
    }
    [cut(path, LONGEST), dot, cut(key, LONGEST.saturating_sub(path.len()))].concat()
}

/// `unknown {what} "{name}"`, followed by the nearest known name or else the first few of them.
pub fn unknown<S: AsRef<str>>(what: &str, name: &str, known: impl IntoIterator<Item = S>) -> String {
    const LONGEST_COMPARED: usize = 200;
    const MOST_LISTED: usize = 20;
    let known: Vec<S> = known.into_iter().collect();
    let known: Vec<&str> = known.iter().map(AsRef::as_ref).collect();
    let name: String = name.chars().take(LONGEST_COMPARED).collect();
    let lower = name.to_lowercase();
    let nearest =
        known.iter().map(|k| (strsim::osa_distance(&lower, &k.to_lowercase()), k)).min_by_key(|k| k.0);
    let hint = match nearest {
        Some((distance, k)) if distance <= (name.len() / 3).max(2) => format!("; did you mean \"{k}\"?"),
        Some(_) if known.len() <= MOST_LISTED => format!("; expected one of: {}", known.join(", ")),
        _ => String::new(),
    };
    format!("unknown {what} \"{name}\"{hint}")
}
