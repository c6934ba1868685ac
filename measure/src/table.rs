//! Tables of figures.

use std::fmt;

use serde_json::{Map, Value, json};

/// Rows of figures, each column with a key for JSON and a heading for people.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) title: String,
    columns: Vec<(String, String)>,
    rows: Vec<Vec<Value>>,
}

impl Table {
    /// An empty table whose columns are given as `(key, heading)`.
    pub fn new(title: impl Into<String>, columns: &[(&str, &str)]) -> Self {
        let own = |(key, heading): &(&str, &str)| (key.to_string(), heading.to_string());
        Self {
            title: title.into(),
            columns: columns.iter().map(own).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. A cell that is null, or left out at the end, is shown as a dash.
    pub fn row(&mut self, cells: impl IntoIterator<Item = Value>) {
        let cells = cells.into_iter().chain(std::iter::repeat(Value::Null));
        self.rows.push(cells.take(self.columns.len()).collect());
    }

    pub(crate) fn to_json(&self) -> Value {
        let keys = || self.columns.iter().map(|(key, _)| key.clone());
        let object = |row: &Vec<Value>| keys().zip(row.iter().cloned()).collect::<Map<_, _>>();
        json!({ "title": self.title, "rows": self.rows.iter().map(object).collect::<Vec<_>>() })
    }

    /// The headings, and then each row, as text.
    pub(crate) fn lines(&self) -> Vec<Vec<String>> {
        let headings = self.columns.iter().map(|(_, heading)| heading.clone());
        let rows = self.rows.iter().map(|row| row.iter().map(cell).collect());
        std::iter::once(headings.collect()).chain(rows).collect()
    }
}

fn cell(value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::Null, _) => "-".into(),
        (Value::String(text), _) => text.clone(),
        (_, Some(number)) if value.is_f64() => figure(number),
        _ => value.to_string(),
    }
}

/// A number to three digits, or to the unit if it has more than that.
pub(crate) fn figure(number: f64) -> String {
    let decimals = match number.abs() {
        0.0 | 100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{number:.decimals$}")
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        if self.rows.is_empty() {
            return writeln!(f, "  none");
        }
        let lines = self.lines();
        for line in &lines {
            let mut text = String::new();
            for (column, cell) in line.iter().enumerate() {
                let widths = lines.iter().map(|line| line[column].chars().count());
                let width = widths.max().unwrap_or(0);
                text += &match self.rows.iter().all(|row| row[column].is_string()) {
                    true => format!("  {cell:<width$}"),
                    false => format!("  {cell:>width$}"),
                };
            }
            writeln!(f, "{}", text.trim_end())?;
        }
        Ok(())
    }
}
