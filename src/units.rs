//! Quantities as people type and read them. The parsers suit clap's `value_parser`.

use std::time::Duration;

/// Bit/s, from `20Mbit`, `1.5 Gbit/s`, `64kbps` or a bare number.
pub(crate) fn parse_rate(text: &str) -> Result<u64, String> {
    let hint = || format!("`{text}` is not a rate: write it like 20Mbit or 64kbit");
    let (number, unit) = split(text).ok_or_else(hint)?;
    let prefix = ["bit/s", "bits", "bit", "bps"]
        .iter()
        .find_map(|end| unit.strip_suffix(end));
    let rate = number * decimal(prefix.unwrap_or(&unit)).ok_or_else(hint)?;
    // "MBps" means bytes to most who write it.
    if text.contains("Bps") || rate < 1.0 {
        return Err(hint());
    }
    Ok(rate.round() as u64)
}

/// Bytes, from `3MB`, `64KiB`, `2G` or a bare number.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let hint = || format!("`{text}` is not a size: write it like 1400, 3MB or 64KiB");
    let (number, unit) = split(text).ok_or_else(hint)?;
    let scale = match unit.strip_suffix('b').unwrap_or(&unit) {
        "ki" => 1024.0,
        "mi" => 1024_f64.powi(2),
        "gi" => 1024_f64.powi(3),
        prefix => decimal(prefix).ok_or_else(hint)?,
    };
    Ok((number * scale).round() as u64)
}

/// A duration, from `30s`, `500ms`, `1h 30m` or a bare number of seconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    /// Far enough to mean never, near enough to add to any clock.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let duration = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    (duration.map(|duration| duration.min(CENTURY)))
        .ok_or_else(|| format!("`{text}` is not a duration: write it like 30s, 500ms or 2h"))
}

/// A percentage from 0 to 100, with or without its sign.
pub(crate) fn parse_percent(text: &str) -> Result<f64, String> {
    match split(text) {
        Some((number, unit)) if number <= 100.0 && matches!(&unit[..], "" | "%") => Ok(number),
        _ => Err(format!("`{text}` is not a percentage from 0 to 100")),
    }
}

/// A byte count in decimal units, such as `3.00 MB`.
pub(crate) fn format_size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

fn decimal(prefix: &str) -> Option<f64> {
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|&known| known == prefix)?;
    Some(1000_f64.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_as_people_write_them() {
        assert_eq!(parse_rate("20Mbit"), Ok(20_000_000));
        assert_eq!(parse_rate("1.5 Gbit/s"), Ok(1_500_000_000));
        assert_eq!(parse_rate("64kbps"), Ok(64_000));
        assert_eq!(parse_size("3MB"), Ok(3_000_000));
        assert_eq!(parse_size("64 KiB"), Ok(65_536));
        assert_eq!(parse_duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("1m 30s"), Ok(Duration::from_secs(90)));
        assert_eq!(parse_percent("45%"), Ok(45.0));
    }

    #[test]
    fn doubtful_quantities_are_refused() {
        for rate in ["0", "-1Mbit", "20MB", "20MBps", "1,5Mbit", "fast"] {
            assert!(parse_rate(rate).is_err(), "{rate}");
        }
        assert!(parse_size("3 apples").is_err());
        assert!(parse_duration("-1").is_err());
        assert!(parse_percent("100.5").is_err());
    }
}
