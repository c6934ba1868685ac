//! What a session's properties mean for its bearer, with the defaults filled in.

use mbcast_fec::Code;
use mbcast_mb2::{Area, Arp, Qos, ServiceArea};
use mbcast_xmb::{DeliveryMode, IngestMode, Session, SessionType};

use crate::xmb::XmbConfig;
use crate::xmb::config::MAX_BITRATE;

/// Table 5.2.2.1-1: a session starts an hour after its creation and lasts an hour.
const HOUR: u64 = 3600;
/// A guaranteed rate far above the payload's is taken as room to spare, not as a wish for FEC.
const MAX_BUDGET_PERCENT: u16 = 200;
/// Room for the headers of transport-mode packets, whose size is not known beforehand.
const TRANSPORT_MARGIN_PERCENT: u16 = 10;
/// Bytes on air for each byte of a file: IPv4, UDP and ALC headers of 44 bytes on a 1400-byte symbol.
const PACKET_OVERHEAD: f64 = 1444.0 / 1400.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ingest {
    Push,
    Pull,
    Transport(DeliveryMode),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Plan {
    /// Unix seconds.
    pub(super) start: u64,
    pub(super) stop: u64,
    pub(super) ingest: Ingest,
    /// An error if an area has no meaning, as when the operator has since removed it.
    pub(super) area: Result<Area, String>,
    pub(super) qos: Qos,
    pub(super) code: Code,
    pub(super) repair_percent: u16,
}

impl Plan {
    pub(super) fn new(session: &Session, created: u64, config: &XmbConfig, lab: bool) -> Self {
        let start = session.session_start.unwrap_or(created + HOUR);
        let ingest = match (
            session.session_type,
            session
                .files_session
                .as_ref()
                .and_then(|files| files.ingest_mode),
        ) {
            (Some(SessionType::Transport), _) => {
                let transport = session.transport_mode_session.as_ref();
                let mode =
                    transport.and_then(|transport| transport.userplane_delivery_mode_configuration);
                Ingest::Transport(mode.unwrap_or(DeliveryMode::ForwardOnly))
            }
            (_, Some(IngestMode::Push)) => Ingest::Push,
            _ => Ingest::Pull,
        };
        let mc = session.mc_extension.clone().unwrap_or_default();
        let fec = session.file_fec.clone().unwrap_or_default();
        let code = fec
            .code
            .and_then(|code| code.parse().ok())
            .unwrap_or(config.fec);
        let (payload, gbr) = (
            session.max_ingest_bitrate.filter(|&rate| rate > 0.0),
            mc.gbr.filter(|&rate| rate > 0.0),
        );
        let budget = payload
            .zip(gbr)
            .map(|(payload, gbr)| repair_budget(payload, gbr).min(MAX_BUDGET_PERCENT));
        let repair_percent = if code.repairs() {
            fec.repair_percent
                .or(budget)
                .unwrap_or(config.repair_percent)
        } else {
            0
        };
        let overhead = if matches!(ingest, Ingest::Transport(_)) {
            TRANSPORT_MARGIN_PERCENT
        } else {
            repair_percent
        };
        let kbps = gbr
            .or(payload.map(|payload| gbr_for(payload, overhead)))
            .unwrap_or(f64::from(config.default_rate) / 1000.0);
        let usual = Arp::default();
        let arp = Arp::new(
            mc.arp_priority_level.unwrap_or(usual.level()),
            mc.arp_pre_emption_capability.unwrap_or(usual.may_preempt()),
            mc.arp_pre_emption_vulnerability
                .unwrap_or(usual.preemptable()),
        );
        let bits_per_second = (kbps.min(MAX_BITRATE.into()) * 1000.0).round() as u32;
        Self {
            start,
            stop: session.session_stop.unwrap_or(start + HOUR),
            ingest,
            area: area(
                session.geographical_area.as_deref().unwrap_or_default(),
                config,
                lab,
            ),
            qos: Qos::new(mc.qci.unwrap_or(config.default_qci), bits_per_second)
                .with_arp(arp.unwrap_or(usual)),
            code,
            repair_percent,
        }
    }

    pub(super) fn is_due(&self, now: u64) -> bool {
        (self.start..self.stop).contains(&now)
    }
}

/// The `gbr` that carries `max_ingest_bitrate` with `repair_percent` of FEC, both in kbit/s.
fn gbr_for(max_ingest_bitrate: f64, repair_percent: u16) -> f64 {
    max_ingest_bitrate * PACKET_OVERHEAD * (1.0 + f64::from(repair_percent) / 100.0)
}

/// The percentage of repair symbols that `gbr` leaves room for: the inverse of [`gbr_for`].
///
/// Table 5.2.2.1-1 makes the difference between the two rates the budget for FEC.
fn repair_budget(max_ingest_bitrate: f64, gbr: f64) -> u16 {
    ((gbr / (max_ingest_bitrate * PACKET_OVERHEAD) - 1.0) * 100.0).round() as u16
}

/// The meaning of an area is left to the operator: ours is a configured name or a service area id.
fn area(names: &[String], config: &XmbConfig, lab: bool) -> Result<Area, String> {
    let mut ids = std::collections::BTreeSet::new();
    for name in names {
        match (config.areas.get(name), name.parse::<u16>()) {
            (Some(area), _) => ids.extend(area.ids()),
            (None, Ok(id)) => ids.extend([id]),
            (None, Err(_)) if lab => ids.extend(config.default_area.ids()),
            (None, Err(_)) => {
                return Err(format!(
                    "{name:?} is neither a configured area nor a service area id"
                ));
            }
        }
    }
    if ids.is_empty() {
        return Ok(config.default_area.clone().into());
    }
    ServiceArea::new(ids)
        .map(Area::from)
        .map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn plan(session: Value, lab: bool) -> Plan {
        let mut config = XmbConfig::default();
        config
            .areas
            .insert("north".to_owned(), ServiceArea::new([5, 6]).unwrap());
        Plan::new(
            &serde_json::from_value(session).unwrap(),
            1000,
            &config,
            lab,
        )
    }

    #[test]
    fn the_stop_time_follows_the_start_time() {
        let times = |plan: Plan| (plan.start, plan.stop);
        assert_eq!(times(plan(json!({}), false)), (4600, 8200));
        assert_eq!(
            times(plan(json!({"session-start": 90000}), false)),
            (90_000, 93_600)
        );
    }

    #[test]
    fn the_bearer_carries_the_payload_with_its_fec_and_headers() {
        let sized = |session| {
            let plan = plan(session, false);
            (plan.qos.guaranteed_bitrate, plan.repair_percent)
        };
        assert_eq!(sized(json!({})), (20_000_000, 20));
        assert_eq!(sized(json!({"max-ingest-bitrate": 1400})), (1_732_800, 20));
        assert_eq!(
            sized(json!({"max-ingest-bitrate": 1400, "mbcast-file-fec": {"code": "none"}})),
            (1_444_000, 0)
        );
        assert_eq!(
            sized(json!({"max-ingest-bitrate": 1400, "mc-extension": {"gbr": 2166}})),
            (2_166_000, 50)
        );
        assert_eq!(
            sized(json!({"mc-extension": {"gbr": 900}, "mbcast-file-fec": {"repair-percent": 5}})),
            (900_000, 5)
        );
    }

    #[test]
    fn the_budget_is_what_the_gbr_bought() {
        for percent in [0, 1, 20, 150] {
            assert_eq!(repair_budget(640.0, gbr_for(640.0, percent)), percent);
        }
        assert_eq!(repair_budget(1000.0, 1000.0), 0);
    }

    #[test]
    fn areas_are_names_or_ids_and_anything_in_the_lab() {
        assert_eq!(
            plan(json!({"geographical-area": ["north", "9", "5"]}), false)
                .area
                .unwrap()
                .ids(),
            [5, 6, 9]
        );
        assert!(
            plan(json!({"geographical-area": ["south"]}), false)
                .area
                .is_err()
        );
        assert_eq!(
            plan(json!({"geographical-area": ["south"]}), true)
                .area
                .unwrap()
                .ids(),
            [1]
        );
    }
}
