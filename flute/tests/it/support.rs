//! Senders, receivers and hand-made packets.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_fec::PayloadId;
use mbcast_flute::*;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

pub(crate) type Change<T> = fn(&mut T);

pub(crate) const CODES: [Code; 3] = [Code::NoCode, Code::Raptor, Code::RaptorQ];
pub(crate) const ID: ObjectId = ObjectId { tsi: 1, toi: 1 };
/// NTP seconds at `at(0)`.
pub(crate) const NTP_START: u64 = 1_800_000_000 + 2_208_988_800;

pub(crate) fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}

pub(crate) fn content(len: usize, seed: u64) -> Vec<u8> {
    let mut data = vec![0; len];
    SmallRng::seed_from_u64(seed).fill(&mut data[..]);
    data
}

pub(crate) fn object(name: &str, data: &[u8]) -> Object {
    let mut object = Object::from_bytes(file_url(name), data.to_vec().into());
    object.compute_md5().unwrap();
    object
}

pub(crate) fn config(code: Code) -> SenderConfig {
    let mut config = SenderConfig::new(1);
    (config.code, config.profile) = (code, Profile::for_code(code));
    config
}

/// Blocks of 100 symbols of 64 bytes: many blocks from little data.
pub(crate) fn small_blocks(code: Code) -> SenderConfig {
    let mut config = config(code);
    (config.symbol_size, config.block_symbols) = (Some(64), Some(100));
    config
}

/// One call of `poll_transmit`.
pub(crate) fn poll(sender: &mut Sender, ws: &mut Workspace, now: SystemTime) -> Vec<Vec<u8>> {
    let mut buffer = vec![0; 65_000];
    match sender.poll_transmit(now, ws, &mut buffer, 0, 44) {
        Transmit::Packets { count, len } => {
            buffer.chunks(len).take(count).map(<[u8]>::to_vec).collect()
        }
        Transmit::Busy | Transmit::Idle => Vec::new(),
    }
}

pub(crate) fn drain(sender: &mut Sender) -> Vec<Vec<u8>> {
    let (mut ws, mut packets) = (Workspace::new(), Vec::new());
    while !sender.is_idle() {
        packets.extend(poll(sender, &mut ws, at(0)));
    }
    packets
}

pub(crate) fn sender(config: SenderConfig, objects: impl IntoIterator<Item = Object>) -> Sender {
    let mut sender = Sender::new(config).unwrap();
    for object in objects {
        sender.push(at(0), object).unwrap();
    }
    sender
}

/// All the packets of a session with one file, `file`.
pub(crate) fn packets(config: SenderConfig, data: &[u8]) -> Vec<Vec<u8>> {
    drain(&mut sender(config, [object("file", data)]))
}

pub(crate) fn lose(mut packets: Vec<Vec<u8>>, share: f64, seed: u64) -> Vec<Vec<u8>> {
    let mut random = SmallRng::seed_from_u64(seed);
    packets.retain(|_| !random.random_bool(share));
    packets
}

/// This and the next three read the fixed header of the download profile (TS 26.346 §7.2.7).
pub(crate) fn is_fdt(packet: &[u8]) -> bool {
    packet[10..12] == [0, 0]
}

pub(crate) fn payload_id(packet: &[u8]) -> PayloadId {
    let code = Code::from_encoding_id(packet[3]).unwrap();
    let id = packet[4 * usize::from(packet[2])..].first_chunk();
    PayloadId::parse(code, *id.unwrap())
}

pub(crate) fn fdt_instance(packet: &[u8]) -> u32 {
    u32::from_be_bytes([0, packet[13] & 0x0f, packet[14], packet[15]])
}

pub(crate) fn fdt_text(packet: &[u8]) -> &str {
    str::from_utf8(&packet[36..]).unwrap()
}

/// A packet with an FDT Instance around these `File` elements, built without the sender.
pub(crate) fn fdt_packet(files: &str) -> Vec<u8> {
    let xml = format!(
        r#"<FDT-Instance xmlns="urn:IETF:metadata:2005:FLUTE:FDT" Expires="{}" FEC-OTI-Encoding-Symbol-Length="1000"
            FEC-OTI-Maximum-Source-Block-Length="1000">{files}</FDT-Instance>"#,
        NTP_START + 60
    );
    document_packet(xml)
}

pub(crate) fn document_packet(xml: String) -> Vec<u8> {
    let header = format!(
        "101008000000000000010000c01000014004{:012x}0000ffff0000000100000000",
        xml.len()
    );
    [hex::decode(header).unwrap(), xml.into_bytes()].concat()
}

pub(crate) fn file_packet(toi: u16, sbn: u16, esi: u16, symbols: &[u8]) -> Vec<u8> {
    [
        &hex::decode(format!("10100300000000000001{toi:04x}{sbn:04x}{esi:04x}")).unwrap(),
        symbols,
    ]
    .concat()
}

/// A receiver in a folder of its own, and what it has reported.
pub(crate) struct Terminal {
    pub(crate) receiver: Receiver,
    pub(crate) events: Vec<ReceiverEvent>,
    pub(crate) folder: TempDir,
}

impl Terminal {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(adjust: impl FnOnce(&mut ReceiverConfig)) -> Self {
        Self::in_folder(TempDir::new().unwrap(), adjust)
    }

    pub(crate) fn in_folder(folder: TempDir, adjust: impl FnOnce(&mut ReceiverConfig)) -> Self {
        let mut config = ReceiverConfig::new(folder.path().join("out"));
        adjust(&mut config);
        Self {
            receiver: Receiver::new(config).unwrap(),
            events: Vec::new(),
            folder,
        }
    }

    pub(crate) fn hear(&mut self, packets: &[Vec<u8>]) {
        self.hear_at(at(0), packets);
    }

    pub(crate) fn hear_at(&mut self, now: SystemTime, packets: &[Vec<u8>]) {
        for batch in packets.chunks(44) {
            for packet in batch {
                self.receiver.handle_packet(now, packet).unwrap();
            }
            self.poll();
        }
    }

    pub(crate) fn poll(&mut self) {
        self.events
            .extend(std::iter::from_fn(|| self.receiver.poll_event()));
    }

    /// Repairs file `ID` from `data` until nothing is missing, and returns what was asked for.
    pub(crate) fn repair(&mut self, data: &[u8]) -> Vec<Range<u64>> {
        let mut asked = Vec::new();
        loop {
            let ranges = self.receiver.missing(ID, MAX_RANGES_PER_REQUEST).unwrap();
            if ranges.is_empty() {
                self.poll();
                return asked;
            }
            assert!(
                ranges.len() <= MAX_RANGES_PER_REQUEST
                    && ranges.is_sorted_by(|a, b| a.end < b.start)
            );
            for range in ranges {
                self.receiver
                    .handle_repair(
                        ID,
                        range.start,
                        &data[range.start as usize..range.end as usize],
                    )
                    .unwrap();
                asked.push(range);
            }
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("out").join(name)
    }

    pub(crate) fn has(&self, name: &str, data: &[u8]) -> bool {
        std::fs::read(self.path(name)).is_ok_and(|found| found == data)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.path("").read_dir().unwrap().next().is_none()
    }

    pub(crate) fn completed(&self) -> Vec<Progress> {
        let progress = |event: &ReceiverEvent| match event {
            ReceiverEvent::Completed { progress, .. } => Some(*progress),
            _ => None,
        };
        self.events.iter().filter_map(progress).collect()
    }

    pub(crate) fn failures(&self) -> Vec<&ReceiveError> {
        let errors = self.events.iter().map(|event| match event {
            ReceiverEvent::Failed { error, .. } => Some(error),
            _ => None,
        });
        errors.flatten().collect()
    }
}
