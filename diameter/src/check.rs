//! Checking the settings of a node, so that every fault is reported at once.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use humantime_serde::re::humantime::format_duration;

use crate::{Identity, Target, Timers};

/// Settings that cannot work. It displays as a line `key: why` for each.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct ConfigError(Vec<String>);

/// Gathers the faults in an application's settings.
///
/// ```
/// # use mbcast_diameter::ConfigCheck;
/// let mut check = ConfigCheck::default();
/// check.name("origin-host", "two words").name("origin-realm", "example");
/// let error = check.finish().unwrap_err();
/// assert_eq!(error.to_string(), r#"origin-host: "two words" is not a Diameter host or realm"#);
/// ```
#[derive(Debug, Default)]
pub struct ConfigCheck(Vec<String>);

impl ConfigCheck {
    /// Notes a fault of the application's own.
    pub fn fault(&mut self, key: &str, why: impl fmt::Display) -> &mut Self {
        self.0.push(format!("{key}: {why}"));
        self
    }

    /// Checks a host or a realm, if there is one.
    pub fn name<'a>(&mut self, key: &str, name: impl Into<Option<&'a str>>) -> &mut Self {
        match name.into().filter(|name| !Identity::is_name(name)) {
            Some(name) => self.fault(
                key,
                format_args!("{name:?} is not a Diameter host or realm"),
            ),
            None => self,
        }
    }

    /// Checks an address for [`Target::parse`].
    pub fn target(&mut self, key: &str, address: &str) -> &mut Self {
        match Target::parse(address, false) {
            Ok(_) => self,
            Err(error) => self.fault(key, error),
        }
    }

    /// Checks that a time is within `range`.
    pub fn duration(
        &mut self,
        key: &str,
        value: Duration,
        range: RangeInclusive<Duration>,
    ) -> &mut Self {
        if range.contains(&value) {
            return self;
        }
        let [least, most] = [*range.start(), *range.end()].map(format_duration);
        self.fault(key, format_args!("must be from {least} to {most}"))
    }

    /// Checks the table `timers`. A node would use the nearest values in range.
    pub fn timers(&mut self, timers: &Timers) -> &mut Self {
        self.duration("timers.watchdog", timers.watchdog, Timers::RANGE)
            .duration(
                "timers.request-timeout",
                timers.request_timeout,
                Timers::RANGE,
            )
            .duration("timers.max-redial", timers.max_redial, Timers::RANGE)
    }

    /// Fails if there was any fault.
    pub fn finish(&mut self) -> Result<(), ConfigError> {
        match std::mem::take(&mut self.0) {
            faults if faults.is_empty() => Ok(()),
            faults => Err(ConfigError(faults)),
        }
    }
}
