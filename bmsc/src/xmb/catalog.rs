//! The set of services and sessions: finding, creating, deleting and restoring them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use mbcast_mb2::Tmgi;
use mbcast_storage::StorageError;
use mbcast_xmb::{Features, ServiceId, SessionId, SessionState};
use parking_lot::Mutex;

use super::refusal::Refusal;
use super::service::ServiceEntry;
use super::session::SessionEntry;
use super::store::{self, FileRecord, Record, ServiceRecord, SessionRecord};
use super::{Shared, reports, unix_now};
use crate::teardown::wait_for_ports;

/// Annex B types resource identifiers as int32.
const MAX_ID: u32 = i32::MAX as u32;

pub(super) struct Catalog {
    pub(super) shared: Arc<Shared>,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    services: BTreeMap<ServiceId, Arc<ServiceEntry>>,
    sessions: BTreeMap<SessionId, Arc<SessionEntry>>,
    by_secret: HashMap<String, Arc<SessionEntry>>,
    /// These two also count what is being created, so that the limits hold.
    services_of: HashMap<String, usize>,
    tsis: HashSet<u16>,
    last_service: u32,
    last_session: u32,
}

impl Index {
    fn insert(&mut self, session: Arc<SessionEntry>) {
        self.tsis.insert(session.tsi);
        self.by_secret
            .insert(session.secret.clone(), session.clone());
        self.sessions.insert(session.id, session);
    }

    fn forget_service(&mut self, service: &ServiceEntry) {
        self.services.remove(&service.id);
        if let Some(count) = self.services_of.get_mut(&service.provider) {
            *count -= 1;
        }
    }
}

impl Catalog {
    /// Brings back what was stored. Sessions that are due go on air again.
    pub(super) async fn restore(
        shared: Arc<Shared>,
        files: Vec<FileRecord>,
    ) -> Result<Self, StorageError> {
        let database = &shared.database;
        let mut index = Index {
            last_service: store::last_issued::<ServiceRecord>(database).await?,
            last_session: store::last_issued::<SessionRecord>(database).await?,
            ..Index::default()
        };
        for record in store::load::<ServiceRecord>(database).await? {
            *index
                .services_of
                .entry(record.provider.clone())
                .or_default() += 1;
            index
                .services
                .insert(record.id, ServiceEntry::new(record, &shared));
        }
        let mut files_of: HashMap<u32, Vec<FileRecord>> = HashMap::new();
        for file in files {
            files_of.entry(file.session).or_default().push(file);
        }
        let records = store::load::<SessionRecord>(database).await?;
        // In a cluster, the ports were another node's.
        if shared.spool.archive.is_none() {
            let ports = records.iter().filter_map(|record| record.ingest_port);
            wait_for_ports(
                ports
                    .map(|port| (shared.ingest_host, port).into())
                    .collect(),
            )
            .await;
        }
        // All the stored TMGIs first, so that none is taken as a substitute for another.
        let leases: Vec<_> = records
            .iter()
            .map(|record| shared.radio.lease(Some(record.tmgi)))
            .collect();
        for (record, lease) in records.into_iter().zip(leases) {
            let damaged = |why: &dyn std::fmt::Display| {
                StorageError::Other(format!("cannot restore xMB session {}: {why}", record.id))
            };
            let service = index
                .services
                .get(&record.id.service)
                .ok_or_else(|| damaged(&"its service is gone"))?
                .clone();
            let lease = lease.or_else(|error| {
                tracing::warn!(session = %record.id, tmgi = %record.tmgi, %error, "the session gets a new TMGI");
                shared.radio.lease(None).map_err(|error| damaged(&error))
            })?;
            let files = files_of.remove(&record.id.session).unwrap_or_default();
            index.insert(SessionEntry::start(
                shared.clone(),
                service,
                record,
                lease,
                files,
            ));
        }
        Ok(Self {
            shared,
            index: Mutex::new(index),
        })
    }

    pub(super) fn services(&self) -> Vec<Arc<ServiceEntry>> {
        self.index.lock().services.values().cloned().collect()
    }

    /// Another provider's service is not found, just as one that does not exist (annex A.2 step 3).
    pub(super) fn service(
        &self,
        provider: &str,
        id: ServiceId,
    ) -> Result<Arc<ServiceEntry>, Refusal> {
        let service = self.index.lock().services.get(&id).cloned();
        service
            .filter(|service| service.provider == provider)
            .ok_or_else(|| Refusal::not_found("service"))
    }

    pub(super) fn sessions(&self) -> Vec<Arc<SessionEntry>> {
        self.index.lock().sessions.values().cloned().collect()
    }

    pub(super) fn sessions_of(&self, service: ServiceId) -> Vec<Arc<SessionEntry>> {
        let range = SessionId {
            service,
            session: 0,
        }..=SessionId {
            service,
            session: u32::MAX,
        };
        self.index
            .lock()
            .sessions
            .range(range)
            .map(|(_, session)| session.clone())
            .collect()
    }

    pub(super) fn session(
        &self,
        provider: &str,
        id: SessionId,
    ) -> Result<Arc<SessionEntry>, Refusal> {
        self.service(provider, id.service)?;
        self.index
            .lock()
            .sessions
            .get(&id)
            .cloned()
            .ok_or_else(|| Refusal::not_found("session"))
    }

    /// The session that a URL given to UEs belongs to.
    pub(super) fn session_by_secret(&self, secret: &str) -> Result<Arc<SessionEntry>, Refusal> {
        self.index
            .lock()
            .by_secret
            .get(secret)
            .cloned()
            .ok_or_else(|| Refusal::not_found("session"))
    }

    /// 5.2.1.2.2.
    pub(super) async fn create_service(
        &self,
        provider: &str,
        features: Features,
    ) -> Result<ServiceId, Refusal> {
        let id = {
            let index = &mut *self.index.lock();
            let count = index.services_of.entry(provider.to_owned()).or_default();
            if *count >= self.shared.config.max_services {
                return Err(Refusal::limit("services", self.shared.config.max_services));
            }
            let id = next_id(&mut index.last_service)?;
            *count += 1;
            ServiceId(id)
        };
        let record = ServiceRecord {
            id,
            provider: provider.to_owned(),
            features: features.to_string(),
            uri: uuid::Uuid::new_v4().urn().to_string(),
            properties: Default::default(),
        };
        let statements = vec![record.put(), record.issue()];
        let service = ServiceEntry::new(record, &self.shared);
        let stored = self.shared.journal.commit(&service, statements, &[]).await;
        let mut index = self.index.lock();
        stored.inspect_err(|_| index.forget_service(&service))?;
        index.services.insert(id, service);
        Ok(id)
    }

    /// 5.2.2.2.2.
    pub(super) async fn create_session(
        &self,
        service: &Arc<ServiceEntry>,
    ) -> Result<SessionId, Refusal> {
        let _turn = service.turn().await?;
        let lease = self
            .shared
            .radio
            .lease(None)
            .map_err(|error| Refusal::forbidden("capacity", error))?;
        let record = self.new_session(service.id, lease.tmgi())?;
        let stored = self
            .shared
            .journal
            .commit(service, vec![record.put(), record.issue()], &[])
            .await;
        let (id, mut index) = (record.id, self.index.lock());
        stored.inspect_err(|_| {
            index.tsis.remove(&record.tsi);
        })?;
        index.insert(SessionEntry::start(
            self.shared.clone(),
            service.clone(),
            record,
            lease,
            Vec::new(),
        ));
        Ok(id)
    }

    fn new_session(&self, service: ServiceId, tmgi: Tmgi) -> Result<SessionRecord, Refusal> {
        let (mut index, limit) = (self.index.lock(), self.shared.config.max_sessions);
        if index.tsis.len() >= limit {
            return Err(Refusal::limit("sessions", limit));
        }
        let session = next_id(&mut index.last_session)?;
        // From the session's own number on, so that a TSI rests long before it is used again.
        let tsi = (session..)
            .map(|n| n as u16)
            .find(|&tsi| tsi != 0 && index.tsis.insert(tsi));
        Ok(SessionRecord {
            id: SessionId { service, session },
            created: unix_now().as_secs(),
            properties: Default::default(),
            manifest: None,
            state: SessionState::Idle,
            tmgi,
            tsi: tsi.expect("the session limit is at most the number of TSIs"),
            secret: format!("{:032x}", rand::random::<u128>()),
            announcement_version: 0,
            announcement_digest: [0; 16],
            last_toi: 0,
            unused_fdt_id: 1,
            caller: None,
            ingest_port: None,
            ingest_host: None,
        })
    }

    /// Deletes a service with all its sessions (5.2.1.2.4), or just the session `only` (5.2.2.2.4).
    pub(super) async fn delete(
        &self,
        service: &Arc<ServiceEntry>,
        only: Option<Arc<SessionEntry>>,
    ) -> Result<(), Refusal> {
        self.remove(service, only, true).await
    }

    /// Drops every service without a word, as a BM-SC does that restarts and keeps no state.
    pub(super) async fn forget_all(&self) {
        for service in self.services() {
            if let Err(refusal) = self.remove(&service, None, false).await {
                tracing::debug!(service = %service.id, %refusal, "a service outlived the restart");
            }
        }
    }

    async fn remove(
        &self,
        service: &Arc<ServiceEntry>,
        only: Option<Arc<SessionEntry>>,
        tell: bool,
    ) -> Result<(), Refusal> {
        let mut deleted = service.turn().await?;
        let whole = only.is_none();
        let sessions = only.map_or_else(|| self.sessions_of(service.id), |session| vec![session]);
        let (mut held, mut statements, mut notifications) = (Vec::new(), Vec::new(), Vec::new());
        for session in &sessions {
            let live = session.lock().await?;
            statements.extend(live.deletions());
            statements.push(reports::delete(session.id));
            notifications.extend(tell.then(|| live.state_change(SessionState::Terminated)));
            held.push(live);
        }
        statements.extend(whole.then(|| service.record().delete()));
        self.shared
            .journal
            .commit(service, statements, &notifications)
            .await?;

        held.into_iter().for_each(|live| live.terminate());
        let mut index = self.index.lock();
        for session in &sessions {
            index.sessions.remove(&session.id);
            index.by_secret.remove(&session.secret);
            index.tsis.remove(&session.tsi);
        }
        if whole {
            *deleted = true;
            index.forget_service(service);
        }
        Ok(())
    }
}

fn next_id(last: &mut u32) -> Result<u32, Refusal> {
    if *last >= MAX_ID {
        return Err(Refusal::limit("identifiers", MAX_ID));
    }
    *last += 1;
    Ok(*last)
}
