use mbcast_signalling::{FdDisposition, Ids, OutcomeList, SdsDisposition, Service, Tally, Warning};

use crate::round_trip;

#[test]
fn services_are_found_in_either_coding() {
    assert_eq!(
        Service::Sds.accept_contact(),
        [
            "*;+g.3gpp.mcdata.sds;require;explicit",
            "*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.sds\";require;explicit"
        ]
    );
    for service in [Service::Base, Service::Sds, Service::Fd, Service::Ip] {
        assert_eq!(Service::find(service.icsi()), Some(service));
        assert_eq!(
            Service::find(&service.accept_contact().join(",")),
            Some(service)
        );
    }
    assert_eq!(
        Service::find("urn:urn-7:3gpp-service.ims.icsi.mcdata.sdsx"),
        None
    );
}

#[test]
fn a_warning_carries_its_code_and_status() {
    let header = Warning::W141.header("host");
    assert_eq!(
        header,
        "399 host \"141 user unknown to the participating function\""
    );
    assert_eq!(
        Warning::code_in(&header)
            .and_then(Warning::new)
            .map(Warning::status),
        Some(404)
    );
}

#[test]
fn a_tally_counts_each_user_once() {
    use SdsDisposition::*;
    let mut tally = Tally::default();
    let reports = [
        ("a", Delivered),
        ("a", Delivered),
        ("b", Read),
        ("c", Read),
        ("c", Delivered),
        ("c", DeliveredAndRead),
        ("d", Undelivered),
    ];
    assert_eq!(
        reports.map(|(user, kind)| tally.record_sds(user, kind)),
        [true, false, true, true, true, false, false]
    );
    let sum = tally.aggregate(Ids::random());
    round_trip(&sum);
    assert_eq!((sum.total, sum.read_only, sum.delivered_only), (3, 1, 1));
    assert_eq!([sum.read_list, sum.delivered_list], [["b"], ["a"]]);
}

#[test]
fn a_download_report_has_one_list() {
    let mut tally = Tally::default();
    tally.record_fd("a", FdDisposition::Completed);
    tally.record_fd("b", FdDisposition::Accepted);
    let sum = tally.aggregate(Ids::random());
    assert_eq!(
        (sum.total, sum.outcome_list),
        (1, Some(OutcomeList::Successful(vec!["a".into()])))
    );
    tally.record_fd("b", FdDisposition::Rejected);
    let sum = tally.aggregate(Ids::random());
    round_trip(&sum);
    assert_eq!(
        (sum.total, sum.successful, sum.outcome_list),
        (2, 1, Some(OutcomeList::Unsuccessful(vec!["b".into()])))
    );
}
