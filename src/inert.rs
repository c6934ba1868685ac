//! Other people's text, made harmless to a terminal.

use std::fmt::{self, Display, Write};

/// Shows text on one line, with whatever would steer a terminal escaped.
pub(crate) struct Inert(pub(crate) String);

impl Display for Inert {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .chars()
            .try_for_each(|character| match steers(character) {
                true => write!(out, "{}", character.escape_default()),
                false => out.write_char(character),
            })
    }
}

/// Control characters, and those that reverse the direction of writing.
pub(crate) fn steers(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
