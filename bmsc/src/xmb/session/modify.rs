//! PUT and PATCH of a session (TS 29.116 5.2.2.2.3), and what else requests change in it.

use std::net::IpAddr;

use mbcast_storage::StorageError;
use mbcast_xmb::{MessageClass, Session, Spelling, message};

use super::Live;
use super::check::Checker;
use super::plan::{Ingest, Plan};
use super::pull::manifest_url;
use crate::xmb::edit::Edit;
use crate::xmb::refusal::Refusal;
use crate::xmb::store::Record;
use crate::xmb::unix_now;

impl Live {
    /// Changes the properties, or refuses and changes nothing.
    pub(in crate::xmb) async fn modify(
        &mut self,
        mut edit: Edit,
        caller: IpAddr,
    ) -> Result<Session, Refusal> {
        Spelling::AnnexB.respell(&mut edit.json);
        let mut record = self.record.clone();
        record.properties = edit.apply(&record.properties)?;
        // The TMGI is shown only with the extension, but may be repeated in the edit that adds it.
        let mut shown = self.view();
        shown.mc_extension.get_or_insert_default().tmgi = Some(record.tmgi.to_string());
        self.checker()
            .session(&mut record.properties, shown, edit.replaces)?;
        self.keep_countdowns(&mut record.properties)?;
        if manifest_url(&record.properties) != manifest_url(&self.record.properties) {
            record.manifest = None;
        }
        let plan = Plan::new(
            &record.properties,
            record.created,
            &self.shared.config,
            self.shared.lab,
        );
        let now = unix_now().as_secs();
        // Moving only the stop time into the past is how a session is ended early.
        if plan.stop < plan.start || (plan.stop == plan.start && plan.stop > now) {
            return Err(Refusal::invalid(
                "session-stop",
                format_args!("must be after session-start, which is {}", plan.start),
            ));
        }
        let area = plan
            .area
            .clone()
            .map_err(|why| Refusal::forbidden("area", format_args!("geographical-area: {why}")))?;

        let transport = self.prepare_transport(&mut record, &plan, caller)?;
        let no_room = |why: String| {
            Refusal::forbidden("capacity", format_args!("the bearer cannot be had: {why}"))
        };
        let due = plan.is_due(now)
            && (manifest_url(&record.properties).is_none() || record.manifest.is_some());
        let admitted = match &mut self.air {
            Some(air) if due => air
                .grant
                .change(&area, plan.qos)
                .map(|()| None)
                .map_err(|error| no_room(error.to_string()))?,
            None if due => Some(self.admit(&plan).map_err(|(_, why)| no_room(why))?),
            _ => None,
        };
        if let Err(error) = self
            .shared
            .journal
            .commit(&self.service, vec![record.put()], &[])
            .await
        {
            // If the old room has been taken meanwhile, the bearer is asked for again by itself.
            let (area, qos) = (self.plan.area.as_ref(), self.plan.qos);
            if self
                .air
                .take_if(|air| !area.is_ok_and(|area| air.grant.change(area, qos).is_ok()))
                .is_some()
            {
                self.stop_sender();
                self.wake();
            }
            return Err(error.into());
        }

        let is_transport = matches!(plan.ingest, Ingest::Transport(_));
        if is_transport
            || (plan.code, plan.repair_percent) != (self.plan.code, self.plan.repair_percent)
        {
            self.stop_sender();
        }
        self.air = admitted.or(self.air.take());
        self.transport = transport.or(self.transport.take()).filter(|_| is_transport);
        (self.record, self.plan) = (record, plan);
        self.follow_list();
        self.revise_announcement();
        self.settle_now().await;
        Ok(self.view())
    }

    pub(super) fn checker(&self) -> Checker<'_> {
        Checker {
            shared: &self.shared,
            service: &self.service,
        }
    }

    /// Takes account of a change to the service.
    pub(in crate::xmb) async fn follow_service(&mut self) {
        self.revise_announcement();
        self.settle_now().await;
    }

    /// Stores a UE's reception report. One notification covers all that come until they are read.
    /// Await the result without the lock, so that a crowd of UEs shares its disk flushes.
    pub(in crate::xmb) fn add_report(
        &mut self,
        xml: String,
    ) -> impl Future<Output = Result<(), StorageError>> + use<> {
        let statements =
            self.shared
                .reports
                .add(&self.service.provider, self.record.id, self.plan.start, xml);
        if !std::mem::replace(&mut self.reports_announced, true) {
            self.notify(self.notification(
                MessageClass::Information,
                message::RECEPTION_REPORTS_AVAILABLE,
            ));
            self.wake();
        }
        self.shared.metrics.reports.inc();
        self.shared.journal.commit(&self.service, statements, &[])
    }

    pub(in crate::xmb) fn mark_reports_read(&mut self) {
        self.reports_announced = false;
    }
}
