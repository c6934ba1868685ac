use std::str::FromStr;

use quick_xml::events::Event;
use roxmltree::{Document, Node};

use crate::Error;

/// Room for a list of some 20,000 users.
const MAX_BYTES: usize = 1 << 20;
/// The deepest standard body has 8 levels.
const MAX_DEPTH: usize = 32;
/// Of an element and those around it together. The standard bodies have under ten.
const MAX_ATTRIBUTES: usize = 128;

/// Parses a document whose root must be `root`. A DTD is refused, so no entity is ever expanded.
pub(super) fn read<T>(
    data: &[u8],
    root: &'static str,
    then: impl FnOnce(Element) -> Result<T, Error>,
) -> Result<T, Error> {
    if data.len() > MAX_BYTES {
        return Err(Error::Limit {
            what: "the size of an XML body",
            limit: MAX_BYTES,
        });
    }
    let text = str::from_utf8(data)
        .map_err(syntax)?
        .trim_start_matches('\u{feff}')
        .trim_ascii();
    check_shape(text)?;
    let document = Document::parse(text).map_err(syntax)?;
    then(Element(document.root()).require(root)?)
}

fn syntax(error: impl ToString) -> Error {
    Error::Syntax {
        format: "XML",
        detail: error.to_string(),
    }
}

/// The tree parser compares each attribute with all before it, and copies the namespaces in scope
/// for each element that declares one. So the shape is checked first, in one pass.
fn check_shape(text: &str) -> Result<(), Error> {
    let count = |mark, bytes| memchr::memchr_iter(mark, bytes).count();
    if count(b'<', text.as_bytes()) <= MAX_DEPTH && count(b'=', text.as_bytes()) <= MAX_ATTRIBUTES {
        return Ok(());
    }
    let mut reader = quick_xml::Reader::from_str(text);
    // For each open element, the attributes from the root down to it.
    let mut open = Vec::new();
    loop {
        let (tag, opens) = match reader.read_event().map_err(syntax)? {
            Event::Start(tag) => (tag, true),
            Event::Empty(tag) => (tag, false),
            Event::End(_) => {
                open.pop();
                continue;
            }
            Event::Eof => return Ok(()),
            _ => continue,
        };
        let attributes = open.last().unwrap_or(&0) + tag.attributes().with_checks(false).count();
        open.extend(opens.then_some(attributes));
        for (what, found, limit) in [
            ("the depth of an XML body", open.len(), MAX_DEPTH),
            ("the number of XML attributes", attributes, MAX_ATTRIBUTES),
        ] {
            if found > limit {
                return Err(Error::Limit { what, limit });
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Element<'a>(Node<'a, 'a>);

impl<'a> Element<'a> {
    pub(super) fn name(self) -> &'a str {
        self.0.tag_name().name()
    }

    pub(super) fn declares(self, namespace: &str) -> bool {
        self.0
            .namespaces()
            .any(|declared| declared.uri() == namespace)
    }

    pub(super) fn elements(self) -> impl Iterator<Item = Self> {
        self.0.children().filter(Node::is_element).map(Self)
    }

    pub(super) fn children(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.elements().filter(move |child| child.name() == name)
    }

    pub(super) fn descendants(self, name: &'static str) -> impl Iterator<Item = Self> {
        self.0
            .descendants()
            .map(Self)
            .filter(move |element| element.name() == name)
    }

    pub(super) fn child(self, name: &'static str) -> Option<Self> {
        self.children(name).next()
    }

    pub(super) fn require(self, name: &'static str) -> Result<Self, Error> {
        self.child(name).ok_or(Error::Missing(name))
    }

    pub(super) fn attribute(self, name: &str) -> Option<&'a str> {
        self.0
            .attributes()
            .find(|attribute| attribute.name() == name)
            .map(|attribute| attribute.value().trim())
    }

    pub(super) fn require_attribute(self, name: &'static str) -> Result<String, Error> {
        self.attribute(name)
            .map(str::to_owned)
            .ok_or(Error::Missing(name))
    }

    /// The text of this element or, if it wraps another, of that one. `name` is for errors.
    pub(super) fn text(self, name: &'static str) -> Result<&'a str, Error> {
        if self.attribute("type") == Some("Encrypted") {
            return Err(Error::Encrypted(name));
        }
        let holder = self.elements().next().unwrap_or(self).0;
        let mut texts = holder
            .children()
            .filter(Node::is_text)
            .filter_map(|node| node.text());
        Ok(texts
            .find(|text| !text.trim().is_empty())
            .unwrap_or_default()
            .trim())
    }

    /// The value of each child of that name.
    pub(super) fn values<T: FromStr>(self, name: &'static str) -> Result<Vec<T>, Error> {
        self.children(name).map(|child| child.parse(name)).collect()
    }

    /// The value of the first child of that name.
    pub(super) fn value<T: FromStr>(self, name: &'static str) -> Result<Option<T>, Error> {
        self.child(name).map(|child| child.parse(name)).transpose()
    }

    pub(super) fn require_value<T: FromStr>(self, name: &'static str) -> Result<T, Error> {
        self.require(name)?.parse(name)
    }

    pub(super) fn boolean(self, name: &'static str) -> Result<Option<bool>, Error> {
        self.child(name)
            .map(|child| child.choice(name, &["true", "1"], &["false", "0"]))
            .transpose()
    }

    pub(super) fn parse<T: FromStr>(self, name: &'static str) -> Result<T, Error> {
        self.text(name)?.parse().map_err(|_| Error::Malformed(name))
    }

    /// Whether the text is one of the words `yes`; it must otherwise be one of `no`.
    pub(super) fn choice(
        self,
        name: &'static str,
        yes: &[&str],
        no: &[&str],
    ) -> Result<bool, Error> {
        let text = self.text(name)?;
        if yes.contains(&text) || no.contains(&text) {
            Ok(yes.contains(&text))
        } else {
            Err(Error::Malformed(name))
        }
    }
}
