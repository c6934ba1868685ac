//! SA files and reception reports.

use std::io::Write;
use std::time::Duration;

use mbcast_flute::*;

use crate::support::*;

fn announcement() -> ServiceAnnouncement {
    let mut session = Session::new("239.1.2.3:4000".parse().unwrap(), 7);
    (session.source, session.ttl) = (Some("192.0.2.1".parse().unwrap()), 16);
    session.tmgi = Some([0, 0, 0x10, 0x09, 0xf1, 0x65]);
    (session.start, session.stop, session.bitrate_kbps) = (Some(at(0)), Some(at(60)), Some(2000));
    (session.code, session.repair_percent) = (Code::Raptor, Some(20));
    let mut repair = Procedure::new("http://repair.example/r?key=a&b");
    (repair.offset, repair.random_period) = (Duration::from_secs(2), Duration::from_secs(10));
    let mut report = ReportProcedure::new(Procedure::new("http://report.example/"));
    (report.kind, report.sample_percent) = (ReportKind::StaRAll, 12.5);
    (session.file_repair, session.reception_report) = (Some(repair), Some(report));
    let mut file = ScheduledFile::new("http://cdn.example/a?b&c");
    file.window = Some((at(5), at(9)));
    let mut service = Service::new("urn:example:maps");
    (service.class, service.names) = (
        Some("urn:example:class".into()),
        vec!["Maps & <plans> für all".into()],
    );
    (service.languages, service.service_areas) = (vec!["en".into()], vec![1, 65_535]);
    (service.sessions, service.files) = (vec![session], vec![file]);
    let mut announcement = ServiceAnnouncement::new(service);
    let mut second = Service::new("urn:example:second");
    second
        .sessions
        .push(Session::new("[ff3e::1]:4002".parse().unwrap(), 0));
    announcement.services.push(second);
    (
        announcement.version,
        announcement.valid_from,
        announcement.valid_until,
    ) = (3, Some(at(0)), Some(at(99)));
    announcement
}

fn text() -> String {
    String::from_utf8(announcement().to_bytes()).unwrap()
}

#[test]
fn the_session_description_has_the_lines_of_ts_26_346_clause_7_3() {
    let sdp = announcement().services[0].sessions[0].to_sdp();
    for line in [
        "t=4008988800 4008988860",
        "a=mbms-mode:broadcast-mbsfn 269087077",
        "a=source-filter: incl IN IP4 * 192.0.2.1",
        "a=flute-tsi:7",
        "a=FEC-declaration:0 encoding-id=1",
        "m=application 4000 FLUTE/UDP 0",
        "c=IN IP4 239.1.2.3/16",
    ] {
        assert!(sdp.contains(&format!("\r\n{line}\r\n")), "{line} in {sdp}");
    }
}

#[test]
fn an_sa_file_reads_the_same_however_it_was_saved() {
    let text = text();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(text.as_bytes()).unwrap();
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let deployed = text
        .replace("\r\n", "\n")
        .replace("part--", "part")
        .replace("mbcast-part", "a&b--");
    for bytes in [
        text.clone().into(),
        gzip.finish().unwrap(),
        utf16,
        text.replace("\r\n", "\r").into(),
        deployed.into(),
        format!("\u{feff}\n{text}").into(),
    ] {
        assert_eq!(ServiceAnnouncement::parse(&bytes), Ok(announcement()));
    }
}

#[test]
fn a_fault_is_named_with_its_part() {
    for (from, to, message) in [
        (
            "a=flute-tsi:7",
            "a=flute-tsi:x",
            "file:///1-session.sdp: a=flute-tsi cannot be \"x\"",
        ),
        ("c=IN IP4 239.1.2.3/16\r\n", "", "no c= line"),
        (
            "Content-Location: file:///1-session.sdp",
            "Content-Location: x",
            "file:///1-session.sdp is not in the file",
        ),
        (">65535<", ">65536<", "serviceArea cannot be"),
        ("StaR-all", "all", "procedures.xml: reportType cannot be"),
        (
            "Type: application/mbms-user",
            "Type: application/x",
            "describes a service",
        ),
    ] {
        let error = ServiceAnnouncement::parse(text().replace(from, to).as_bytes())
            .unwrap_err()
            .to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_cut_sa_file_never_yields_another_session() {
    let bytes = announcement().to_bytes();
    for len in (0..bytes.len()).step_by(7) {
        if let Ok(parsed) = ServiceAnnouncement::parse(&bytes[..len]) {
            assert_eq!(parsed, announcement());
        }
    }
}

#[test]
fn procedures_give_waits_urls_and_samples() {
    let session = announcement().services.remove(0).sessions.remove(0);
    let (repair, report) = (
        session.file_repair.unwrap(),
        session.reception_report.unwrap(),
    );
    assert_eq!(
        [0.0, 0.5, 1.0].map(|draw| repair.back_off(draw).as_secs()),
        [2, 7, 12]
    );
    assert!(
        repair
            .file_urls("file:///a b")
            .eq(["http://repair.example/r?key=a&b&fileURI=file%3A%2F%2F%2Fa%20b"])
    );
    assert!(report.is_sampled(0.12) && !report.is_sampled(0.13));
}

#[test]
fn each_kind_of_report_lists_the_files_it_should() {
    let mut received = ReportedFile::new("file:///a&b", true);
    received.md5 = Some([9; 16]);
    let files = [received, ReportedFile::new("file:///c", false)];
    for (kind, listed) in [
        (ReportKind::RAck, 1),
        (ReportKind::StaR, 1),
        (ReportKind::StaRAll, 2),
        (ReportKind::StaROnly, 0),
    ] {
        let mut report = ReceptionReport::new(kind);
        (report.client_id, report.files) = (Some("unit 5".into()), files.to_vec());
        let parsed = ReceptionReport::parse(report.to_xml().as_bytes());
        report.files.truncate(listed);
        assert_eq!(parsed, Ok(vec![report]));
    }
    assert!(ReceptionReport::parse(b"<other/>").is_err());
}

#[test]
fn a_share_of_receivers_is_a_percentage() {
    for (share, accepted) in [
        (0.0, true),
        (100.0, true),
        (100.5, false),
        (f64::NAN, false),
    ] {
        let mut reports = ReportProcedure::new(Procedure::new("http://h/report"));
        reports.sample_percent = share;
        let mut session = Session::new(([232, 0, 0, 1], 5000).into(), 1);
        session.reception_report = Some(reports);
        let mut service = Service::new("urn:s");
        service.sessions.push(session);
        let file = ServiceAnnouncement::new(service).to_bytes();
        assert_eq!(ServiceAnnouncement::parse(&file).is_ok(), accepted);
    }
}
