//! Ways to misbehave on xMB, MB2 and the downlink, for testing their clients and the probes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The `[bmsc.faults]` table. By default nothing is wrong.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Faults {
    /// The percentage of downlink packets to lose.
    pub downlink_loss: f64,
    /// How long each request waits before it is handled.
    #[serde(with = "humantime_serde")]
    pub xmb_delay: Duration,
    /// The percentage of requests to refuse with 403.
    pub xmb_refuse: f64,
    /// How often all services and sessions are lost, as in a restart without storage; 0 for never.
    #[serde(with = "humantime_serde")]
    pub xmb_restart: Duration,
    /// How long each file is kept off the air.
    #[serde(with = "humantime_serde")]
    pub xmb_air_delay: Duration,
    /// Changes bytes of each file before its digest is taken.
    pub xmb_corrupt_files: bool,
    /// Raises no notifications.
    pub xmb_silent: bool,
    /// Answers 200 in place of each error, though the request is still not carried out.
    pub xmb_hide_errors: bool,
    /// Leaves required properties out of services and sessions.
    pub xmb_omit_properties: bool,
    /// Lists no services or sessions.
    pub xmb_empty_lists: bool,
    /// Treats PATCH as PUT, and PUT as PATCH.
    pub xmb_swap_methods: bool,
    /// Confirms a DELETE and deletes nothing.
    pub xmb_ignore_delete: bool,
    /// Claims every feature, whether asked for or not.
    pub xmb_accept_features: bool,
    /// Ignores `session-stop` and `file-earliest-fetch-time`.
    pub xmb_ignore_times: bool,
    /// Sends each file once, whatever its repetition.
    pub xmb_ignore_repetition: bool,
    /// Serves SA files that are cut short.
    pub xmb_bad_sa_file: bool,
    /// How long each MB2-C answer is held back, after the request was carried out.
    #[serde(with = "humantime_serde")]
    pub mb2_delay: Duration,
    /// The percentage of TMGI allocations and bearer starts to refuse for want of resources.
    pub mb2_refuse: f64,
    /// How often all TMGIs are lost, the restart counter rises and peers are disconnected.
    #[serde(with = "humantime_serde")]
    pub mb2_restart: Duration,
    /// How soon each TMGI expires, whatever lifetime was promised and however it is refreshed.
    #[serde(with = "humantime_serde")]
    pub mb2_expire: Duration,
    /// How soon each MB2 bearer is ended, as if it had been pre-empted.
    #[serde(with = "humantime_serde")]
    pub mb2_terminate: Duration,
}

impl Faults {
    /// Sets the fault with this key. Without a value, a switch goes on and a percentage is 100.
    pub(crate) fn set(&mut self, name: &str, value: Option<&str>) -> Result<(), String> {
        use serde_json::Value;
        let mut table = serde_json::to_value(&*self).map_err(|error| error.to_string())?;
        let Some(setting) = table.get_mut(name) else {
            let names: Vec<_> = table
                .as_object()
                .into_iter()
                .flat_map(|table| table.keys().cloned())
                .collect();
            return Err(format!(
                "no fault is named `{name}`; there are: {}",
                names.join(", ")
            ));
        };
        *setting = match (&*setting, value) {
            (Value::Bool(_), None) => true.into(),
            (Value::Bool(_), Some(_)) => return Err(format!("{name} takes no value")),
            (Value::Number(_), value) => {
                let percent = value.unwrap_or("100").trim_end_matches('%').parse::<f64>();
                percent
                    .map_err(|_| format!("{name} takes a percentage"))?
                    .into()
            }
            (_, Some(duration)) => duration.into(),
            (_, None) => return Err(format!("{name} needs a duration, as in {name}=2s")),
        };
        let faults: Self =
            serde_json::from_value(table).map_err(|error| format!("{name}: {error}"))?;
        if let Some(fault) = faults.out_of_range().pop() {
            return Err(fault);
        }
        *self = faults;
        Ok(())
    }

    pub(crate) fn out_of_range(&self) -> Vec<String> {
        const LONGEST: Duration = Duration::from_secs(86_400);
        let mut found = Vec::new();
        for (name, percent) in [
            ("downlink-loss", self.downlink_loss),
            ("xmb-refuse", self.xmb_refuse),
            ("mb2-refuse", self.mb2_refuse),
        ] {
            if !(0.0..=100.0).contains(&percent) {
                found.push(format!("{name}: {percent} is not between 0 and 100"));
            }
        }
        let times = [
            ("xmb-delay", self.xmb_delay),
            ("xmb-restart", self.xmb_restart),
            ("xmb-air-delay", self.xmb_air_delay),
            ("mb2-delay", self.mb2_delay),
            ("mb2-restart", self.mb2_restart),
            ("mb2-expire", self.mb2_expire),
            ("mb2-terminate", self.mb2_terminate),
        ];
        let long = times.iter().filter(|(_, time)| *time > LONGEST);
        found.extend(long.map(|(name, _)| format!("{name}: more than a day")));
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_fault_takes_its_kind_of_value() {
        let mut faults = Faults::default();
        for (name, value) in [
            ("xmb-silent", None),
            ("xmb-refuse", None),
            ("downlink-loss", Some("2.5")),
            ("xmb-delay", Some("250ms")),
        ] {
            faults.set(name, value).unwrap();
        }
        let wanted = Faults {
            xmb_silent: true,
            xmb_refuse: 100.0,
            downlink_loss: 2.5,
            xmb_delay: Duration::from_millis(250),
            ..Faults::default()
        };
        assert_eq!(faults, wanted);
        for (name, value) in [
            ("xmb-silent", Some("1")),
            ("xmb-refuse", Some("101")),
            ("xmb-delay", None),
            ("xmb-sulk", None),
        ] {
            assert!(faults.set(name, value).unwrap_err().contains(name));
        }
        assert_eq!(faults, wanted);
    }
}
