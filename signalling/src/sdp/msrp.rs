use super::{Lines, attribute, parse};
use crate::msrp::Uri;
use crate::{Error, FileMetadata, Format, mime};

/// Which way messages go, seen from the side that wrote the description.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Both ways.
    SendRecv,
    /// From it.
    SendOnly,
    /// To it.
    RecvOnly,
    /// Neither way.
    Inactive,
}

impl Direction {
    const ALL: [Self; 4] = [
        Self::SendRecv,
        Self::SendOnly,
        Self::RecvOnly,
        Self::Inactive,
    ];

    /// The same flow, seen from the other side.
    #[must_use]
    pub fn reversed(self) -> Self {
        match self {
            Self::SendOnly => Self::RecvOnly,
            Self::RecvOnly => Self::SendOnly,
            both_or_neither => both_or_neither,
        }
    }

    fn word(self) -> &'static str {
        ["sendrecv", "sendonly", "recvonly", "inactive"][self as usize]
    }
}

/// Which side opens the connection (RFC 6135).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setup {
    /// This one.
    Active,
    /// The other.
    Passive,
    /// The answerer chooses.
    ActPass,
}

impl Setup {
    const ALL: [Self; 3] = [Self::Active, Self::Passive, Self::ActPass];

    fn word(self) -> &'static str {
        ["active", "passive", "actpass"][self as usize]
    }
}

/// The offer or answer of an MSRP session (TS 24.282 9.2.3.2.1, 10.2.5.2.1).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct MsrpSdp {
    /// The writer's MSRP path, from which the address, port and protocol are also taken.
    pub path: String,
    /// Which way messages go.
    pub direction: Direction,
    /// Who connects. If the offer does not say, the offerer does.
    pub setup: Option<Setup>,
    /// The media types that are accepted. Do not enforce them: a file offer omits the file's.
    pub accept_types: Vec<String>,
    /// The file, in a file distribution (RFC 5547).
    pub file: Option<FileMetadata>,
    /// Identifies the transfer of that file.
    pub file_transfer_id: Option<String>,
    /// The value of `a=key-mgmt`, to be relayed untouched.
    pub key_management: Option<String>,
    /// The version in the `o=` line.
    pub version: u64,
    /// The other m-lines, as refused (RFC 3264 §6), and how many of them come before this one.
    refused: (Vec<String>, usize),
}

impl MsrpSdp {
    /// A description that accepts the signalling and payload types.
    pub fn new(path: impl Into<String>, direction: Direction, setup: Setup) -> Self {
        Self {
            path: path.into(),
            direction,
            setup: Some(setup),
            accept_types: [mime::SIGNALLING, mime::PAYLOAD].map(str::to_owned).into(),
            file: None,
            file_transfer_id: None,
            key_management: None,
            version: 1,
            refused: (Vec::new(), 0),
        }
    }

    /// The answer that accepts this offer and refuses its other m-lines.
    #[must_use]
    pub fn answer(&self, path: impl Into<String>, setup: Setup) -> Self {
        Self {
            file: self.file.clone(),
            file_transfer_id: self.file_transfer_id.clone(),
            refused: self.refused.clone(),
            ..Self::new(path, self.direction.reversed(), setup)
        }
    }
}

impl Format for MsrpSdp {
    const MIME: &'static str = mime::SDP;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        let mut session = parse(data)?;
        let usable = |m: &sdp_types::Media| {
            m.media == "message" && m.proto.ends_with("/MSRP") && m.port != 0
        };
        let index = session
            .medias
            .iter()
            .position(usable)
            .ok_or(Error::Missing("the MSRP m-line"))?;
        let media = session.medias.remove(index);
        let get = |name| attribute(&session, &media, name);
        let path = get("path").ok_or(Error::Missing("a=path"))?;
        Uri::parse(path).ok_or(Error::Malformed("a=path"))?;
        let mut attributes = media.attributes.iter().chain(&session.attributes);
        let direction =
            attributes.find_map(|a| Direction::ALL.into_iter().find(|d| d.word() == a.attribute));
        let file = get("file-selector").map(|_| {
            let mut file = FileMetadata::default();
            media
                .attributes
                .iter()
                .for_each(|a| file.read(&a.attribute, a.value.as_deref().unwrap_or_default()));
            file
        });
        let refused = session
            .medias
            .iter()
            .map(|m| format!("m={} 0 {} {}", m.media, m.proto, m.fmt));
        Ok(Self {
            path: path.to_owned(),
            direction: direction.unwrap_or(Direction::SendRecv),
            setup: Setup::ALL
                .into_iter()
                .find(|setup| Some(setup.word()) == get("setup")),
            accept_types: get("accept-types")
                .unwrap_or_default()
                .split_whitespace()
                .map(str::to_owned)
                .collect(),
            file,
            file_transfer_id: get("file-transfer-id").map(str::to_owned),
            key_management: get("key-mgmt").map(str::to_owned),
            version: session.origin.sess_version,
            refused: (refused.collect(), index),
        })
    }

    fn encode(&self) -> Vec<u8> {
        // The last URI of a path is its writer's own.
        let own = self
            .path
            .split_whitespace()
            .next_back()
            .and_then(Uri::parse);
        let own = own.unwrap_or(Uri::new(false, "0.0.0.0", 9, ""));
        let mut lines = Lines::start(own.host, self.version);
        let refuse = |lines: &mut Lines, others: &[String]| {
            for line in others {
                lines.push(line);
                lines.connection(own.host);
            }
        };
        let (before, after) = self.refused.0.split_at(self.refused.1);
        refuse(&mut lines, before);
        lines.push(format_args!(
            "m=message {} TCP/{}MSRP *",
            own.port,
            if own.secure { "TLS/" } else { "" }
        ));
        lines.connection(own.host);
        lines.push(format_args!("a={}", self.direction.word()));
        lines.attribute("path", Some(&self.path));
        lines.attribute("accept-types", Some(self.accept_types.join(" ")));
        lines.attribute("setup", self.setup.map(Setup::word));
        for (name, value) in self.file.iter().flat_map(FileMetadata::attributes) {
            lines.attribute(name, Some(value));
        }
        lines.attribute("file-transfer-id", self.file_transfer_id.as_ref());
        lines.attribute("key-mgmt", self.key_management.as_ref());
        refuse(&mut lines, after);
        lines.0.into_bytes()
    }
}
