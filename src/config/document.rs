//! A configuration's text, for finding all of its faults and the line of each.
//!
//! Deserialising stops at the first fault. So each is noted and cut out, and the rest is read again.

use std::fmt;
use std::path::Path;

use serde::Serialize;
use serde_path_to_error::Segment;
use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue, ValueDeserializer};

use super::Config;
use super::schema::{Schema, Shape};
use super::shared_state::without_secrets;
use crate::failure::Failure;

/// Each costs one more reading of the file, which may list a million users.
const MAX_FAULTS: usize = 100;

type Node<'a> = Spanned<DeValue<'a>>;

/// Something wrong with a configuration.
#[derive(Serialize)]
pub(crate) struct Fault {
    /// None where the file does not have the key, nor its table.
    line: Option<usize>,
    /// None for text that is not TOML.
    key: Option<String>,
    message: String,
}

impl Fault {
    /// An error with one line for each.
    pub(crate) fn list(faults: &[Self], file: Option<&Path>) -> Failure {
        let shown = |fault: &Self| match file.zip(fault.line) {
            Some((file, line)) => format!("{}, line {line}: {fault}", file.display()),
            None => fault.to_string(),
        };
        let mut lines = Vec::from_iter(faults.iter().map(shown));
        if faults.len() >= MAX_FAULTS {
            lines.push(format!("only the first {MAX_FAULTS} faults are shown"));
        }
        Failure::usage(lines.join("\n       "))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.key {
            Some(key) => write!(f, "{}: {}", key.escape_debug(), self.message),
            None => f.write_str(&self.message),
        }
    }
}

#[derive(Clone)]
enum Step {
    Key(String),
    Index(usize),
}

pub(super) struct Document<'a> {
    text: &'a str,
    root: Node<'a>,
    faults: Vec<Fault>,
    /// What was cut out, by the offset of its table or list and by its key. Its absence is no fault.
    cut: Vec<(usize, String)>,
}

impl<'a> Document<'a> {
    pub(super) fn parse(text: &'a str) -> Self {
        let (table, errors) = DeTable::parse_recoverable(text);
        let mut document = Self {
            text,
            root: Spanned::new(table.span(), DeValue::Table(table.into_inner())),
            faults: Vec::new(),
            cut: Vec::new(),
        };
        for error in errors.iter().take(MAX_FAULTS) {
            let offset = error.span().map(|span| span.start);
            let (before, after) = text
                .split_at_checked(offset.unwrap_or(0))
                .unwrap_or_default();
            let line = (before.rsplit('\n').take(1)).chain(after.split('\n').take(1));
            let advice = syntax_advice(&String::from_iter(line), error.message());
            let message = format!("{}{advice}", error.message());
            document.note(offset, None, &message);
        }
        document
    }

    /// What is left of the configuration without its unknown keys and unreadable values.
    pub(super) fn salvage(&mut self) -> Config {
        let schema = Schema::new();
        // Cutting out an entry's faulty `id` takes a further round, for the entry itself.
        for _ in 0..3 * MAX_FAULTS {
            let reader = ValueDeserializer::from(self.root.clone());
            let error = match serde_path_to_error::deserialize(reader) {
                Ok(config) => return config,
                Err(error) => error,
            };
            let steps = error.path().iter().map_while(|segment| match segment {
                Segment::Map { key } => Some(Step::Key(key.clone())),
                Segment::Seq { index } => Some(Step::Index(*index)),
                _ => None,
            });
            let mut path = Vec::from_iter(steps);
            path.truncate(self.reach(&path).0);
            // Serde takes a list for a table, and its items for the values of the keys.
            let is_list_for_table = |&depth: &usize| {
                matches!(path[depth], Step::Index(_))
                    && schema.shape(&name(&path[..depth])) == Some(Shape::Table)
            };
            let depth = (0..path.len()).find(is_list_for_table);
            path.truncate(depth.unwrap_or(path.len()));
            self.mend(&path, error.inner().message(), &schema);
            if path.is_empty() || self.faults.len() >= MAX_FAULTS {
                break;
            }
        }
        Config::default()
    }

    /// Notes what is wrong at `path`, and corrects or removes it.
    fn mend(&mut self, path: &[Step], message: &str, schema: &Schema) {
        let (key, (_, node)) = (name(path), self.reach(path));
        let (offset, is_list) = (node.span().start, node.get_ref().is_array());
        let missing = message.strip_prefix("missing field `");
        let missing = missing.map(|field| field.trim_end_matches('`'));
        let lacks = missing.map_or(key.clone(), |field| format!("{key}.{field}"));
        let mut rename = None;
        let message = match (schema.shape(&key), missing) {
            (None, _) if message.starts_with("unknown field") => {
                let (advice, meant) = schema.advise(&key);
                rename = meant;
                advice
            }
            (_, Some(field)) => format!("`{field}` is missing"),
            (Some(Shape::Table), _) => format!("it is one table: write [{key}]"),
            (Some(Shape::Tables), _) if !is_list => {
                format!("it is a list of tables: write [[{key}]] before each")
            }
            _ => in_plain_words(message),
        };
        if !self.cut.contains(&(offset, lacks)) {
            self.note(Some(offset), Some(key.clone()), &message);
        }
        let Some((last, above)) = path.split_last() else {
            return;
        };
        let Some(parent) = above.iter().try_fold(&mut self.root, child_mut) else {
            return;
        };
        self.cut.push((parent.span().start, key));
        match (parent.get_mut(), last) {
            (DeValue::Table(table), Step::Key(name)) => {
                if let Some(((old, value), new)) = table.remove_entry(name.as_str()).zip(rename) {
                    let new = Spanned::new(old.span(), new.to_owned().into());
                    table.entry(new).or_insert(value);
                }
            }
            (DeValue::Array(items), Step::Index(index)) => {
                let all = std::mem::replace(items, DeArray::new())
                    .into_iter()
                    .enumerate();
                *items = all
                    .filter(|(at, _)| at != index)
                    .map(|(_, item)| item)
                    .collect();
            }
            _ => {}
        }
    }

    /// Takes in a fault that was found in the settings, as `key: why`.
    pub(super) fn place(&mut self, fault: &str) {
        let (keys, message) = fault.split_once(": ").unwrap_or(("", fault));
        let paths = Vec::from_iter(keys.split(", ").map(steps));
        let key = Vec::from_iter(paths.iter().map(|path| name(path))).join(", ");
        // A default may be at fault because of another key, which the message then names.
        let others = message.split(' ').filter(|word| word.contains('.'));
        let written = (paths.iter().cloned().chain(others.map(steps)))
            .map(|path| (path.len(), self.reach(&path)))
            .find(|(length, (depth, _))| length == depth);
        let (depth, node) = written.map_or_else(|| self.reach(&paths[0]), |(_, found)| found);
        let offset = (depth > 0).then(|| node.span().start);
        let was_cut = |path: &Vec<Step>| {
            let (depth, table) = self.reach(path);
            depth < path.len() && self.cut.contains(&(table.span().start, name(path)))
        };
        if !paths.iter().any(was_cut) {
            self.note(offset, Some(key).filter(|key| !key.is_empty()), message);
        }
    }

    pub(super) fn into_faults(mut self) -> Vec<Fault> {
        self.faults
            .sort_by_key(|fault| fault.line.unwrap_or(usize::MAX));
        self.faults
    }

    fn note(&mut self, offset: Option<usize>, key: Option<String>, message: &str) {
        if self.faults.len() >= MAX_FAULTS {
            return;
        }
        let breaks = |end| self.text.bytes().take(end).filter(|byte| *byte == b'\n');
        let line = offset.map(|offset| 1 + breaks(offset).count());
        let message = without_secrets(&message.replace(char::is_control, " "));
        // Whatever was made of a line that is not TOML is a guess.
        let is_told = |told: &Fault| {
            told.line == line
                && (told.key.is_none() || (&told.key, &told.message) == (&key, &message))
        };
        if !self.faults.iter().any(is_told) {
            self.faults.push(Fault { line, key, message });
        }
    }

    /// How many steps of `path` the document has, and where they lead.
    fn reach(&self, path: &[Step]) -> (usize, &Node<'a>) {
        let mut node = &self.root;
        for (depth, step) in path.iter().enumerate() {
            let child = match step {
                Step::Key(key) => node.get_ref().get(key.as_str()),
                Step::Index(index) => node.get_ref().get(*index),
            };
            match child {
                Some(child) => node = child,
                None => return (depth, node),
            }
        }
        (path.len(), node)
    }
}

fn child_mut<'n, 'a>(node: &'n mut Node<'a>, step: &Step) -> Option<&'n mut Node<'a>> {
    match (node.get_mut(), step) {
        (DeValue::Table(table), Step::Key(key)) => table.get_mut(key.as_str()),
        (DeValue::Array(items), Step::Index(index)) => items.get_mut(*index),
        _ => None,
    }
}

/// Reads a key such as `mcdata.users[2].id`.
fn steps(key: &str) -> Vec<Step> {
    let step = |part: &str| match part.strip_suffix(']').map(str::parse) {
        Some(Ok(index)) => Step::Index(index),
        _ => Step::Key(part.into()),
    };
    key.split(['.', '[']).map(step).collect()
}

/// The key as the reference has it. The line says which entry of a list is meant.
fn name(path: &[Step]) -> String {
    let keys = path.iter().filter_map(|step| match step {
        Step::Key(key) => Some(key.as_str()),
        Step::Index(_) => None,
    });
    Vec::from_iter(keys).join(".")
}

/// The likely cause of a line that is not TOML. Word processors and web pages supply the first two.
fn syntax_advice(line: &str, message: &str) -> &'static str {
    if line.contains(['\u{a0}', '\u{200b}']) {
        "; the line has a no-break or zero-width space: type it again"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; the line has curly quotes: use straight ones"
    } else if message.contains("float") || message.contains("number") {
        "; text, such as an address or a duration, needs quotes"
    } else {
        ""
    }
}

/// Serde speaks of Rust's types.
fn in_plain_words(message: &str) -> String {
    const WORDS: &[(&str, &str)] = &[
        ("expected u8", "expected a whole number from 0 to 255"),
        ("expected u16", "expected a whole number from 0 to 65535"),
        (
            "expected u32",
            "expected a whole number from 0 to 4294967295",
        ),
        ("expected u64", "expected a whole number from 0"),
        ("expected usize", "expected a whole number from 0"),
        ("expected f64", "expected a number"),
        (
            "expected a boolean",
            "expected true or false, without quotes",
        ),
        ("expected a string", "expected text in quotes"),
        ("expected path string", "expected a path in quotes"),
        ("expected a sequence", "expected a list in [ ]"),
        ("expected a duration", "expected a duration such as \"30s\""),
        (
            "expected socket address",
            "expected an address such as \"127.0.0.1:5060\"",
        ),
        (
            "invalid socket address syntax",
            "expected an IP address and a port, such as \"127.0.0.1:5060\"",
        ),
        (
            "relative URL without a base",
            "expected a URL that begins with https:// or http://",
        ),
        ("invalid type: sequence", "found a list"),
        ("invalid type: map", "found a table"),
        ("invalid type: ", "found "),
        ("invalid value: ", "found "),
        ("unknown variant", "found"),
    ];
    (WORDS.iter()).fold(message.into(), |text, (theirs, ours)| {
        text.replace(theirs, ours)
    })
}
