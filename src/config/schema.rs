//! Every key of the configuration, as the types that read it tell them.

use super::Config;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Value,
    /// `[name]`
    Table,
    /// `[[name]]`
    Tables,
}

/// Each key by its whole name, such as `mcdata.users.id`.
pub(super) struct Schema(Vec<(String, Shape)>);

impl Schema {
    pub(super) fn new() -> Self {
        let mut schema = Self(Vec::new());
        schema.explore("", "", &names_under("").unwrap_or_default());
        schema
    }

    /// `headers` is the TOML that opens the table whose keys begin with `prefix`.
    fn explore(&mut self, prefix: &str, headers: &str, names: &[String]) {
        for name in names {
            let key = format!("{prefix}{name}");
            let forms = [
                (Shape::Table, format!("{headers}[{key}]\n")),
                (Shape::Tables, format!("{headers}[[{key}]]\n")),
            ];
            let table = (forms.into_iter())
                .find_map(|(shape, headers)| Some((shape, names_under(&headers)?, headers)));
            let (shape, names, headers) = table.unwrap_or((Shape::Value, vec![], String::new()));
            self.0.push((key.clone(), shape));
            self.explore(&format!("{key}."), &headers, &names);
        }
    }

    pub(super) fn shape(&self, key: &str) -> Option<Shape> {
        let known = self.0.iter().find(|(known, _)| known == key);
        known.map(|(_, shape)| *shape)
    }

    /// What may have been meant by an unknown key, and the name to read it by if that is clear.
    pub(super) fn advise(&self, key: &str) -> (String, Option<&str>) {
        /// Less alike than this, a suggestion misleads more often than it helps.
        const ALIKE: f64 = 0.82;
        /// A name that many tables have, such as `listen`, says little.
        const MAX_ELSEWHERE: usize = 3;
        let (table, name) = split(key);
        let name = name.to_lowercase().replace('_', "-");
        let keys = || self.0.iter().map(|(key, _)| (key.as_str(), split(key)));
        let here = keys().filter_map(|(_, (of, known))| (of == table).then_some(known));
        let here = Vec::from_iter(here);
        let is_typo = |known: &str| strsim::damerau_levenshtein(&name, known) <= known.len() / 4;
        let likeness = |known: &str| strsim::jaro_winkler(&name, known);
        let nearest = (here.iter().copied())
            .filter(|known| is_typo(known) || likeness(known) >= ALIKE)
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let elsewhere = keys().filter(|(_, (of, known))| *of != table && *known == name);
        let mut elsewhere = Vec::from_iter(elsewhere.map(|(key, _)| key));
        if elsewhere.len() > MAX_ELSEWHERE {
            elsewhere.clear();
        }
        let clear = nearest.filter(|known| is_typo(known) && elsewhere.is_empty());
        let meant = Vec::from_iter(nearest.into_iter().chain(elsewhere));
        let advice = match meant.is_empty() {
            true => format!("the keys here are {}", here.join(", ")),
            false => format!("did you mean `{}`?", meant.join("` or `")),
        };
        (format!("unknown key; {advice}"), clear)
    }
}

/// A key's table and its own name.
fn split(key: &str) -> (&str, &str) {
    key.rsplit_once('.').unwrap_or(("", key))
}

/// A table that is given a key that it lacks answers with those that it has.
fn names_under(headers: &str) -> Option<Vec<String>> {
    let refusal = toml::from_str::<Config>(&format!("{headers}'?' = 0")).err()?;
    let expected = refusal.message().strip_prefix("unknown field `?`")?;
    let names = expected.split('`').skip(1).step_by(2);
    Some(names.map(String::from).collect())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// What stands between backticks.
    fn quoted(text: &str) -> impl Iterator<Item = &str> {
        text.split('`').skip(1).step_by(2)
    }

    /// The first cell of each row names keys of the tables that the heading above it names.
    fn documented(page: &str) -> BTreeSet<String> {
        let (mut keys, mut tables) = (BTreeSet::new(), Vec::new());
        for line in page.lines() {
            if line.starts_with("##") {
                let names = quoted(line).map(|name| format!("{}.", name.trim_matches(['[', ']'])));
                tables = names.collect();
                if tables.is_empty() {
                    tables.push(String::new());
                }
            } else if let Some(cell) = line.split('|').nth(1) {
                for name in quoted(cell) {
                    keys.extend(tables.iter().map(|table| format!("{table}{name}")));
                }
            }
        }
        keys
    }

    #[test]
    fn the_reference_has_every_key_and_no_other() {
        let page = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");
        let documented = documented(&std::fs::read_to_string(page).unwrap());
        let schema = Schema::new();
        assert!(schema.shape("mcdata.groups.rules.cells") == Some(Shape::Value));
        let values = schema.0.iter().filter(|(_, shape)| *shape == Shape::Value);
        let missing = Vec::from_iter(
            values
                .map(|(key, _)| key)
                .filter(|key| !documented.contains(*key)),
        );
        let stale = Vec::from_iter(documented.iter().filter(|key| schema.shape(key).is_none()));
        assert!(
            missing.is_empty() && stale.is_empty(),
            "docs/configuration.md lacks {missing:?}, and should not have {stale:?}"
        );
    }
}
