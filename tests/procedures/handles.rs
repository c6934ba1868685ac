//! What only these tests do to a running [`System`] and its members.

use mbcast_bmsc::Bmsc;
use mbcast_client::{Envelope, OutgoingFile};

use crate::member::Member;
use crate::system::System;
use crate::traffic::{random_file, text};

impl System {
    pub(crate) fn bmsc(&self) -> &Bmsc {
        self.bmsc.as_ref().unwrap()
    }

    /// A socket that hears all that the BM-SC broadcasts.
    pub(crate) async fn eavesdropper(&self) -> tokio::net::UdpSocket {
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let downlink = mbcast_bmsc::Downlink::Tunnel(socket.local_addr().unwrap());
        self.bmsc().add_downlink(downlink).unwrap();
        socket
    }

    pub(crate) async fn stop_bmsc(&mut self) {
        self.bmsc.take().unwrap().shutdown().await;
    }

    pub(crate) async fn restart_server(&mut self) {
        for (server, cluster) in self.server.take().unwrap().0.into_iter().rev() {
            server.shutdown().await;
            if let Some(cluster) = cluster {
                cluster.leave().await;
            }
        }
        self.start_server().await;
    }

    pub(crate) fn file(&self, size: usize) -> OutgoingFile {
        random_file(self.folder.path(), size)
    }
}

impl Member {
    /// Checks that nothing reached this member before a message that `sender` now sends.
    pub(crate) async fn got_nothing_from(&mut self, sender: &Member) {
        let to = Envelope::user(self.user());
        sender.send_sds(&to, &text("the first")).await.unwrap();
        self.reads("the first").await;
    }
}
