//! ALC packets and FDT Instances, through a whole FLUTE receiver.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_flute::*;

use crate::{choice, choosing};

/// Parts the steps of an input, each of which starts with its kind. Unlike a length, it stays
/// right when bytes are inserted.
const SEPARATOR: &[u8] = b"\xfe\xfd";
const PACKET: u8 = 0;
/// A document, which is given a sound packet.
const FDT: u8 = 1;
/// A new receiver resumes from the state folder.
const RESTART: u8 = 2;
const WAIT: u8 = 3;

/// Small, so that short inputs spill to disk and push files out.
const MEMORY_BYTES: usize = 2000;
const MAX_FILE_BYTES: u64 = 4000;

pub(crate) fn start_time() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

/// An FDT Instance around `files`, valid at [`start_time`].
pub(crate) fn fdt(files: &str) -> String {
    format!(
        r#"<FDT-Instance Expires="4008989800" FEC-OTI-Encoding-Symbol-Length="1" FEC-OTI-Maximum-Source-Block-Length="64">{files}</FDT-Instance>"#
    )
}

/// The one packet of an FDT Instance in session 1.
pub(crate) fn fdt_packet(document: &[u8]) -> Vec<u8> {
    let lct = [
        0x10, 0x10, 8, 0, 0, 0, 0, 0, 0, 1, 0, 0, 192, 0x10, 0, 1, 64, 4,
    ];
    let length = &(document.len() as u64).to_be_bytes()[2..];
    [
        &lct,
        length,
        &[0, 0, 0xff, 0xff, 0, 0, 0, 1],
        &[0; 4],
        document,
    ]
    .concat()
}

fn open(folder: &Path) -> Receiver {
    let mut config = ReceiverConfig::new(folder.join("out"));
    config.state_dir = Some(folder.join("state"));
    (config.memory_bytes, config.early_bytes) = (MEMORY_BYTES, MEMORY_BYTES);
    (config.max_file_bytes, config.max_block_bytes) = (MAX_FILE_BYTES, 1 << 16);
    config.max_unfinished = 3;
    Receiver::new(config).expect("the folder can be written")
}

/// Memory stays within its limit, a file is published whole and inside its folder, and repair
/// brings every unfinished file to an end.
pub(crate) fn check(mut data: &[u8]) {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    let (folder, mut now) = (folder.path(), start_time());
    let mut receiver = open(folder);
    while !data.is_empty() {
        let end = memchr::memmem::find(data, SEPARATOR).unwrap_or(data.len());
        let (kind, step) = choice(&data[..end]);
        data = data.get(end + SEPARATOR.len()..).unwrap_or_default();
        match kind as u8 % 4 {
            PACKET => hear(&mut receiver, now, step),
            FDT => hear(&mut receiver, now, &fdt_packet(step)),
            RESTART => {
                drop(receiver);
                receiver = open(folder);
            }
            _ => now += Duration::from_secs(700),
        }
        poll(&mut receiver, folder);
    }
    for id in receiver.unfinished().into_iter().take(4) {
        repair(&mut receiver, id);
        poll(&mut receiver, folder);
    }
}

fn hear(receiver: &mut Receiver, now: SystemTime, packet: &[u8]) {
    let faults = |stats: &ReceiverStats| stats.malformed_packets + stats.bad_fdts;
    let before = faults(receiver.stats());
    let refused = receiver.handle_packet(now, packet).is_err();
    assert!(!refused || faults(receiver.stats()) > before);
    assert!(receiver.buffered_bytes() <= MEMORY_BYTES);
}

fn poll(receiver: &mut Receiver, folder: &Path) {
    while let Some(event) = receiver.poll_event() {
        if let ReceiverEvent::Completed {
            entry,
            path,
            progress,
            ..
        } = event
        {
            let out = folder
                .join("out")
                .canonicalize()
                .expect("the folder exists");
            assert!(
                path.canonicalize()
                    .expect("the file exists")
                    .starts_with(out)
            );
            let size = path.metadata().expect("the file exists").len();
            assert!(size <= MAX_FILE_BYTES && entry.length.is_none_or(|length| length == size));
            assert_eq!(progress.received(), progress.length);
        }
    }
}

fn repair(receiver: &mut Receiver, id: ObjectId) {
    let mut fetched = 0;
    while let Ok(ranges @ [_, ..]) = receiver.missing(id, 8).as_deref() {
        assert!(ranges.len() <= 8 && ranges.is_sorted_by(|a, b| a.end < b.start));
        for range in ranges {
            let bytes = vec![0; (range.end - range.start) as usize];
            fetched += bytes.len() as u64;
            assert!(!bytes.is_empty() && fetched <= MAX_FILE_BYTES);
            receiver
                .handle_repair(id, range.start, &bytes)
                .expect("it asked for these bytes");
        }
    }
}

fn session(code: Code) -> Vec<Vec<u8>> {
    let mut config = SenderConfig::new(1);
    (config.code, config.profile, config.repair_percent) = (code, Profile::for_code(code), 50);
    (config.symbol_size, config.block_symbols) = (Some(8), Some(6));
    let mut object = Object::from_bytes(file_url("a"), Vec::from_iter(0..90).into());
    object.compute_md5().expect("it is in memory");
    let mut sender = Sender::new(config).expect("the settings are in range");
    sender
        .push(start_time(), object)
        .expect("the queue is empty");
    sender.close();
    let (mut workspace, mut buffer, mut packets) = (Workspace::new(), [0; 4000], Vec::new());
    while !sender.is_idle() {
        if let Transmit::Packets { count, len } =
            sender.poll_transmit(start_time(), &mut workspace, &mut buffer, 0, 8)
        {
            packets.extend(buffer.chunks(len).take(count).map(<[u8]>::to_vec));
        }
    }
    packets
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for code in [Code::NoCode, Code::Raptor, Code::RaptorQ] {
        let packets = session(code);
        // The FDT has TOI 0.
        let (fdts, files): (Vec<_>, Vec<_>) =
            packets.iter().partition(|packet| packet[10..12] == [0, 0]);
        let step = |packet: &&Vec<u8>| choosing(PACKET, packet);
        // One packet comes early and one is lost.
        let mut steps = vec![
            step(&files[1]),
            step(&fdts[0]),
            step(&files[2]),
            vec![RESTART],
        ];
        steps.extend(files[3..].iter().take(20).map(step));
        seeds.push(steps.join(SEPARATOR));
    }
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let packed = gzip
        .write_all(&[0; 99])
        .and_then(|()| gzip.finish())
        .expect("it is in memory");
    let files = format!(
        r#"<Base-URL-1>http://h/</Base-URL-1><File TOI="2" Content-Location="http://h/a/%2e%2e/b?c" Content-Length="0"/>
<File TOI="1" Content-Location="z" Content-Encoding="gzip" Content-Length="99" Transfer-Length="{}" File-ETag="e">
<Alternate-Content-Location-1><Alternate-Content-Location>z</Alternate-Content-Location></Alternate-Content-Location-1></File>
<File TOI="3" Content-Location="r" Content-Length="150" FEC-OTI-FEC-Encoding-ID="1" FEC-OTI-Encoding-Symbol-Length="8" FEC-OTI-Scheme-Specific-Info="AAICBA=="/>"#,
        packed.len()
    );
    let file_packet = [
        &[0x10, 0x11, 3, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0],
        &packed[..],
    ]
    .concat();
    let steps = [
        choosing(FDT, fdt(&files)),
        choosing(PACKET, file_packet),
        vec![WAIT],
    ];
    seeds.push(steps.join(SEPARATOR));
    seeds
}
