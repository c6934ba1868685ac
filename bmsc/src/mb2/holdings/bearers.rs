//! Starting, updating and stopping bearers (TS 29.468 5.3).

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use mbcast_mb2::control_plane::{
    BearerAction, BearerRequest, BearerResponse, BearerResult, Lifetime,
};
use mbcast_mb2::{Area, FlowId, Qos, Tmgi};

use super::allocation::Bearer;
use super::tmgis::NotHeld;
use super::{Holdings, Now};
use crate::mb2::access::Caller;
use crate::mb2::store::BearerRecord;
use crate::radio::RadioError;

/// A start time this little in the past is put down to clocks and delay, and means "now".
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

type Outcome<T = BearerResponse> = Result<T, BearerResult>;

impl From<NotHeld> for BearerResult {
    fn from(reason: NotHeld) -> Self {
        match reason {
            NotHeld::Unknown => Self::UNKNOWN_TMGI,
            NotHeld::Anothers => Self::NOT_AUTHORISED,
        }
    }
}

fn result_of(error: RadioError) -> BearerResult {
    match error {
        RadioError::NoFreeTmgi | RadioError::TmgiInUse(_) | RadioError::Capacity { .. } => {
            BearerResult::RESOURCES_EXCEEDED
        }
        RadioError::UnknownArea(_) | RadioError::UnknownCell(_) => BearerResult::UNKNOWN_AREA,
        RadioError::Qci(_) => BearerResult::QOS_NOT_AUTHORISED,
        RadioError::Preempted => BearerResult::UNKNOWN_FLOW,
    }
}

fn refuse_if(condition: bool, result: BearerResult) -> Outcome<()> {
    if condition { Err(result) } else { Ok(()) }
}

fn success(request: &BearerRequest, waiting: bool) -> BearerResponse {
    let mut result = BearerResult::SUCCESS;
    result.set(BearerResult::ACTIVATION_ONGOING, waiting);
    BearerResponse::to(request, result)
}

/// The start time, if it is still to come.
fn future_start(request: &BearerRequest, now: Now) -> Outcome<Option<SystemTime>> {
    let allowed = now.wall - CLOCK_TOLERANCE..=now.wall + Lifetime::MAX;
    refuse_if(
        request
            .start_time
            .is_some_and(|time| !allowed.contains(&time)),
        BearerResult::BAD_START_TIME,
    )?;
    Ok(request.start_time.filter(|time| *time > now.wall))
}

impl Holdings {
    pub(super) fn handle_bearer_request(
        &mut self,
        caller: &Caller,
        request: &BearerRequest,
        now: Now,
    ) -> BearerResponse {
        let outcome = match request.action {
            BearerAction::Start => self.start(caller, request, now),
            BearerAction::Update => self.update(caller, request),
            BearerAction::Stop => self.stop(caller, request),
            _ => Err(BearerResult::INVALID_COMBINATION),
        };
        outcome.unwrap_or_else(|result| {
            tracing::debug!(server = caller.host, action = ?request.action, %result, "bearer request refused");
            self.metrics.refused(result);
            BearerResponse::to(request, result)
        })
    }

    fn start(&mut self, caller: &Caller, request: &BearerRequest, now: Now) -> Outcome {
        let (Some(area), Some(qos)) = (&request.area, request.qos.and_then(|qos| qos.complete()))
        else {
            return Err(BearerResult::INVALID_COMBINATION);
        };
        refuse_if(
            qos.max_bitrate < qos.guaranteed_bitrate,
            BearerResult::INVALID_COMBINATION,
        )?;
        self.authorise(caller, area, qos)?;
        let start_time = future_start(request, now)?;
        let (tmgi, flow, lease) = match request.tmgi {
            Some(tmgi) => {
                let allocation = self.held(caller, tmgi)?;
                refuse_if(
                    allocation.overlaps(area, None),
                    BearerResult::OVERLAPPING_AREA,
                )?;
                (
                    tmgi,
                    allocation
                        .free_flow()
                        .ok_or(BearerResult::RESOURCES_EXCEEDED)?,
                    None,
                )
            }
            None => {
                let lease = self
                    .lease(caller)
                    .map_err(|_| BearerResult::RESOURCES_EXCEEDED)?;
                (lease.tmgi(), FlowId(1), Some(lease))
            }
        };
        let has_room = self.has_room(caller, |server| server.bearers, self.bearer_count);
        refuse_if(!has_room || self.sulks(), BearerResult::RESOURCES_EXCEEDED)?;

        let record = BearerRecord {
            flow,
            area: area.clone(),
            qos,
            address: SocketAddr::new(caller.user_plane, 0),
            sources: caller.sources.clone(),
            start_time,
            moved: false,
        };
        let bearer = self.open_bearer(tmgi, record, now)?;
        let mut response = success(request, start_time.is_some());
        (response.tmgi, response.flow) = (Some(tmgi), Some(flow));
        response.address = Some(bearer.record.address);
        // MB2-U security is not built, and the BM-SC has the last word on it.
        response.secure = request.secure.then_some(false);
        response.frequencies = self.radio.frequencies().to_vec();
        if let Some(lease) = lease {
            self.hold(
                lease,
                &caller.host,
                now.steady + self.config.tmgi_lifetime,
                now,
            );
        }
        self.add_bearer(tmgi, bearer);
        response.lifetime = Some(Lifetime::new(self.held(caller, tmgi)?.expires - now.steady));
        Ok(response)
    }

    fn update(&mut self, caller: &Caller, request: &BearerRequest) -> Outcome {
        let (tmgi, flow, bearer) = self.named(caller, request)?;
        refuse_if(
            request.area.is_none() && request.qos.is_none(),
            BearerResult::INVALID_COMBINATION,
        )?;
        let old = bearer.record.qos;
        let area = request.area.as_ref().unwrap_or(&bearer.record.area).clone();
        let qos = request.qos.map_or(old, |asked| asked.applied_to(old));
        // TS 29.468 6.4.6: of the QoS, only the ARP may change.
        refuse_if(
            qos != old.with_arp(qos.arp),
            BearerResult::QOS_NOT_AUTHORISED,
        )?;
        self.authorise(caller, &area, qos)?;
        refuse_if(
            self.held(caller, tmgi)?.overlaps(&area, Some(flow)),
            BearerResult::OVERLAPPING_AREA,
        )?;

        let (_, _, bearer) = self.named(caller, request)?;
        bearer.grant.change(&area, qos).map_err(result_of)?;
        (bearer.record.area, bearer.record.qos) = (area, qos);
        let mut response = success(request, bearer.activates.is_some());
        // Either end may have moved to another node of its cluster.
        response.address = Some(bearer.record.address);
        bearer.forwarder.set_sources(&caller.sources);
        bearer.record.sources.clone_from(&caller.sources);
        if std::mem::take(&mut bearer.record.moved)
            && let Some(server) = self.servers.get_mut(&caller.host)
        {
            server.stranded.remove(&(tmgi, flow));
            server.grace = None;
        }
        self.touch(tmgi);
        Ok(response)
    }

    fn stop(&mut self, caller: &Caller, request: &BearerRequest) -> Outcome {
        let (tmgi, flow, _) = self.named(caller, request)?;
        self.end_bearer(tmgi, flow, "stopped");
        Ok(success(request, false))
    }

    /// The bearer that an update or a stop is about.
    fn named(
        &mut self,
        caller: &Caller,
        request: &BearerRequest,
    ) -> Outcome<(Tmgi, FlowId, &mut Bearer)> {
        let (tmgi, flow) = request
            .tmgi
            .zip(request.flow)
            .ok_or(BearerResult::INVALID_COMBINATION)?;
        let bearers = &mut self.held(caller, tmgi)?.bearers;
        refuse_if(bearers.is_empty(), BearerResult::TMGI_NOT_IN_USE)?;
        Ok((
            tmgi,
            flow,
            bearers.get_mut(&flow).ok_or(BearerResult::UNKNOWN_FLOW)?,
        ))
    }

    fn authorise(&self, caller: &Caller, area: &Area, qos: Qos) -> Outcome<()> {
        let rights = &caller.rights;
        let class_allowed = rights.qcis.is_empty() || rights.qcis.contains(&qos.qci);
        refuse_if(
            !class_allowed || qos.arp.level() < rights.highest_priority,
            BearerResult::QOS_NOT_AUTHORISED,
        )?;
        let area_allowed = rights.areas.is_empty()
            || self
                .radio
                .lies_within(area, &rights.areas)
                .map_err(result_of)?;
        refuse_if(!area_allowed, BearerResult::AREA_NOT_AUTHORISED)
    }

    /// Takes a port, then capacity: a bearer that cannot listen must displace nobody.
    pub(super) fn open_bearer(
        &mut self,
        tmgi: Tmgi,
        mut record: BearerRecord,
        now: Now,
    ) -> Outcome<Bearer> {
        let forwarder = self.user_plane.open(&record).map_err(|error| {
            tracing::warn!(%tmgi, %error, "cannot receive MB2-U");
            BearerResult::SYSTEM_ERROR
        })?;
        record.address = forwarder.address();
        let (preemptions, flow) = (self.preemptions.clone(), record.flow);
        // Nobody listens once the BM-SC has stopped.
        let on_preempted = move || {
            let _ = preemptions.send((tmgi, flow));
        };
        let grant = self
            .radio
            .admit(&record.area, record.qos, on_preempted)
            .map_err(result_of)?;
        Ok(Bearer {
            activates: record.start_time.map(|time| now.steady_at(time)),
            doomed: now.fault_after(self.faults.mb2_terminate),
            record,
            grant,
            forwarder,
        })
    }

    pub(super) fn add_bearer(&mut self, tmgi: Tmgi, bearer: Bearer) {
        let Some(allocation) = self.tmgis.get_mut(&tmgi) else {
            return;
        };
        let (flow, address, moved) = (
            bearer.record.flow,
            bearer.record.address,
            bearer.record.moved,
        );
        tracing::info!(%tmgi, %flow, %address, server = allocation.holder, "MB2 bearer started");
        allocation.last_flow = flow;
        allocation.bearers.insert(flow, bearer);
        if let Some(server) = self.servers.get_mut(&allocation.holder) {
            server.bearers += 1;
            server.stranded.extend(moved.then_some((tmgi, flow)));
        }
        self.bearer_count += 1;
        self.metrics.bearers.inc();
        self.touch(tmgi);
    }

    /// Tells whether there was such a bearer.
    pub(super) fn end_bearer(&mut self, tmgi: Tmgi, flow: FlowId, reason: &'static str) -> bool {
        let Some(allocation) = self.tmgis.get_mut(&tmgi) else {
            return false;
        };
        if allocation.bearers.remove(&flow).is_none() {
            return false;
        }
        tracing::info!(%tmgi, %flow, reason, "MB2 bearer ended");
        if let Some(server) = self.servers.get_mut(&allocation.holder) {
            server.bearers -= 1;
            server.stranded.remove(&(tmgi, flow));
        }
        self.bearer_count -= 1;
        self.metrics.bearer_ended(reason);
        self.touch(tmgi);
        true
    }
}
