//! Opening a session, and being invited to one. The client always opens the MSRP connection.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use mbcast_signalling::msrp::Uri;
use mbcast_signalling::{
    Body, Direction, FdDisposition, FdSignalling, Ids, Info, Message, MsrpSdp, Part, RequestType,
    Setup, Warning, mime,
};
use mbcast_sip::{Dialog, Incoming, Response};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::driver::Driver;
use super::file::FileSink;
use super::outlet::{Chunk, Outlet};
use super::session::{Inner, Session};
use crate::addressing::{Addressing, Kind};
use crate::client::Shared;
use crate::inbound::{UNAVAILABLE, refuse};
use crate::log_on::local_ip;
use crate::radio::Tuner;
use crate::request::read_body;
use crate::{Client, Envelope, Error, Event, FileOffer, Origin, Sent, dialog};

/// TDU2: how long the user has to answer a file offer (10.2.5.2.4).
const ANSWER_WAIT: Duration = Duration::from_secs(60);

impl Client {
    /// Opens a short data session with a user or in a group, or joins the one that a group has.
    /// A group's session is what the server can put on a bearer.
    pub async fn open_session(&self, to: &Envelope) -> Result<Session, Error> {
        let (session, _) = self
            .shared
            .invite(Addressing::new(&self.shared, to, Kind::SdsSession)?, None)
            .await?;
        Ok(session)
    }
}

/// What the INVITE and its answer settled.
struct Terms {
    dialog: Dialog,
    own: MsrpSdp,
    remote_path: String,
    origin: Origin,
    kind: Kind,
    refresh: Duration,
}

impl Shared {
    /// Port 9 says that this side does not listen (RFC 6135 §4.2.2).
    fn own_path(&self, server: std::net::SocketAddr, secure: bool) -> Result<String, Error> {
        Ok(Uri::new(
            secure,
            &local_ip(server)?.to_string(),
            9,
            &Uuid::new_v4().simple().to_string(),
        )
        .to_string())
    }

    /// 9.2.3.2.3, 9.2.4.2.3, 10.2.5.2.3. The identifiers in the result are for the caller to set.
    pub(crate) async fn invite(
        self: &Arc<Self>,
        mut addressing: Addressing<'_>,
        mut file: Option<FdSignalling>,
    ) -> Result<(Session, Sent), Error> {
        let (kind, envelope) = (addressing.kind, addressing.envelope);
        // Only a session brings anything back that a bearer could carry.
        let tuner = Tuner::new(
            self,
            envelope
                .group_id()
                .filter(|_| kind == Kind::SdsSession)
                .cloned(),
            true,
        )?;
        let flow = self.patiently(self.link()).await?.flow;
        let direction = if kind == Kind::SdsSession {
            Direction::SendRecv
        } else {
            Direction::SendOnly
        };
        let mut own = MsrpSdp::new(
            self.own_path(flow.remote(), self.config.is_secure())?,
            direction,
            Setup::ActPass,
        );
        own.file = file.as_mut().and_then(|file| file.metadata.clone());
        own.file_transfer_id = file
            .as_ref()
            .map(|file| file.ids.message.simple().to_string());
        let signalling = file
            .map(|file| Message::Fd(file).try_encode())
            .transpose()?;
        // The recipient of a file may take a while to answer.
        let wait = self.config.patience.saturating_add(if kind == Kind::File {
            ANSWER_WAIT
        } else {
            Duration::ZERO
        });
        let signalling = signalling.map(|data| Part::new(mime::SIGNALLING, data));
        let (dialog, response) = addressing
            .invite(&flow, Part::of(&own), signalling, wait)
            .await?;
        let answer = read_body(response.headers(), response.body())?.get::<MsrpSdp>()?;
        let answer = answer.filter(|answer| answer.setup != Some(Setup::Active));
        let remote_path = answer
            .ok_or(Error::protocol("the answer has no MSRP path to connect to"))?
            .path;
        let origin = addressing.other_side();
        let terms = Terms {
            dialog,
            own,
            remote_path,
            origin,
            kind,
            refresh: dialog::refresh_interval(response.headers()),
        };
        let (session, driver) = self.establish(terms, tuner, None).await?;
        self.spawn(driver);
        Ok((
            session,
            Sent {
                ids: Ids::default(),
                warning: response.warning(),
                url: None,
                resolved: addressing.resolved,
            },
        ))
    }

    /// 9.2.3.2.4, 9.2.4.2.4, 10.2.5.2.4.
    pub(crate) fn invited(self: &Arc<Self>, incoming: Incoming, body: Body) {
        if let Ok(Some(
            info @ Info {
                request_type: Some(RequestType::OneToOneIp | RequestType::GroupIp),
                ..
            },
        )) = body.get()
        {
            return self.ip_invited(incoming, &info, &body);
        } else if !self.is_receiving() {
            return incoming.respond(Response::new(UNAVAILABLE));
        }
        match Invitation::read(self, body) {
            Ok(invitation) => self.spawn(self.clone().join(incoming, invitation)),
            Err(error) => refuse(incoming, &error),
        }
    }

    async fn join(self: Arc<Self>, incoming: Incoming, invitation: Invitation) {
        let Invitation {
            offer,
            origin,
            kind,
            file,
            tuner,
        } = invitation;
        if let Some(file) = &file {
            let warning = match self.ask_user(&incoming, file).await {
                FdDisposition::Rejected => Some(Warning::W110),
                FdDisposition::Deferred => Some(Warning::W231),
                _ => None,
            };
            if let Some(warning) = warning {
                return dialog::decline(incoming, warning);
            }
        }
        let secure = Uri::parse(&offer.path).is_some_and(|uri| uri.secure);
        let prepared = file.map(|file| FileSink::new(&self, file)).transpose();
        let (sink, path) =
            match prepared.and_then(|sink| Ok((sink, self.own_path(incoming.source(), secure)?))) {
                Ok(prepared) => prepared,
                Err(error) => return refuse(incoming, &error),
            };
        let own = offer.answer(path, Setup::Active);
        let Some((dialog, refresh)) = dialog::accept(incoming, kind.service(), Part::of(&own))
        else {
            return;
        };
        let terms = Terms {
            dialog,
            own,
            remote_path: offer.path,
            origin,
            kind,
            refresh,
        };
        match self.establish(terms, tuner, sink).await {
            Ok((session, driver)) => {
                if kind == Kind::SdsSession {
                    self.emit(Event::SessionStarted(session)).await;
                }
                self.spawn(driver);
            }
            Err(error) => tracing::warn!(%error, "cannot join a session"),
        }
    }

    /// A user who does not answer in time has deferred the file.
    async fn ask_user(&self, incoming: &Incoming, file: &FileOffer) -> FdDisposition {
        let key = file.key();
        let (tell, answer) = oneshot::channel();
        if file.automatic {
            let _ = tell.send(FdDisposition::Accepted);
        } else {
            self.state.lock().invitations.insert(key, tell);
        }
        self.emit(Event::FileOffered(file.clone())).await;
        let answer = tokio::select! {
            answer = answer => answer.ok(),
            () = incoming.cancelled() => None,
            () = tokio::time::sleep(ANSWER_WAIT) => None,
        };
        self.state.lock().invitations.remove(&key);
        answer.unwrap_or(FdDisposition::Deferred)
    }

    /// Connects, and binds the connection with an empty SEND. The future drives the session.
    async fn establish(
        self: &Arc<Self>,
        terms: Terms,
        tuner: Tuner,
        sink: Option<FileSink>,
    ) -> Result<(Session, impl Future<Output = ()> + use<>), Error> {
        let Terms {
            dialog,
            own,
            remote_path,
            origin,
            kind,
            refresh,
        } = terms;
        let uri = Uri::parse(&remote_path).ok_or(Error::protocol("the MSRP path is malformed"))?;
        let stream = self
            .dialer()
            .connect(uri.host, uri.port, uri.secure)
            .await
            .map_err(Error::connection)?;
        let (outlet, frames) = Outlet::new(remote_path, own.path.clone());
        let message = &Uuid::new_v4().simple().to_string();
        outlet
            .send(Chunk {
                message,
                content_type: None,
                offset: 0,
                total: 0,
                data: &[],
            })
            .await?;
        let session = Session(Arc::new(Inner {
            shared: self.clone(),
            id: dialog.remote_target(),
            dialog,
            outlet,
            origin: Mutex::new(origin),
            sdp: own,
            conversation: Uuid::new_v4(),
            remaining: AtomicU64::new(0),
            ended: self.stop.child_token(),
        }));
        let driver = Driver::new(session.clone(), sink, kind == Kind::SdsSession);
        Ok((session, driver.run(tuner, stream, frames, refresh)))
    }
}

struct Invitation {
    offer: MsrpSdp,
    origin: Origin,
    kind: Kind,
    file: Option<FileOffer>,
    tuner: Tuner,
}

impl Invitation {
    fn read(shared: &Arc<Shared>, body: Body) -> Result<Self, Error> {
        let offer = body
            .get::<MsrpSdp>()?
            .ok_or(Error::protocol("the INVITE has no SDP"))?;
        if !matches!(offer.setup, Some(Setup::ActPass | Setup::Passive)) {
            return Err(Error::protocol("this client must open the MSRP connection"));
        }
        let info = body.get::<Info>()?.unwrap_or_default();
        let kind = match info.request_type {
            Some(RequestType::OneToOneSds | RequestType::GroupSds) => Kind::Sds,
            Some(RequestType::OneToOneSdsSession | RequestType::GroupSdsSession) => {
                Kind::SdsSession
            }
            Some(RequestType::OneToOneFd | RequestType::GroupFd) => Kind::File,
            _ => return Err(Error::protocol("the request type is not supported")),
        };
        let file = (kind == Kind::File)
            .then(|| FileOffer::read(&shared.config, body))
            .transpose()?;
        if file.is_some() && shared.config.download_dir.is_none() {
            return Err(Error::invalid("this client has no folder for files"));
        }
        let origin = Origin::of(&info);
        Ok(Self {
            tuner: Tuner::new(shared, origin.group.clone(), true)?,
            offer,
            origin,
            kind,
            file,
        })
    }
}
