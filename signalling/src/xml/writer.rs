use std::fmt::{self, Display, Write};

type Attributes<'a> = &'a [(&'a str, &'a str)];

/// Writes a document, escaping every value.
pub(super) struct Writer(String);

impl Writer {
    pub(super) fn document(
        root: &str,
        attributes: Attributes,
        content: impl FnOnce(&mut Self),
    ) -> Vec<u8> {
        let mut writer = Self(String::with_capacity(512));
        writer
            .0
            .push_str(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
        writer.element(root, attributes, content);
        writer.0.into_bytes()
    }

    pub(super) fn element(
        &mut self,
        name: &str,
        attributes: Attributes,
        content: impl FnOnce(&mut Self),
    ) {
        self.0.extend(["<", name]);
        for (key, value) in attributes {
            self.0.extend([" ", key, "=\""]);
            self.text(value);
            self.0.push('"');
        }
        self.0.push('>');
        let start = self.0.len();
        content(self);
        if self.0.len() == start {
            self.0.insert(start - 1, '/');
        } else {
            self.0.extend(["</", name, ">"]);
        }
    }

    pub(super) fn empty(&mut self, name: &str, attributes: Attributes) {
        self.element(name, attributes, |_| {});
    }

    /// An element that is left out if `content` writes nothing.
    pub(super) fn unless_empty(&mut self, name: &str, content: impl FnOnce(&mut Self)) {
        let start = self.0.len();
        self.element(name, &[], content);
        if self.0.ends_with("/>") {
            self.0.truncate(start);
        }
    }

    pub(super) fn value(&mut self, name: &str, value: impl Display) {
        self.element(name, &[], |w| w.text(value));
    }

    /// One element for each of `values`, which may be an `Option`.
    pub(super) fn values(&mut self, name: &str, values: impl IntoIterator<Item = impl Display>) {
        values.into_iter().for_each(|value| self.value(name, value));
    }

    /// A value in the wrapper that says it is not encrypted (TS 24.282 6.6.2).
    pub(super) fn wrapped(&mut self, name: &str, inner: &str, value: impl Display) {
        self.element(name, &[("type", "Normal")], |w| w.value(inner, value));
    }

    pub(super) fn text(&mut self, value: impl Display) {
        // Appending to a string cannot fail.
        let _ = write!(Escaped(&mut self.0), "{value}");
    }
}

struct Escaped<'a>(&'a mut String);

impl Write for Escaped<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            match character {
                '<' => self.0.push_str("&lt;"),
                '>' => self.0.push_str("&gt;"),
                '&' => self.0.push_str("&amp;"),
                '"' => self.0.push_str("&quot;"),
                '\t' | '\n' | '\r' => write!(self.0, "&#{};", u32::from(character))?,
                // XML 1.0 §2.2 has no way to write these.
                '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => self.0.push(char::REPLACEMENT_CHARACTER),
                _ => self.0.push(character),
            }
        }
        Ok(())
    }
}
