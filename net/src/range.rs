//! The serving side of range requests (RFC 9110 §14), without the I/O.

use std::io::Write;
use std::ops::Range;

/// A repair asks for one range for each run of lost packets, and sends several requests if need be.
const MAX_RANGES: usize = 1024;

/// Why a range request gets 416.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RangeError {
    /// A range is not `first-last`, `first-` or `-length`.
    #[error("the Range header is malformed")]
    Malformed,
    /// There are more than 1,024 ranges.
    #[error("more than {MAX_RANGES} ranges were asked for")]
    TooMany,
    /// Every range starts past the end.
    #[error("no range lies within the file")]
    Unsatisfiable,
}

/// The ranges that `header` selects of `size` bytes: ascending, apart and not empty, so that an
/// answer never holds a byte twice. `None` for a unit other than bytes, which is to be ignored.
pub fn select_ranges(header: &str, size: u64) -> Result<Option<Vec<Range<u64>>>, RangeError> {
    let Some((_, list)) = header
        .split_once('=')
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))
    else {
        return Ok(None);
    };
    let mut ranges = Vec::new();
    for (index, item) in list
        .split(',')
        .map(str::trim_ascii)
        .filter(|item| !item.is_empty())
        .enumerate()
    {
        if index == MAX_RANGES {
            return Err(RangeError::TooMany);
        }
        let range = parse(item, size).ok_or(RangeError::Malformed)?;
        if !range.is_empty() {
            ranges.push(range);
        }
    }
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    if ranges.is_empty() {
        Err(RangeError::Unsatisfiable)
    } else {
        Ok(Some(ranges))
    }
}

fn parse(item: &str, size: u64) -> Option<Range<u64>> {
    match item.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

/// RFC 9110 §14.1.1 warns of numbers too long for any integer.
fn number(digits: &str) -> Option<u64> {
    let add = |sum: u64, digit: u8| {
        digit.is_ascii_digit().then(|| {
            sum.saturating_mul(10)
                .saturating_add(u64::from(digit - b'0'))
        })
    };
    digits
        .bytes()
        .try_fold(0, add)
        .filter(|_| !digits.is_empty())
}

/// The framing of a `multipart/byteranges` body (RFC 9110 §14.6).
#[derive(Debug)]
pub struct ByteRanges {
    boundary: String,
    /// What stands before and after the two numbers in each part's head.
    before: String,
    after: String,
    /// The closing delimiter, until it is written.
    closing: String,
    waiting: std::vec::IntoIter<Range<u64>>,
    length: u64,
}

impl ByteRanges {
    /// Frames `ranges`, from [`select_ranges`], of `size` bytes whose type is the header value `content_type`.
    pub fn new(mut ranges: Vec<Range<u64>>, size: u64, content_type: &str) -> Self {
        // `Content-Range` has no way to name an empty range.
        ranges.retain(|range| !range.is_empty());
        // Chosen after the file was written, so its author cannot have put it there.
        let boundary = format!("{:016x}", rand::random::<u64>());
        let before =
            format!("\r\n--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: bytes ");
        let (after, closing) = (
            format!("/{size}\r\n\r\n"),
            format!("\r\n--{boundary}--\r\n"),
        );
        let digits = |number: u64| u64::from(number.checked_ilog10().unwrap_or(0) + 1);
        let fixed = (before.len() + "-".len() + after.len()) * ranges.len() + closing.len();
        let varying: u64 = ranges
            .iter()
            .map(|range| digits(range.start) + digits(range.end - 1) + (range.end - range.start))
            .sum();
        Self {
            boundary,
            before,
            after,
            closing,
            waiting: ranges.into_iter(),
            length: fixed as u64 + varying,
        }
    }

    /// The answer's `Content-Type`.
    pub fn content_type(&self) -> String {
        format!("multipart/byteranges; boundary={}", self.boundary)
    }

    /// The answer's `Content-Length`.
    pub fn content_length(&self) -> u64 {
        self.length
    }

    /// Appends the next part's head to `out`, and gives the range whose bytes must follow it.
    /// After the last part it appends the closing delimiter, once, and gives `None`.
    pub fn next_part(&mut self, out: &mut Vec<u8>) -> Option<Range<u64>> {
        let Some(range) = self.waiting.next() else {
            out.extend_from_slice(std::mem::take(&mut self.closing).as_bytes());
            return None;
        };
        // Writing to a vector cannot fail.
        let _ = write!(
            out,
            "{}{}-{}{}",
            self.before,
            range.start,
            range.end - 1,
            self.after
        );
        Some(range)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(header: &str) -> Result<Vec<(u64, u64)>, RangeError> {
        Ok(select_ranges(header, 10_000)?
            .unwrap()
            .iter()
            .map(|range| (range.start, range.end))
            .collect())
    }

    /// The examples of RFC 9110 §14.1.2, and the edges.
    #[test]
    fn ranges_are_clamped_ordered_and_merged() {
        for (header, expected) in [
            ("bytes=0-499", &[(0, 500)][..]),
            ("bytes=-500", &[(9500, 10_000)]),
            ("bytes=9500-", &[(9500, 10_000)]),
            ("bytes=0-0,-1", &[(0, 1), (9999, 10_000)]),
            (
                "bytes= 0-999, 4500-5499, -1000",
                &[(0, 1000), (4500, 5500), (9000, 10_000)],
            ),
            ("bytes=500-600,601-999", &[(500, 1000)]),
            ("Bytes=601-999,,500-700,650-660", &[(500, 1000)]),
            (
                "bytes=10000-,9999-99999999999999999999999",
                &[(9999, 10_000)],
            ),
            ("bytes=-99999", &[(0, 10_000)]),
        ] {
            assert_eq!(selected(header).unwrap(), expected, "{header}");
        }
    }

    #[test]
    fn an_empty_range_gets_no_part() {
        let (mut parts, mut framing) = (ByteRanges::new(vec![0..0, 2..5], 9, "a/b"), Vec::new());
        assert_eq!(parts.next_part(&mut framing), Some(2..5));
        assert_eq!(parts.next_part(&mut framing), None);
        assert_eq!(parts.content_length(), framing.len() as u64 + 3);
    }

    #[test]
    fn unusable_ranges_are_told_apart() {
        for header in ["bytes=5-4", "bytes=a-", "bytes=-", "bytes=+1-2", "bytes=1"] {
            assert_eq!(selected(header), Err(RangeError::Malformed), "{header}");
        }
        assert_eq!(selected("bytes=10000-,-0"), Err(RangeError::Unsatisfiable));
        assert_eq!(select_ranges("items=0-1", 10), Ok(None));
        let many = |count| format!("bytes={}", "0-0,".repeat(count));
        assert!(selected(&many(MAX_RANGES)).is_ok());
        assert_eq!(selected(&many(MAX_RANGES + 1)), Err(RangeError::TooMany));
    }
}
