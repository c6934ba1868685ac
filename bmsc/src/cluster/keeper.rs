//! Takes the BM-SC's lease when it is free, and gives it up when the node drains or stops.

use std::sync::Arc;
use std::time::Duration;

use mbcast_net::{ClientAuth, Listener};
use mbcast_storage::{Statement, StorageError};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{LEASE, MB2, Shared, UE, XMB};
use crate::StartError;
use crate::station::{Ports, Station, Tenure};

const RETRY: Duration = Duration::from_millis(200);
/// Leaves the lease to the other nodes, after this one has proved unable to use it.
const ABSTAIN: Duration = Duration::from_secs(5);

impl Shared {
    pub(super) async fn keep(self: Arc<Self>, stop: CancellationToken) {
        let mut views = self.cluster.watch();
        loop {
            let draining = (views.borrow_and_update().node(self.cluster.id()))
                .is_none_or(|node| node.draining);
            if draining {
                break;
            }
            let pause = match self.take_over().await {
                Ok(()) => None,
                Err(StartError::Storage(error)) if error.is_transient() => Some(RETRY),
                Err(error) => {
                    tracing::error!(%error, "this node cannot be the BM-SC");
                    self.hand_over().await;
                    Some(ABSTAIN)
                }
            };
            tokio::select! {
                _ = views.changed(), if pause.is_none() => {}
                () = sleep(pause.unwrap_or_default()), if pause.is_some() => {}
                () = stop.cancelled() => break,
                () = self.cluster.ended() => break,
            }
        }
        self.hand_over().await;
    }

    /// Starts the station here, unless it runs already, here or elsewhere.
    pub(super) async fn take_over(&self) -> Result<(), StartError> {
        let (cluster, database) = (&self.cluster, &self.site.database);
        let holder = cluster.view().owner(LEASE).map(|node| node.id);
        if self.station.lock().is_some()
            || holder.is_some_and(|holder| holder != cluster.id())
            || cluster.acquire(&[LEASE.into()]).await?.is_empty()
        {
            return Ok(());
        }
        // Connections wait at these until the station serves them.
        let ports = self.inner_ports(self.site.config.relay_ports)?;
        let advertise = async |key, listener: Option<&Listener>| match listener {
            Some(listener) => {
                let address = format!("{}:{}", cluster.host(), listener.local_addr().port());
                cluster.advertise(key, address).await
            }
            None => Ok(()),
        };
        tokio::try_join!(
            database.write([Statement::new(
                "UPDATE bmsc_cluster SET tenure = tenure + 1"
            )]),
            advertise(XMB, Some(&ports.xmb)),
            advertise(MB2, Some(&ports.mb2)),
            advertise(UE, ports.ue.as_ref()),
        )?;
        let rows = database
            .query(Statement::new("SELECT tenure FROM bmsc_cluster"))
            .await?;
        let tenure = Tenure {
            number: rows.first().ok_or(StorageError::Unavailable)?.get(0)?,
            host: self.host,
            objects: self.objects.clone(),
        };
        let station = Station::start(&self.site, ports, Some(&tenure)).await?;
        *self.station.lock() = Some(station);
        tracing::info!("this node is now the BM-SC");
        Ok(())
    }

    /// Stops the station, and only then frees its lease.
    pub(super) async fn hand_over(&self) {
        let station = self.station.lock().take();
        if let Some(station) = station {
            station.shutdown().await;
            tracing::info!("this node is no longer the BM-SC");
        }
        let held = self
            .cluster
            .view()
            .owner(LEASE)
            .is_some_and(|node| node.id == self.cluster.id());
        if held && let Err(error) = self.cluster.release(&[LEASE.into()]).await {
            tracing::debug!(%error, "the BM-SC's lease goes with the node");
        }
    }

    /// Listeners that take only what a node passes on.
    pub(super) fn inner_ports(&self, [xmb, mb2, ue]: [u16; 3]) -> Result<Ports, StartError> {
        let bind = |port| {
            let listener = Listener::bind((self.host, port).into())?.relayed(self.secret);
            match &self.tls {
                Some(tls) => (listener.tls(tls.clone(), ClientAuth::None))
                    .map_err(|error| StartError::Config(error.to_string())),
                None => Ok(listener),
            }
        };
        Ok(Ports {
            xmb: bind(xmb)?,
            mb2: bind(mb2)?,
            ue: self
                .site
                .config
                .xmb
                .ue_listen
                .map(|_| bind(ue))
                .transpose()?,
        })
    }
}
