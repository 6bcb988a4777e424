//! What ordinary names and text look like. For each punctuation mark this lists where people write it. Anywhere else,
//! it is taken for another system's syntax.

/// The first character of a dotted path that an ordinary name would not have there.
pub fn odd_in_path(path: &str) -> Option<char> {
    // As in "paid?". Before a dot, it is JavaScript's optional chaining.
    let path = path.strip_suffix('?').unwrap_or(path);
    path.split('.').filter(|name| !matches!(*name, "$id" | "$ref" | "$db")).find_map(|name| {
        let odd = marks(name).find(|mark| !mark.fits_name()).map(|mark| mark.itself);
        odd.or_else(|| name.chars().next().filter(|_| !name.contains(is_word)))
    })
}

/// The same for a string value.
pub fn odd_in_text(text: &str) -> Option<char> {
    let has_address = text.contains('@') && !text.contains(['*', '{']);
    let (mut in_url, mut in_query) = (false, false);
    let is_odd = |mark: &Mark| {
        in_url = mark.after.starts_with("//") && mark.itself == ':' || in_url && !mark.itself.is_whitespace();
        in_query = mark.itself == '?' && mark.after.starts_with(|next| is_word(next) || next == '$')
            || in_query && !mark.itself.is_whitespace();
        !(mark.fits_text()
            || (in_url || in_query) && mark.fits_url(in_query)
            || has_address && mark.fits_address())
    };
    let is_guid = |inner: &str| inner.len() == 36 && inner.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
    let braced = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
    marks(braced.filter(|inner| is_guid(inner)).unwrap_or(text)).find(is_odd).map(|mark| mark.itself)
}

/// Whether a regular expression has no template in it. Its own braces hold a count, or follow an escape such as `\p`.
pub fn is_ordinary_pattern(pattern: &str) -> bool {
    marks(pattern).all(|Mark { before, itself, after }| {
        let is_escaped =
            before.chars().rev().take(2).any(|earlier| earlier == '\\') && !before.ends_with('$');
        let inner = after.trim_start();
        let rest = inner.trim_start_matches(|next| is_word(next) || next == '.').trim_start();
        match itself {
            '{' => is_escaped || !(inner.starts_with(char::is_alphabetic) && rest.starts_with('}')),
            '<' => !after.starts_with("%="),
            _ => true,
        }
    })
}

/// Syntax is written in ASCII. So every visible character beyond it counts: letters, combining marks, symbols and emoji.
pub fn is_word(character: char) -> bool {
    let is_unseen = character.is_whitespace()
        || character.is_control()
        || matches!(character, '\u{200b}' | '\u{2060}' | '\u{feff}');
    character.is_ascii_alphanumeric() || character == '_' || !(character.is_ascii() || is_unseen)
}

/// A character that is no part of a word.
struct Mark<'a> {
    before: &'a str,
    itself: char,
    after: &'a str,
}

fn marks(text: &str) -> impl Iterator<Item = Mark<'_>> {
    let mark = |(at, itself): (usize, char)| Mark {
        before: &text[..at],
        itself,
        after: &text[at + itself.len_utf8()..],
    };
    text.char_indices().filter(|(_, character)| !is_word(*character)).map(mark)
}

impl Mark<'_> {
    fn fits_name(&self) -> bool {
        let Mark { before, itself, after } = *self;
        match itself {
            // "first name", with the wide space of CJK too
            ' ' | '\u{3000}' => !before.is_empty() && !after.is_empty(),
            // "e-mail", "c++", "price (EUR)"
            '-' | '+' | ')' => !before.is_empty(),
            '(' => self.opens_remark() && !before.is_empty(),
            // "@type", "#text"
            '@' | '#' => true,
            // "dc:title"
            ':' => self.joins_words(),
            // "owner's", "price$", "cost ($)"
            '\'' | '$' => before.ends_with(is_word) || before.ends_with('(') && after.starts_with(')'),
            // "R&D"
            '&' => self.joins_words() || self.stands_alone(),
            // "growth %", "speed (km/h)"
            '%' => {
                before.ends_with(|last: char| last.is_ascii_digit() || " (".contains(last))
                    && !after.starts_with(is_word)
            }
            '/' => self.past_word().starts_with(')'),
            _ => false,
        }
    }

    fn fits_text(&self) -> bool {
        let Mark { before, itself, after } = *self;
        match itself {
            '.' | ',' | ';' | '?' | '\'' | '"' | '`' | '-' | '+' | '/' | '\\' | '~' | '@' | '#' | ')'
            | ']' => true,
            // "R&D", "auth0|123"
            '&' | '|' => !after.starts_with(itself),
            // "posts:read", "App::User", ":smile:"
            ':' => !self.leads_name() || self.follows_word_or(":*)]\"'") || self.past_word().starts_with(':'),
            // "Hello!"
            '!' => !(after.starts_with('=') || before.is_empty() && after.starts_with(is_word)),
            // "CN=Admins", "a = b", and the padding of Base64
            '=' => {
                self.follows_word_or("+/") || self.stands_alone() || before.ends_with('=') && after.is_empty()
            }
            '$' => self.is_dollar(),
            '%' => self.is_percent() || self.starts_escape(),
            // "5*", "2 * 3"
            '*' => before.parse::<u8>().is_ok() || self.stands_alone() || self.is_part_of_permission(),
            // "Home > Garden", "a -> b"
            '<' | '>' => self.stands_alone() || before.ends_with(" -") && after.starts_with(' '),
            // "m^2", "^1.2.0"
            '^' => before.ends_with(is_word) || after.starts_with(char::is_numeric),
            // "(555) 0100", "friend(s)"
            '(' => !self.follows_word_or(".") || self.opens_remark(),
            // "[draft] Plan", "photo[1].png"
            '[' if before.ends_with(is_word) => after.starts_with(char::is_numeric),
            '[' => !after.starts_with(['[', '\'', '"']),
            _ => itself.is_whitespace() || !itself.is_ascii(),
        }
    }

    /// As in "$5", "$.99", "US$", "$$$" or "Ke$ha".
    fn is_dollar(&self) -> bool {
        let in_path = |next: char| !next.is_numeric() && !next.is_whitespace();
        let leads_path = self.after.strip_prefix('.').is_some_and(|rest| rest.starts_with(in_path));
        let is_sigil = !self.before.ends_with(char::is_alphanumeric) && (self.leads_name() || leads_path);
        !is_sigil && !self.after.starts_with(['(', '['])
    }

    /// As in "100%", "100%%", "50%off", "5 %" or "%".
    fn is_percent(&self) -> bool {
        let Mark { before, after, .. } = *self;
        let follows_number = before.strip_suffix('%').unwrap_or(before).ends_with(char::is_numeric);
        let is_apart = before.ends_with([' ', '(']) || before.is_empty() && after.is_empty();
        follows_number || is_apart && !after.starts_with(is_word)
    }

    /// As in "posts:*" or "*:read".
    fn is_part_of_permission(&self) -> bool {
        let is_edge = |neighbour: Option<char>| neighbour.is_none_or(|neighbour| neighbour == ':');
        is_edge(self.before.chars().next_back()) && is_edge(self.after.chars().next())
    }

    fn fits_url(&self, in_query: bool) -> bool {
        match self.itself {
            '(' | '=' | '!' | '&' | '|' | '^' => true,
            '[' => in_query,
            '%' => escaped_byte(self.after).is_some(),
            '*' => in_query,
            // OData's options
            '$' => self.before.ends_with(['?', '&']),
            _ => false,
        }
    }

    /// In text with an e-mail address.
    fn fits_address(&self) -> bool {
        // As in "Ann <ann@example.com>".
        let is_address =
            |text: Option<&str>| text.is_some_and(|text| text.contains('@') && !text.contains(' '));
        match self.itself {
            '%' => self.joins_words(),
            '<' => is_address(self.after.split(['<', '>']).next()),
            '>' => is_address(self.before.rsplit(['<', '>']).next()),
            _ => false,
        }
    }

    fn follows_word_or(&self, marks: &str) -> bool {
        self.before.ends_with(|last| is_word(last) || marks.contains(last))
    }

    fn leads_name(&self) -> bool {
        self.after.starts_with(|next: char| next.is_alphabetic() || next == '_')
    }

    fn past_word(&self) -> &str {
        self.after.trim_start_matches(is_word)
    }

    fn joins_words(&self) -> bool {
        self.before.ends_with(is_word) && self.after.starts_with(is_word)
    }

    fn stands_alone(&self) -> bool {
        self.before.ends_with(' ') && self.after.starts_with(' ')
    }

    /// Unlike a function's arguments, a remark is never empty, and has no quotes or dotted paths.
    fn opens_remark(&self) -> bool {
        let rest = self.after.trim_start_matches(|next| is_word(next) || " ,-/%$".contains(next));
        let rest = rest.trim_start_matches(|next: char| next.is_ascii_digit() || ".,".contains(next));
        rest.len() < self.after.len() && rest.starts_with(')') && !self.before.ends_with('.')
    }

    /// "%de" may as well start "%department". But beyond ASCII, the bytes of UTF-8 never come alone.
    fn starts_escape(&self) -> bool {
        let Some(byte) = escaped_byte(self.after) else { return false };
        let is_escape =
            |text: Option<&str>| text.and_then(|text| escaped_byte(text.strip_prefix('%')?)).is_some();
        byte.is_ascii()
            || is_escape(self.after.get(2..))
            || is_escape(self.before.get(self.before.len().saturating_sub(3)..))
    }
}

fn escaped_byte(text: &str) -> Option<u8> {
    let digits = text.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
    u8::from_str_radix(digits, 16).ok()
}
