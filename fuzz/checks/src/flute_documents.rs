//! Service announcement files, with their SDP, and reception reports.

use std::io::Write;
use std::time::Duration;

use mbcast_flute::*;

use crate::flute_packets::start_time;
use crate::settled;

/// A document can be written and read again, and still says where each session is.
pub(crate) fn check(data: &[u8]) {
    if let Ok(announcement) = ServiceAnnouncement::parse(data) {
        let again = settled(&announcement, |a| ServiceAnnouncement::parse(&a.to_bytes()));
        let place = |(_, s): (_, &Session)| (s.destination, s.tsi, s.source, s.tmgi, s.code);
        assert!(
            again
                .sessions()
                .map(place)
                .eq(announcement.sessions().map(place))
        );
        for procedure in announcement
            .sessions()
            .filter_map(|(_, s)| s.file_repair.as_ref())
        {
            assert!(procedure.back_off(0.5) <= procedure.offset + procedure.random_period);
        }
    }
    for report in ReceptionReport::parse(data).into_iter().flatten() {
        let again = settled(&report, |report| {
            ReceptionReport::parse(report.to_xml().as_bytes()).map(|mut reports| reports.remove(0))
        });
        let received =
            |report: &ReceptionReport| report.files.iter().filter(|file| file.received).count();
        assert_eq!(
            (again.kind, received(&again)),
            (report.kind, received(&report))
        );
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (start, stop) = (start_time(), start_time() + Duration::from_secs(60));
    let mut session = Session::new(([232, 0, 0, 1], 5000).into(), 1);
    (session.source, session.tmgi) = (Some([192, 0, 2, 1].into()), Some([0, 0, 1, 0, 0xf1, 0x10]));
    (session.start, session.stop, session.bitrate_kbps) = (Some(start), Some(stop), Some(64));
    (session.code, session.repair_percent) = (Code::Raptor, Some(20));
    session.file_repair = Some(Procedure::new("http://h/repair"));
    session.reception_report = Some(ReportProcedure::new(Procedure::new("http://h/report")));
    let mut file = ScheduledFile::new("http://h/f");
    file.window = Some((start, stop));
    let mut service = Service::new("urn:s");
    (service.names, service.service_areas) = (vec!["A & B".into()], vec![1]);
    (service.sessions, service.files) = (vec![session], vec![file]);
    let mut announcement = ServiceAnnouncement::new(service);
    (announcement.valid_from, announcement.valid_until) = (Some(start), Some(stop));
    let plain = announcement.to_bytes();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let packed = gzip
        .write_all(&plain)
        .and_then(|()| gzip.finish())
        .expect("it is in memory");

    let report = |kind| {
        let mut report = ReceptionReport::new(kind);
        (report.client_id, report.session_id) = (Some("c".into()), Some("192.0.2.1:1".into()));
        report.files = vec![ReportedFile::new("a", true), ReportedFile::new("b", false)];
        report.files[0].md5 = Some([1; 16]);
        report.to_xml()
    };
    let utf16 = format!("\u{feff}{}", report(ReportKind::StaROnly));
    vec![
        plain,
        packed,
        report(ReportKind::RAck).into(),
        report(ReportKind::StaRAll).into(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ]
}
