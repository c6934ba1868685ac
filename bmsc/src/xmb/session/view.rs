//! A session as others see it: the resource, the SA file, and the operator's summary.

use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use mbcast_flute::{Procedure, ReportProcedure, ScheduledFile, ServiceAnnouncement};
use mbcast_mb2::Tmgi;
use mbcast_xmb::{
    AnnouncementMode, BASE_PATH, Feature, IngestMode, MessageClass, Session, SessionId,
    SessionState, SessionType, message,
};
use md5::{Digest, Md5};
use serde::Serialize;

use super::Live;
use super::plan::Ingest;
use super::pull::location_of;
use crate::xmb::UE_PATH;
use crate::xmb::service::ServiceEntry;
use crate::xmb::store::SessionRecord;

/// One xMB session, for an operator.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SessionStatus {
    /// Its resource identifiers.
    #[serde(flatten)]
    pub id: SessionId,
    /// The content provider.
    pub provider: String,
    /// Where it is in its life cycle.
    pub state: SessionState,
    /// Its TMGI.
    pub tmgi: Tmgi,
    /// The group and port of its packets, unless the content provider chooses them.
    pub destination: Option<SocketAddr>,
    /// Its FLUTE session.
    pub tsi: u16,
    /// Its service area ids.
    pub areas: Vec<u16>,
    /// Its bearer's rate, in bits of IP packets a second.
    pub bitrate: u32,
    /// Files with transmissions still to make.
    pub files_waiting: usize,
    /// Files that are sent and still held for repair.
    pub files_sent: usize,
}

impl SessionStatus {
    pub(super) fn new(record: &SessionRecord, service: &ServiceEntry) -> Self {
        Self {
            id: record.id,
            provider: service.provider.clone(),
            state: record.state,
            tmgi: record.tmgi,
            destination: None,
            tsi: record.tsi,
            areas: Vec::new(),
            bitrate: 0,
            files_waiting: 0,
            files_sent: 0,
        }
    }
}

impl Live {
    /// The resource, with the defaults of table 5.2.2.1-1 and what the BM-SC sets.
    pub(in crate::xmb) fn view(&self) -> Session {
        let (id, mut session) = (self.record.id, self.record.properties.clone());
        session.id = Some(id.session.to_string());
        session.session_start = Some(self.plan.start);
        session.session_stop = Some(self.plan.stop);
        session.session_state = Some(self.record.state);
        session.max_ingest_bitrate.get_or_insert(0.0);
        session.max_delay.get_or_insert(-1.0);
        session.geographical_area.get_or_insert_default();
        session.session_type.get_or_insert(SessionType::Files);
        if let Some(mc) = &mut session.mc_extension {
            mc.tmgi = Some(self.record.tmgi.to_string());
        }
        if let Ingest::Transport(mode) = self.plan.ingest {
            let transport = session.transport_mode_session.get_or_insert_default();
            transport.session_announcement_mode = Some(AnnouncementMode::ContentProvider);
            transport.userplane_delivery_mode_configuration = Some(mode);
            transport.delivery_session_description_parameters =
                Some(self.delivery_description(mode));
            transport.ingest_address = self.ingest_address();
            return session;
        }
        let url = format!(
            "{}{BASE_PATH}/services/{}/sessions/{}",
            self.shared.origin, id.service, id.session
        );
        let files = session.files_session.get_or_insert_default();
        files.sa_file_url = self
            .service
            .features
            .contains(Feature::SaProfile)
            .then(|| format!("{url}/sa-file"));
        if *files.ingest_mode.get_or_insert(IngestMode::Pull) == IngestMode::Push {
            files.push_url = Some(format!("{url}/files/"));
        } else {
            for entry in files.file_list.insert(self.entries().to_vec()) {
                let file = self.file_of(entry);
                entry.file_status =
                    Some(file.map_or(mbcast_xmb::FileStatus::Pending, |file| file.status()));
                entry.file_size = file.map(|file| file.record.length).or(entry.file_size);
                entry.file_repetition = file
                    .map(|file| file.record.rounds_left)
                    .or(entry.file_repetition)
                    .or(Some(1));
            }
        }
        session
    }

    /// Where UEs repair and report. They hold no credentials, so the URL itself is the secret.
    pub(super) fn ue_url(&self) -> String {
        format!("{}{UE_PATH}/{}", self.shared.ue_origin, self.record.secret)
    }

    /// The SA file's content (TS 26.346 annex L), unless this is a transport-mode session.
    pub(in crate::xmb) fn announcement(&self) -> Option<ServiceAnnouncement> {
        if matches!(self.plan.ingest, Ingest::Transport(_)) {
            return None;
        }
        let (shared, time) = (&self.shared, |seconds| {
            Some(UNIX_EPOCH + Duration::from_secs(seconds))
        });
        let procedure = |name| {
            let mut procedure = Procedure::new(format!("{}/{name}", self.ue_url()));
            procedure.random_period = shared.config.ue_back_off;
            procedure
        };
        let flow = shared.flow(self.record.tsi);
        let mut session = mbcast_flute::Session::new(flow.destination(), self.record.tsi.into());
        session.source = shared.source_is_known.then(|| flow.source().ip());
        session.ttl = shared.ttl;
        session.tmgi = Some(self.record.tmgi.to_bytes());
        (session.start, session.stop) = (time(self.plan.start), time(self.plan.stop));
        session.bitrate_kbps = Some(self.plan.qos.guaranteed_bitrate.div_ceil(1000).into());
        session.code = self.plan.code;
        session.repair_percent = self.plan.code.repairs().then_some(self.plan.repair_percent);
        session.file_repair = Some(procedure("repair"));
        session.reception_report = Some(ReportProcedure::new(procedure("reports")));

        let properties = self.service.view(shared);
        let mut service = mbcast_flute::Service::new(properties.service_id.unwrap_or_default());
        service.class = properties.service_class;
        service.names = properties.service_names.unwrap_or_default();
        service.languages = properties.service_languages.unwrap_or_default();
        service.service_areas = self.areas();
        service.sessions = vec![session];
        service.files = self
            .entries()
            .iter()
            .map(|entry| ScheduledFile::new(location_of(entry)))
            .collect();
        let mut announcement = ServiceAnnouncement::new(service);
        announcement.version = self.record.announcement_version;
        (announcement.valid_from, announcement.valid_until) = (
            time(self.record.created.min(self.plan.start)),
            time(self.plan.stop),
        );
        Some(announcement)
    }

    /// What goes on the announcement channel for this session.
    pub(in crate::xmb) fn channel_announcement(&self) -> Option<ServiceAnnouncement> {
        let by_provider = self.service.record().properties.service_announcement_mode
            == Some(AnnouncementMode::ContentProvider);
        (!by_provider && self.record.state != SessionState::Idle).then(|| self.announcement())?
    }

    /// Raises the announcement's version if its content has changed, and says so if UEs may know it.
    pub(super) fn revise_announcement(&mut self) {
        let content = match (self.announcement(), self.plan.ingest) {
            (Some(mut announcement), _) => {
                announcement.version = 0;
                announcement.to_bytes()
            }
            (None, Ingest::Transport(mode)) => self.delivery_description(mode).into_bytes(),
            (None, _) => Vec::new(),
        };
        let digest = Md5::digest(content).into();
        if std::mem::replace(&mut self.record.announcement_digest, digest) != digest {
            self.record.announcement_version = self.record.announcement_version.wrapping_add(1);
            self.unsaved.record = true;
            // Table 5.2.4.1-2, note 1.
            if self.record.state != SessionState::Idle {
                self.notify(self.notification(MessageClass::Service, message::ANNOUNCEMENT_CHANGE));
            }
        }
    }

    pub(super) fn publish_status(&self) {
        let files_sent = self
            .files
            .iter()
            .filter(|file| file.record.rounds_left == 0)
            .count();
        let forwards = self.plan.ingest == Ingest::Transport(mbcast_xmb::DeliveryMode::ForwardOnly);
        *self.status.lock() = SessionStatus {
            destination: (!forwards).then(|| self.shared.config.destination(self.record.tsi)),
            areas: self.areas(),
            bitrate: self.plan.qos.guaranteed_bitrate,
            files_waiting: self.files.len() - files_sent,
            files_sent,
            ..SessionStatus::new(&self.record, &self.service)
        };
    }

    fn areas(&self) -> Vec<u16> {
        self.plan
            .area
            .as_ref()
            .map(|area| area.ids().to_vec())
            .unwrap_or_default()
    }
}
