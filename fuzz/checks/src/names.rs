//! Short texts: identities, cells, host rules, quantities, and the CSV of a directory import.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use mbcast_signalling::{Service, Warning};

use crate::private::allow::HostRule;
use crate::private::id::Id;
use crate::private::{import, units};

/// A name comes back as it was read and cannot break out of a header, a quantity is in range, and
/// a row of a table is given a line that the file has.
pub(crate) fn check(data: &[u8]) {
    let text = &*String::from_utf8_lossy(data);
    if let Some(id) = Id::parse(text) {
        assert!(!id.contains(|c: char| c.is_control() || c.is_whitespace() || c == '>'));
        assert!(id.ends_with(id.host()) && id.user_part() != Some(""));
        assert_eq!(Id::parse(&id), Some(id));
    }
    exact::<HostRule>(text);
    exact::<mbcast_mb2::Ecgi>(text);
    exact::<mbcast_mb2::Plmn>(text);
    exact::<mbcast_mb2::Tmgi>(text);
    exact::<mbcast_signalling::Ecgi>(text);
    exact::<mbcast_signalling::Tmgi>(text);
    if let Some(service) = Service::find(text) {
        assert_eq!(Service::find(service.icsi()), Some(service));
    }
    if let Some(warning) = Warning::code_in(text).and_then(Warning::new) {
        assert_eq!(Warning::code_in(&warning.header("h")), Some(warning.code()));
    }

    assert_ne!(units::parse_rate(text), Ok(0));
    if let Ok(size) = units::parse_size(text) {
        assert!(units::parse_size(&units::format_size(size.min(1 << 40))).is_ok());
    }
    if let Ok(duration) = units::parse_duration(text) {
        assert!(std::time::Instant::now().checked_add(duration).is_some());
    }
    if let Ok(percent) = units::parse_percent(text) {
        assert!((0.0..=100.0).contains(&percent));
    }

    let lines = import::row_lines(text).unwrap_or_else(|line| vec![line]);
    let last = 1 + text.matches(['\r', '\n']).count();
    assert!(lines.is_sorted_by(|a, b| a < b) && lines.iter().all(|line| (1..=last).contains(line)));
}

fn exact<T: FromStr + Display + PartialEq + Debug>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    [
        "SIP:Unit7@Fire.Example;transport=tcp",
        "*.example.org",
        "10.1.0.0/16",
        "001-01-0000a1b",
        "310-410",
        "00000100f110",
        Service::Sds.contact_parameters(),
        &Warning::W120.header("h"),
        "1.5 Gbit/s",
        "64KiB",
        "1m 30s",
        "45%",
        "\u{feff}ID;Max Devices\r\n\r\nsip:a@x;\"two\r\nlines\"\r\n",
        "sep=|\nid|name\na|b",
    ]
    .map(Vec::from)
    .into()
}
