//! A whole MCData server: data plane, BM-SC, content store, control plane and admin listener.

use std::sync::Arc;

use mbcast_bmsc::Bmsc;
use mbcast_content_store::ContentStore;
use mbcast_control::{Server, StartError};
use mbcast_engine::Engine;
use mbcast_net::{Dialer, HttpServer, Tap, Tls};
use mbcast_rx::RxClient;

use super::broadcast::Broadcast;
use super::{Addresses, Base, admin};
use crate::config::{Config, Pcrf};
use crate::failure::Failure;

pub(crate) struct Deployment {
    pub(crate) services: Arc<Services>,
    pub(crate) addresses: Addresses,
    admin: HttpServer,
    pub(crate) base: Base,
}

pub(crate) struct Services {
    pub(crate) control: Server,
    pub(crate) store: ContentStore,
    pub(crate) bmsc: Option<Bmsc>,
    pub(crate) engine: Engine,
}

impl Deployment {
    pub(crate) async fn start(mut config: Config, tap: Tap) -> Result<Self, Failure> {
        let mut base = Base::open(&mut config, tap).await?;
        let services = Arc::new(Services::start(&mut config, &mut base).await?);
        let watched = Arc::downgrade(&services);
        let admin = admin::start(
            &config.admin,
            &base,
            services.metrics(),
            move || Some(watched.upgrade()?.status()),
            services.control.admin_router(),
        )
        .await?;
        let addresses = Addresses {
            sip: Some(services.control.sip_addr()),
            sip_tls: services.control.tls_addr(),
            msrp: services.engine.msrp_addrs().to_vec(),
            files: Some(services.store.upload_url()),
            admin: Some(admin.base_url()),
            ..services
                .bmsc
                .as_ref()
                .map(Addresses::of_bmsc)
                .unwrap_or_default()
        };
        Ok(Self {
            services,
            addresses,
            admin,
            base,
        })
    }

    /// Finishes the work in hand, from the outside in.
    pub(crate) async fn shutdown(self) {
        self.services.control.hand_over().await;
        self.admin.shutdown().await;
        if let Some(services) = Arc::into_inner(self.services) {
            services.control.shutdown().await;
            services.store.shutdown().await;
            if let Some(bmsc) = services.bmsc {
                bmsc.shutdown().await;
            }
            services.engine.shutdown();
        }
        self.base.close().await;
    }
}

fn start_rx(pcrf: &Pcrf, base: &mut Base) -> Result<RxClient, Failure> {
    let mut dialer = Dialer::new().tap(base.tap.clone());
    if pcrf.rx.tls {
        let tls =
            Tls::load(&pcrf.tls).map_err(|error| Failure::usage(format!("pcrf.tls: {error}")))?;
        dialer = dialer.tls(base.keep_current(tls));
    }
    RxClient::start(pcrf.rx.clone(), dialer)
        .map_err(|problem| Failure::usage(format!("pcrf.rx: {problem}")))
}

impl Services {
    async fn start(config: &mut Config, base: &mut Base) -> Result<Self, Failure> {
        let mut engine = Engine::builder(config.engine.clone()).msrp(config.msrp.listen);
        if let Some(tls) = &base.tls {
            engine = engine.msrp_tls(config.msrp.tls_listen, tls.clone());
        }
        let engine = engine.tap(base.tap.clone()).start()?;
        base.gate(&engine);
        let broadcast = Broadcast::start(config, base, &engine).await?;

        let (database, verifier) = (|| base.database.clone(), || base.verifier.clone());
        let files = base.folder().join("files");
        let mut store =
            ContentStore::builder(config.content_store.clone(), database(), verifier(), files);
        if let Some(bucket) = &base.bucket {
            store = store.object_store(bucket.content());
        }
        let mcdata = std::mem::take(&mut config.mcdata);
        let partners = mcdata.partners.clone();
        let mut control = Server::builder(mcdata, database(), verifier(), engine.clone());
        for (index, partner) in partners.into_iter().enumerate() {
            let tls = Tls::load(&partner.tls).map_err(|error| {
                Failure::usage(format!("mcdata.partners[{index}].tls: {error}"))
            })?;
            control = control.partner_tls(partner.name, base.keep_current(tls));
        }
        if let Some(tls) = &base.tls {
            store = store.tls(tls.clone());
            control = control.tls(tls.clone());
        }
        if let Some(cluster) = &base.cluster {
            control = control.cluster(cluster.clone());
        }
        if let Some(mb2) = broadcast.mb2 {
            control = control.mb2(mb2);
        }
        if let Some(xmb) = broadcast.xmb {
            control = control.xmb(xmb);
        }
        if let Some(pcrf) = &config.pcrf {
            control = control.rx(start_rx(pcrf, base)?);
        }
        let store = store.tap(base.tap.clone()).start().await?;
        let control = control
            .lab(config.lab)
            .tap(base.tap.clone())
            .content_store(store.clone());
        let control = control.start().await.map_err(|error| match error {
            StartError::Config(fault) => Failure::usage(format!("mcdata.{fault}")),
            _ => error.into(),
        })?;
        Ok(Self {
            control,
            store,
            bmsc: broadcast.built_in,
            engine,
        })
    }

    fn metrics(&self) -> prometheus_client::registry::Registry {
        let mut registry = admin::registry();
        self.engine.register_metrics(&mut registry);
        self.control.register_metrics(&mut registry);
        self.store.register_metrics(&mut registry);
        if let Some(bmsc) = &self.bmsc {
            bmsc.register_metrics(&mut registry);
        }
        registry
    }

    fn status(&self) -> admin::Snapshot {
        admin::Snapshot {
            mcdata: Some(self.control.status()),
            content_store: Some(self.store.status()),
            bmsc: self.bmsc.as_ref().map(Bmsc::status),
            ..admin::Snapshot::of(&self.engine)
        }
    }
}
