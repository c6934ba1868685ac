//! CSV as spreadsheets and people save it.

use super::super::problem::BadRow;

/// A header and the rows under it. Blank rows are left out.
pub(super) struct Table {
    pub(super) header_line: usize,
    /// In lower case, with hyphens between words.
    pub(super) columns: Vec<String>,
    pub(super) rows: Vec<Row>,
}

pub(super) struct Row {
    pub(super) line: usize,
    pub(super) cells: Vec<String>,
}

impl Table {
    pub(super) fn read(text: &str) -> Result<Self, BadRow> {
        let text = text
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        // Excel may name its separator on a line of its own.
        let named = text
            .get(..4)
            .filter(|start| start.eq_ignore_ascii_case("sep="))
            .and_then(|_| text.as_bytes().get(4).copied());
        let skipped = named.map_or(0, |_| text.find('\n').unwrap_or(text.len()));
        let text = &text[skipped..];
        let header = text
            .lines()
            .find(|line| line.contains(char::is_alphanumeric))
            .unwrap_or_default();
        let commonest = [b'\t', b';', b',']
            .into_iter()
            .max_by_key(|&mark| header.bytes().filter(|&byte| byte == mark).count());
        let mut reader = csv::ReaderBuilder::new();
        reader
            .has_headers(false)
            .flexible(true)
            .delimiter(named.or(commonest).unwrap_or(b','));

        let mut rows = Vec::new();
        let (mut line, mut counted) = (1, 0);
        for record in reader.from_reader(text.as_bytes()).into_records() {
            let record = record.map_err(|error| BadRow {
                line,
                error: error.to_string(),
            })?;
            // A record's position is that of the empty lines before it.
            let start = record
                .position()
                .map_or(counted, |position| position.byte() as usize);
            let start = start
                + text.as_bytes()[start..]
                    .iter()
                    .take_while(|&&byte| byte == b'\n')
                    .count();
            line += text.as_bytes()[counted..start]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count();
            counted = start;
            let cells: Vec<_> = record.iter().map(|cell| cell.trim().to_owned()).collect();
            if cells.iter().any(|cell| !cell.is_empty()) {
                rows.push(Row { line, cells });
            }
        }
        if rows.is_empty() {
            return Err(BadRow {
                line: 1,
                error: "the file is empty: it needs a header row with an `id` column".into(),
            });
        }
        let header = rows.remove(0);
        let columns = header
            .cells
            .iter()
            .map(|name| name.to_lowercase().replace([' ', '_'], "-"))
            .collect();
        Ok(Self {
            header_line: header.line,
            columns,
            rows,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_keep_the_line_that_an_editor_shows() {
        let text = "\u{feff}\r\nID;Max Devices\r\n\r\n;\r\nsip:a@x;\"two\r\nlines\"\r\n\r\n sip:b@x ;1,5\r\n";
        let table = Table::read(text).unwrap();
        assert_eq!(
            (table.header_line, &table.columns[..]),
            (2, &["id".to_owned(), "max-devices".to_owned()][..])
        );
        let rows: Vec<_> = table
            .rows
            .iter()
            .map(|row| (row.line, row.cells.join("|")))
            .collect();
        assert_eq!(
            rows,
            [(5, "sip:a@x|two\nlines".into()), (8, "sip:b@x|1,5".into())]
        );
    }

    #[test]
    fn the_separator_is_found_or_named() {
        for (text, line) in [
            ("id,name\na,b", 2),
            ("id\tname\ra\tb", 2),
            ("sep=|\nid|name\na|b", 3),
        ] {
            let row = Table::read(text).unwrap().rows.remove(0);
            assert_eq!(
                (row.line, row.cells),
                (line, vec!["a".into(), "b".into()]),
                "{text:?}"
            );
        }
    }
}
