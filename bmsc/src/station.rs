//! The BM-SC at work: its xMB and MB2 sides, over one radio network.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use mbcast_access::Verifier;
use mbcast_net::{Dialer, Listener, Tap};
use mbcast_storage::Database;
use object_store::ObjectStore;

use crate::downlink::Downlinks;
use crate::mb2::{Mb2Node, Mb2Side, RestoredMb2};
use crate::radio::Radio;
use crate::xmb::{Origins, XmbMetrics, XmbSide};
use crate::{Config, StartError, Status};

/// What lasts as long as the process, whether or not the station is here.
pub(crate) struct Site {
    pub(crate) config: Config,
    pub(crate) folder: PathBuf,
    pub(crate) lab: bool,
    pub(crate) database: Database,
    pub(crate) downlinks: Downlinks,
    pub(crate) verifier: Verifier,
    pub(crate) dialer: Dialer,
    pub(crate) tap: Tap,
    pub(crate) origins: Origins,
    pub(crate) xmb_address: SocketAddr,
    pub(crate) xmb_metrics: Arc<XmbMetrics>,
    pub(crate) mb2: Mb2Node,
}

/// The listeners for content providers, for UEs if they have their own, and for MB2-C.
pub(crate) struct Ports {
    pub(crate) xmb: Listener,
    pub(crate) ue: Option<Listener>,
    pub(crate) mb2: Listener,
}

/// One node's time as the BM-SC of a cluster.
pub(crate) struct Tenure {
    /// Higher than that of any before it.
    pub(crate) number: u64,
    /// Where this node takes datagrams.
    pub(crate) host: IpAddr,
    pub(crate) objects: Arc<dyn ObjectStore>,
}

pub(crate) struct Station {
    xmb: XmbSide,
    mb2: Mb2Side,
}

impl Station {
    /// Restores the stored state and starts serving. It may fail many times, and succeed once.
    pub(crate) async fn start(
        site: &Site,
        ports: Ports,
        tenure: Option<&Tenure>,
    ) -> Result<Self, StartError> {
        let radio = Radio::new(site.config.plmn, &site.config.radio);
        let mb2 = RestoredMb2::new(site, radio.clone(), tenure).await?;
        let xmb = XmbSide::start(site, (ports.xmb, ports.ue), radio, tenure).await?;
        let mb2 = mb2.serve(site, ports.mb2);
        Ok(Self { xmb, mb2 })
    }

    pub(crate) fn describe(&self, status: &mut Status) {
        status.standby = false;
        self.xmb.describe(&mut status.xmb);
        self.mb2.describe(&mut status.mb2);
    }

    pub(crate) async fn shutdown(self) {
        tokio::join!(self.xmb.shutdown(), self.mb2.shutdown());
    }
}
