//! One service (TS 29.116 5.2.1).

use std::sync::Arc;

use mbcast_xmb::{AnnouncementMode, Features, Notification, Service, ServiceId};
use parking_lot::Mutex;

use super::Shared;
use super::edit::{Edit, blank_is_absent, reachable, read_only};
use super::refusal::Refusal;
use super::store::{Record, ServiceRecord};
use super::webhook::{self, Webhook};

pub(super) struct ServiceEntry {
    pub(super) id: ServiceId,
    pub(super) provider: String,
    /// Those that were agreed, and that the operator still offers.
    pub(super) features: Features,
    record: Mutex<ServiceRecord>,
    webhook: Mutex<Option<Webhook>>,
    /// Held across each change to the service or its set of sessions; true once it is deleted.
    deleted: tokio::sync::Mutex<bool>,
}

impl ServiceEntry {
    pub(super) fn new(record: ServiceRecord, shared: &Shared) -> Arc<Self> {
        Arc::new(Self {
            id: record.id,
            provider: record.provider.clone(),
            features: (Features::parse(&record.features).0)
                .intersection(shared.offered_to(&record.provider)),
            webhook: Mutex::new(Webhook::start(
                &record.properties,
                &shared.outbound,
                &shared.metrics,
            )),
            record: Mutex::new(record),
            deleted: tokio::sync::Mutex::new(false),
        })
    }

    pub(super) fn record(&self) -> ServiceRecord {
        self.record.lock().clone()
    }

    /// Waits for the turn to change the service. Setting the guard's value marks it deleted.
    pub(super) async fn turn(&self) -> Result<tokio::sync::MutexGuard<'_, bool>, Refusal> {
        let deleted = self.deleted.lock().await;
        if *deleted {
            Err(Refusal::not_found("service"))
        } else {
            Ok(deleted)
        }
    }

    /// The resource, with the defaults of table 5.2.1.1-1.
    pub(super) fn view(&self, shared: &Shared) -> Service {
        let ServiceRecord {
            uri,
            properties: mut service,
            ..
        } = self.record();
        service.id = Some(self.id.0);
        service.service_id = Some(uri);
        service.receive_only_mode = Some(false);
        service
            .service_class
            .get_or_insert_with(|| shared.config.service_class.clone());
        service.service_languages.get_or_insert_default();
        service.service_names.get_or_insert_default();
        service
            .service_announcement_mode
            .get_or_insert(AnnouncementMode::Sach);
        service.push_notification_url.get_or_insert_default();
        service
            .push_notification_configuration
            .get_or_insert_with(|| "All".to_owned());
        if let Some(reporting) = &mut service.consumption_reporting_configuration {
            reporting.reporting_interval.get_or_insert(3600.0);
            reporting.sample_percentage.get_or_insert(10.0);
        }
        service
    }

    /// Carries out a PUT or a PATCH (5.2.1.2.3).
    pub(super) async fn modify(
        self: &Arc<Self>,
        shared: &Shared,
        edit: &Edit,
    ) -> Result<Service, Refusal> {
        let _turn = self.turn().await?;
        let mut record = self.record();
        let mut wanted: Service = edit.apply(&record.properties)?;
        read_only("id", &mut wanted.id, Some(self.id.0))?;
        read_only(
            "service-id",
            &mut wanted.service_id,
            Some(record.uri.clone()),
        )?;
        read_only(
            "receive-only-mode",
            &mut wanted.receive_only_mode,
            Some(false),
        )?;
        blank_is_absent(&mut wanted.service_class);
        let url_changed = *blank_is_absent(&mut wanted.push_notification_url)
            != record.properties.push_notification_url;
        if url_changed && let Some(url) = &wanted.push_notification_url {
            reachable(shared, "push-notification-url", url)?;
        }
        webhook::classes(wanted.push_notification_configuration.as_deref())
            .map_err(|error| Refusal::invalid("push-notification-configuration", error))?;
        let filter_changed = wanted.push_notification_configuration
            != record.properties.push_notification_configuration;

        record.properties = wanted;
        shared.journal.commit(self, vec![record.put()], &[]).await?;
        if url_changed || filter_changed {
            *self.webhook.lock() =
                Webhook::start(&record.properties, &shared.outbound, &shared.metrics);
        }
        *self.record.lock() = record;
        Ok(self.view(shared))
    }

    /// Posts stored notifications, if the service asks for that.
    pub(super) fn push(&self, notifications: &[Notification]) {
        if let Some(webhook) = &*self.webhook.lock() {
            notifications
                .iter()
                .for_each(|notification| webhook.offer(notification));
        }
    }
}
