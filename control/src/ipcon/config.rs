//! The settings of IP connectivity.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use crate::FieldError;
use crate::clock::Time;
use crate::id::Id;

const DAY: u64 = 86_400;

/// IP connectivity (TS 23.282 5.11).
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct IpConfig {
    /// Where tunnels end, each on a port of its own. By default the address that serves SIP.
    pub listen: Option<IpAddr>,
    /// The address that clients are given for it. By default the one on the route to each client.
    pub public_address: Option<IpAddr>,
    /// The addresses that are lent to the ends of tunnels. Each communication gets a subnet.
    pub pools: Vec<Ipv4Net>,
    /// Communications at once. An urgent one is let in over the limit.
    pub communications: usize,
    /// Whether a group's packets may go on a bearer, where they are in clear.
    pub broadcast: bool,
    /// The limits of users who have none of their own.
    pub limits: IpLimits,
    /// Users with networks or limits of their own.
    pub users: Vec<IpUser>,
}

impl Default for IpConfig {
    fn default() -> Self {
        Self {
            listen: None,
            public_address: None,
            // From the shared address space of RFC 6598, which the hosts behind a client seldom use.
            pools: vec![Ipv4Net::new_assert(Ipv4Addr::new(100, 127, 0, 0), 16)],
            communications: 1000,
            broadcast: false,
            limits: IpLimits::default(),
            users: Vec::new(),
        }
    }
}

/// What one user may exchange in one communication. Reaching a limit releases that user's tunnel.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct IpLimits {
    /// Bytes of IP packets sent.
    pub uplink_bytes: Option<u64>,
    /// Bytes of IP packets received.
    pub downlink_bytes: Option<u64>,
    /// Time in all.
    #[serde(with = "humantime_serde")]
    pub time: Option<Duration>,
    /// The hours of each day in which it is allowed, in UTC, such as `22:00-06:00`.
    pub hours: Option<String>,
}

/// One user's terms.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct IpUser {
    /// The MCData ID.
    pub id: String,
    /// The hosts behind the user's client. In a group, only these may send through it.
    pub networks: Vec<IpNet>,
    /// In place of the general limits.
    pub limits: Option<IpLimits>,
}

impl IpConfig {
    pub(crate) fn faults(&self) -> Vec<FieldError> {
        let mut faults = Vec::new();
        for (index, pool) in self.pools.iter().enumerate() {
            let overlaps = |other: &Ipv4Net| other.contains(pool) || pool.contains(other);
            if pool.prefix_len() > 30 || self.pools[..index].iter().any(overlaps) {
                faults.push(FieldError::new(
                    "pools",
                    format!("{pool} is smaller than a /30, or overlaps another pool"),
                ));
            }
        }
        faults.extend(self.limits.fault().map(|fault| fault.within("limits")));
        for (index, user) in self.users.iter().enumerate() {
            let unnamed = Id::parse(&user.id)
                .is_none()
                .then(|| FieldError::new("id", "is not a URI"));
            let limits = user
                .limits
                .as_ref()
                .and_then(IpLimits::fault)
                .map(|fault| fault.within("limits"));
            faults.extend(
                unnamed
                    .into_iter()
                    .chain(limits)
                    .map(|fault| fault.within(&format!("users[{index}]"))),
            );
        }
        faults
    }

    /// A user's networks and limits.
    pub(super) fn terms(&self, user: &Id) -> (&[IpNet], &IpLimits) {
        let own = self
            .users
            .iter()
            .find(|entry| Id::parse(&entry.id).as_ref() == Some(user));
        let limits = own
            .and_then(|entry| entry.limits.as_ref())
            .unwrap_or(&self.limits);
        (own.map_or(&[], |entry| &entry.networks), limits)
    }
}

impl IpLimits {
    fn fault(&self) -> Option<FieldError> {
        let hours = self
            .hours
            .as_deref()
            .filter(|hours| read_hours(hours).is_none())?;
        Some(FieldError::new(
            "hours",
            format!("`{hours}` is not a span of the day: write it like 06:00-22:00"),
        ))
    }

    /// How long a tunnel that opens `now` may last: zero outside the hours, and `None` for ever.
    pub(super) fn time_left(&self, now: Time) -> Option<Duration> {
        let until_closing = self
            .hours
            .as_deref()
            .and_then(read_hours)
            .map(|(opens, closes)| {
                let since_opening = |second: u64| (second % DAY + DAY - opens) % DAY;
                Duration::from_secs(
                    since_opening(closes).saturating_sub(since_opening(now.seconds())),
                )
            });
        until_closing.into_iter().chain(self.time).min()
    }
}

/// Two different times of day, in seconds.
fn read_hours(text: &str) -> Option<(u64, u64)> {
    let second = |text: &str| {
        let (hour, minute) = text.trim().split_once(':')?;
        let (hour, minute): (u64, u64) = (hour.parse().ok()?, minute.parse().ok()?);
        (minute < 60 && (hour, minute) <= (24, 0)).then(|| (hour * 60 + minute) * 60 % DAY)
    };
    let (opens, closes) = text.split_once('-')?;
    Some((second(opens)?, second(closes)?)).filter(|(opens, closes)| opens != closes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnel_lasts_until_the_hours_or_its_time_run_out() {
        let left = |hours: &str, time: Option<u64>, hour: u64| {
            let limits = IpLimits {
                hours: Some(hours.into()),
                time: time.map(Duration::from_hours),
                ..IpLimits::default()
            };
            limits
                .time_left(Time::from_seconds(9 * DAY + hour * 3600))
                .unwrap()
                .as_secs()
                / 3600
        };
        assert_eq!(
            [5, 6, 21, 22].map(|hour| left("06:00-22:00", None, hour)),
            [0, 16, 1, 0]
        );
        assert_eq!(
            [21, 23, 5, 6].map(|hour| left("22:00-06:00", None, hour)),
            [0, 7, 1, 0]
        );
        assert_eq!(
            [6, 23].map(|hour| left("06:00-24:00", Some(2), hour)),
            [2, 1]
        );
        for bad in ["6-22", "06:00", "06:60-07:00", "25:00-01:00", "06:00-06:00"] {
            assert_eq!(read_hours(bad), None, "{bad}");
        }
    }
}
