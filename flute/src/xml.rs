//! What the FDT, the SA file and reception reports share in reading and writing XML.

use std::borrow::Cow;
use std::fmt::{Display, Write};
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quick_xml::events::Event;
use roxmltree::{Document, Node, ParsingOptions};

pub(crate) const SCHEMA_VERSION_NS: &str = "urn:3gpp:metadata:2009:MBMS:schemaVersion";
/// Bounds the tree of a document to about 20 MB.
const MAX_NODES: u32 = 250_000;
/// Of an element and those around it together. An FDT with every extension has some fifty.
const MAX_ATTRIBUTES: usize = 128;

/// Decodes a document by its byte-order mark, or else its declared encoding, or else as UTF-8.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let (encoding, mark) = encoding_rs::Encoding::for_bom(bytes)
        .unwrap_or_else(|| (declared_encoding(bytes).unwrap_or(encoding_rs::UTF_8), 0));
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .ok_or_else(|| format!("text is not valid {}", encoding.name()))
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let declaration = bytes
        .trim_ascii_start()
        .strip_prefix(b"<?xml")?
        .split(|&b| b == b'>')
        .next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let label = rest.split(['"', '\'']).nth(1)?;
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    encoding_rs::Encoding::for_label(label.as_bytes()).filter(|e| e.is_ascii_compatible())
}

/// Parses a document whose root has the local name `root`.
pub(crate) fn parse<'a>(text: &'a str, root: &str) -> Result<Document<'a>, String> {
    let options = ParsingOptions {
        nodes_limit: MAX_NODES,
        ..ParsingOptions::default()
    };
    let text = text.trim_start().trim_end_matches('\0');
    check_attributes(text)?;
    let document = Document::parse_with_options(text, options).map_err(|e| e.to_string())?;
    match document.root_element().tag_name().name() {
        name if name == root => Ok(document),
        name => Err(format!("root element is {name}, not {root}")),
    }
}

/// The tree parser's time grows with the square of an element's attributes, and its memory with the
/// namespaces in scope.
fn check_attributes(text: &str) -> Result<(), String> {
    let mut reader = quick_xml::Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut open, mut total) = (Vec::new(), 0);
    while total <= MAX_ATTRIBUTES {
        match reader
            .read_event()
            .map_err(|e| format!("{:.200}", e.to_string()))?
        {
            Event::Start(tag) => {
                open.push(total);
                total += tag.attributes().with_checks(false).count();
            }
            Event::End(_) => total = open.pop().unwrap_or(0),
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
    Err(format!(
        "an element and those around it have over {MAX_ATTRIBUTES} attributes"
    ))
}

/// Children by local name: the namespaces differ between releases, and in letter case between senders.
pub(crate) fn children<'a, 'input>(
    node: Node<'a, 'input>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'input>> {
    node.children()
        .filter(move |n| n.is_element() && n.tag_name().name() == name)
}

/// The trimmed text of each child called `name`.
pub(crate) fn texts<'a>(node: Node<'a, '_>, name: &'static str) -> impl Iterator<Item = &'a str> {
    children(node, name).map(text)
}

pub(crate) fn text<'a>(node: Node<'a, '_>) -> &'a str {
    let mut pieces = node
        .children()
        .filter(Node::is_text)
        .filter_map(|n| n.text());
    pieces
        .find(|t| !t.trim().is_empty())
        .unwrap_or_default()
        .trim()
}

/// An attribute by local name, trimmed.
pub(crate) fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    node.attributes()
        .find(|a| a.name() == name)
        .map(|a| a.value().trim())
}

pub(crate) fn required<'a>(node: Node<'a, '_>, name: &str) -> Result<&'a str, String> {
    attribute(node, name).ok_or_else(|| format!("{} lacks {name}", node.tag_name().name()))
}

pub(crate) fn number<T: FromStr>(name: &str, value: &str) -> Result<T, String> {
    value
        .parse()
        .map_err(|_| format!("{name} cannot be \"{value:.40}\""))
}

pub(crate) fn optional_number<T: FromStr>(
    node: Node<'_, '_>,
    name: &str,
) -> Result<Option<T>, String> {
    attribute(node, name)
        .map(|value| number(name, value))
        .transpose()
}

/// The `Content-MD5` attribute (RFC 1864).
pub(crate) fn md5(node: Node<'_, '_>) -> Result<Option<[u8; 16]>, String> {
    let decode = |value: &str| {
        let digest = BASE64_STANDARD
            .decode(value)
            .ok()
            .and_then(|d| d.try_into().ok());
        digest.ok_or_else(|| format!("Content-MD5 cannot be \"{value:.40}\""))
    };
    attribute(node, "Content-MD5").map(decode).transpose()
}

/// Writes a document on one line, escaping every value.
pub(crate) struct Writer {
    text: String,
    open: Vec<&'static str>,
    in_tag: bool,
}

impl Writer {
    pub(crate) fn new(root: &'static str, namespace: &str) -> Self {
        let text = r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned();
        let mut writer = Self {
            text,
            open: Vec::new(),
            in_tag: false,
        };
        writer.start(root).attribute("xmlns", namespace);
        writer
    }

    pub(crate) fn start(&mut self, name: &'static str) -> &mut Self {
        self.close_tag();
        self.text.push('<');
        self.text.push_str(name);
        self.open.push(name);
        self.in_tag = true;
        self
    }

    pub(crate) fn attribute(&mut self, name: &str, value: impl Display) -> &mut Self {
        let _ = write!(self.text, " {name}=\"{}\"", escape(value));
        self
    }

    pub(crate) fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.attribute(name, value),
            None => self,
        }
    }

    pub(crate) fn md5(&mut self, digest: Option<[u8; 16]>) -> &mut Self {
        self.optional("Content-MD5", digest.map(|d| BASE64_STANDARD.encode(d)))
    }

    pub(crate) fn text(&mut self, value: impl Display) -> &mut Self {
        self.close_tag();
        self.text.push_str(&escape(value));
        self
    }

    /// An element that holds only text.
    pub(crate) fn leaf(&mut self, name: &'static str, value: impl Display) -> &mut Self {
        self.start(name).text(value).end()
    }

    /// The mark that separates the elements added by each release of a 3GPP schema.
    pub(crate) fn delimiter(&mut self) -> &mut Self {
        self.leaf("sv:delimiter", 0)
    }

    pub(crate) fn end(&mut self) -> &mut Self {
        match self.open.pop() {
            Some(_) if self.in_tag => self.text.push_str("/>"),
            Some(name) => self.text.extend(["</", name, ">"]),
            None => {}
        }
        self.in_tag = false;
        self
    }

    pub(crate) fn finish(mut self) -> String {
        while !self.open.is_empty() {
            self.end();
        }
        self.text
    }

    fn close_tag(&mut self) {
        if std::mem::take(&mut self.in_tag) {
            self.text.push('>');
        }
    }
}

/// Characters that XML cannot hold, and line ends, become blanks.
fn escape(value: impl Display) -> String {
    let text = value.to_string().replace(is_unwritable, " ");
    quick_xml::escape::escape(text).into_owned()
}

pub(crate) fn is_unwritable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entities_are_refused_and_nesting_is_bounded_by_the_nodes() {
        assert!(parse("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>", "a").is_err());
        let nested = |levels| ["<a>".repeat(levels), "</a>".repeat(levels)].concat();
        // The document is a node too.
        assert!(parse(&nested(MAX_NODES as usize - 1), "a").is_ok());
        assert!(parse(&nested(MAX_NODES as usize + 1), "a").is_err());
    }

    #[test]
    fn text_stays_text() {
        let given = r#""/><b c='&amp;'>]]><!--"#;
        let mut writer = Writer::new("a", "urn:x");
        writer.attribute("name", given).text(format!("{given}\0"));
        let written = writer.finish();
        let document = parse(&written, "a").unwrap();
        let root = document.root_element();
        assert_eq!((attribute(root, "name"), text(root)), (Some(given), given));
    }
}
