use std::time::Duration;

use mbcast_signalling::*;
use proptest::prelude::*;

use crate::round_trip;

fn info(parameters: &str) -> Result<Info, Error> {
    Info::decode(
        format!("<mcdatainfo><mcdata-Params>{parameters}</mcdata-Params></mcdatainfo>").as_bytes(),
    )
}

#[test]
fn parameters_are_written_in_the_order_and_form_of_the_schema() {
    let mut info = Info::new(RequestType::GroupSds);
    (info.request_uri, info.alert, info.emergency) =
        (Some("sip:g@x".into()), Some(true), Some(true));
    (info.store_specific_group, info.delivery) = (Some(false), Some(Delivery::Unicast));
    assert_eq!(
        round_trip(&info),
        concat!(
            r#"<?xml version="1.0" encoding="UTF-8"?><mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>"#,
            r#"<request-type>group-sds</request-type>"#,
            r#"<mcdata-request-uri type="Normal"><mcdataURI>sip:g@x</mcdataURI></mcdata-request-uri>"#,
            r#"<alert-ind type="Normal"><mcdataBoolean>true</mcdataBoolean></alert-ind>"#,
            r#"<anyExt><emergency-ind>true</emergency-ind>"#,
            r#"<store-specific-group-comms-in-msgstore>disable</store-specific-group-comms-in-msgstore>"#,
            r#"<delivery xmlns="urn:mbcast:ns:mcdata:1.0">unicast</delivery></anyExt></mcdata-Params></mcdatainfo>"#,
        )
    );
}

#[test]
fn parameters_are_read_on_either_level_wrapped_or_bare() {
    let read = info(
        "<p:emergency-ind xmlns:p='x'><mcdataBoolean> 1 </mcdataBoolean></p:emergency-ind><unknown/>\
         <mcdata-access-token><!-- c -->secret</mcdata-access-token><anyExt><request-type>new</request-type></anyExt>",
    )
    .unwrap();
    assert!(!format!("{read:?}").contains("secret"));
    assert_eq!(
        (read.emergency, read.request_type),
        (Some(true), Some(RequestType::Other("new".into())))
    );
    assert_eq!(read.access_token.unwrap(), "secret");
    assert_eq!(
        info("<alert-ind>maybe</alert-ind>"),
        Err(Error::Malformed("alert-ind"))
    );
    assert_eq!(
        info("<originated-by type='Encrypted'><x/></originated-by>"),
        Err(Error::Encrypted("originated-by"))
    );
}

#[test]
fn entities_and_oversize_documents_are_refused() {
    let entity = "<!DOCTYPE mcdatainfo [<!ENTITY e 'x'>]><mcdatainfo>&e;</mcdatainfo>";
    assert!(matches!(
        Info::decode(entity.as_bytes()),
        Err(Error::Syntax { .. })
    ));
    let nested = |levels| info(&["<a>".repeat(levels), "</a>".repeat(levels)].concat());
    assert!(nested(30).is_ok());
    for refused in [nested(31), nested(100_000), info(&" ".repeat(1 << 20))] {
        assert!(matches!(refused, Err(Error::Limit { .. })));
    }
    assert_eq!(Info::decode(b"<other/>"), Err(Error::Missing("mcdatainfo")));
}

#[test]
fn attributes_are_limited_along_each_path() {
    let tag = |count: usize, end: &str| {
        let attributes: String = (0..count).map(|n| format!(" xmlns:p{n}='u'")).collect();
        format!("<a{attributes}{end}>")
    };
    assert!(info(&tag(128, "/").repeat(3)).is_ok());
    assert!(
        info(
            &[tag(64, ""), tag(64, "/"), "</a>".into()]
                .concat()
                .repeat(2)
        )
        .is_ok()
    );
    for refused in [
        tag(129, "/"),
        [tag(64, ""), tag(65, "/"), "</a>".into()].concat(),
    ] {
        assert!(matches!(
            info(&refused),
            Err(Error::Limit { limit: 128, .. })
        ));
    }
}

#[test]
fn presence_tells_affiliations_from_aliases() {
    for (subject, expected) in [
        (
            Subject::Affiliation,
            r#"<mcdataPI10:affiliation group="sip:g@x" status="affiliated"/>"#,
        ),
        (
            Subject::Alias,
            r#"<mcdataPIFA10:functionalAlias functionalAliasID="sip:g@x" status="activated"/>"#,
        ),
    ] {
        let mut presence = Presence::new(subject, "sip:a@x");
        round_trip(&presence);
        presence.tuples.push(Tuple::new(
            "urn:uuid:1",
            vec![Entry::new("sip:g@x", Some(EntryState::Joined))],
        ));
        (presence.publication_id, presence.take_over) =
            (Some("7".into()), subject == Subject::Alias);
        assert!(round_trip(&presence).contains(expected));
    }
}

#[test]
fn a_location_report_spells_its_cell_in_bits() {
    let cell: Ecgi = "001-01-0000005".parse().unwrap();
    assert_eq!((cell.mcc(), cell.mnc(), cell.cell()), (1, 1, 5));
    assert_eq!(cell.to_string(), "001-01-0000005");
    let mut report = LocationReport::default();
    (report.cell, report.service_area, report.coordinate) =
        (Some(cell), Some(9), Coordinate::from_degrees(45.0, -90.0));
    let text = round_trip(&Location::Report(report));
    assert!(text.contains("<Ecgi>0010010000000000000000000000000101</Ecgi>"));
    assert!(text.contains(r#"<longitude type="Normal"><threebytes>12582912</threebytes>"#));
    round_trip(&Location::request("1"));
    round_trip(&Location::configuration(Duration::from_secs(5)));
}

#[test]
fn service_areas_are_read_bare_or_counted() {
    let text = "<mcdata-mbms-usage-info><announcement><TMGI>000001</TMGI><mbms-service-areas>\
        <mbms-service-area-id>000A</mbms-service-area-id><mbms-service-area-id>01000b000c</mbms-service-area-id>\
        </mbms-service-areas><GPMS>2</GPMS></announcement><version>1</version></mcdata-mbms-usage-info>";
    let mut usage = MbmsUsage::decode(text.as_bytes()).unwrap();
    assert_eq!(usage.announcements[0].service_areas, [10, 11, 12]);
    let mut status = ListeningStatus::new(false, vec![usage.announcements[0].tmgi]);
    (status.session, status.general_purpose) = (Some("sip:s@x".into()), Some(false));
    usage.listening.push(status);
    usage.suspensions.push(SuspensionStatus::default());
    assert!(
        round_trip(&usage).contains("<mbms-listening-status><mbms-listening-status>not-listening<")
    );
}

proptest! {
    #[test]
    fn text_stays_text(text in r#"x[<>&"'\]\r\n\t;#a-zé]{0,20}x"#, time: u32) {
        round_trip(&ResourceList::new([&text, &text]));
        round_trip(&PocSettings::new(&text));
        let mut control = StoreControl::default();
        (control.enable_users, control.disable_groups) = (vec![text.clone()], vec![text.clone()]);
        round_trip(&control);
        let mut download = MbmsDownload::new(&text, &text);
        download.idle = Some(Duration::from_millis(time.into()));
        round_trip(&download);
        let mut reception = Reception::default();
        reception.repaired_bytes = time.into();
        round_trip(&reception);
    }

    #[test]
    fn any_text_gives_a_well_formed_document(text in "(?s).*") {
        prop_assert!(PocSettings::decode(&PocSettings::new(text).encode()).is_ok());
    }
}
