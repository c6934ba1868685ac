//! Prints what an SA file announces, or with no argument writes a sample one.
//!
//! `cargo run -p mbcast-flute --example announcement -- service.sa`

use std::error::Error;
use std::io::Write;
use std::time::{Duration, SystemTime};

use mbcast_flute::{
    Code, Procedure, ReportProcedure, ScheduledFile, Service, ServiceAnnouncement, Session,
    file_url,
};

fn main() -> Result<(), Box<dyn Error>> {
    let Some(path) = std::env::args_os().nth(1) else {
        return Ok(std::io::stdout().write_all(&sample()?.to_bytes())?);
    };
    let announcement = ServiceAnnouncement::parse(&std::fs::read(path)?)?;
    for (service, session) in announcement.sessions() {
        println!("service {}", service.id);
        println!("names {}", service.names.join(" | "));
        println!("areas {:?}", service.service_areas);
        print!("{}", session.to_sdp().replace('\r', ""));
    }
    Ok(())
}

fn sample() -> Result<ServiceAnnouncement, Box<dyn Error>> {
    let (start, stop) = (
        SystemTime::now(),
        SystemTime::now() + Duration::from_secs(3600),
    );
    let mut session = Session::new("127.0.0.1:4000".parse()?, 1);
    (session.code, session.start, session.stop) = (Code::Raptor, Some(start), Some(stop));
    session.file_repair = Some(Procedure::new("http://127.0.0.1:8000/repair"));
    session.reception_report = Some(ReportProcedure::new(Procedure::new(
        "http://127.0.0.1:8000/reports",
    )));
    let mut file = ScheduledFile::new(file_url("map.png"));
    file.window = Some((start, stop));
    let mut service = Service::new("urn:example:maps");
    (service.names, service.service_areas) = (vec!["Maps".into()], vec![1]);
    (service.sessions, service.files) = (vec![session], vec![file]);
    Ok(ServiceAnnouncement::new(service))
}
