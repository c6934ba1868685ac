//! A snapshot of the server, for operators.

use serde::Serialize;

use crate::fd::FileStatus;
use crate::mbms::BearerStatus;
use crate::node::Node;
use crate::partner::PartnerStatus;
use crate::rules::Urgency;
use crate::session::SessionStatus;

/// What the server is doing.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Status {
    /// Devices that are logged on.
    pub clients: usize,
    /// Users in the directory.
    pub users: usize,
    /// Every group.
    pub groups: Vec<GroupStatus>,
    /// Media-plane communications.
    pub sessions: Vec<SessionStatus>,
    /// IP connectivity.
    pub ip: Vec<crate::IpStatus>,
    /// Deliveries that are on their way, or waiting for their recipient.
    pub pending_deliveries: usize,
    /// Requests that congestion control has queued.
    pub queued: usize,
    /// MB2 bearers.
    pub bearers: Vec<BearerStatus>,
    /// The connections over which they are asked for: in a cluster, one for each share served here.
    pub mb2: Vec<Mb2Status>,
    /// Counts since the start.
    pub sds: SdsStatus,
    /// The latest file distributions, oldest first.
    pub files: Vec<FileStatus>,
    /// Unicast resources, if there is a PCRF.
    pub rx: Option<mbcast_rx::RxStatus>,
    /// Interconnected systems.
    pub partners: Vec<PartnerStatus>,
    /// The SIP transport.
    pub sip: mbcast_sip::Status,
}

/// The state of a group.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct GroupStatus {
    /// The MCData group ID.
    pub id: String,
    /// Its name.
    pub name: Option<String>,
    /// How many members it has.
    pub members: usize,
    /// How many of them are affiliated.
    pub affiliated: usize,
    /// Its emergency state.
    pub urgency: Urgency,
    /// The users whose alerts are outstanding.
    pub alerts: Vec<String>,
}

/// An MB2-C connection to the BM-SC.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Mb2Status {
    /// The address that is dialled.
    pub peer: String,
    /// The BM-SC's Diameter name, once it has answered.
    pub bmsc: Option<String>,
    /// Whether it answers.
    pub connected: bool,
    /// Why it does not.
    pub problem: Option<String>,
}

/// Messages and their copies.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SdsStatus {
    /// Short data messages accepted.
    pub accepted: u64,
    /// Copies of messages, offers and alerts that a recipient acknowledged by unicast.
    pub unicast_deliveries: u64,
    /// Copies left to a broadcast.
    pub broadcast_deliveries: u64,
    /// Copies sent again.
    pub resends: u64,
    /// Dispositions and download reports, without repeats.
    pub reports: u64,
}

impl Status {
    pub(crate) fn of(node: &Node) -> Self {
        let (sessions, bearers, files) = (
            node.sessions.status(),
            node.mbms.status(),
            node.files.status(node),
        );
        let (ip, metrics) = (node.ip.status(), &node.metrics);
        let mb2 = node.mbms.links().into_iter().map(|link| Mb2Status {
            peer: link.peer,
            bmsc: link.bmsc,
            connected: link.connected,
            problem: link.problem,
        });
        node.read(|state| Self {
            clients: state.registry.len(),
            users: state.directory.users.len(),
            groups: (state.directory.groups.iter())
                .map(|(id, group)| GroupStatus {
                    id: group.id.clone(),
                    name: group.name.clone(),
                    members: group.members.len(),
                    affiliated: state.registry.affiliated_count(id),
                    urgency: state.group_urgency(id),
                    alerts: state.alerting(id).map(ToString::to_string).collect(),
                })
                .collect(),
            sessions,
            ip,
            pending_deliveries: state.pending_deliveries(),
            queued: state.queued(),
            bearers,
            mb2: mb2.collect(),
            sds: SdsStatus {
                accepted: metrics.sds_accepted.get(),
                unicast_deliveries: metrics.unicast_deliveries.get(),
                broadcast_deliveries: metrics.broadcast_deliveries.get(),
                resends: metrics.resends.get(),
                reports: metrics.reports.get(),
            },
            files,
            rx: node.rx.as_ref().map(mbcast_rx::RxClient::status),
            partners: node.partners.status(),
            sip: node.endpoint.status(),
        })
    }
}
