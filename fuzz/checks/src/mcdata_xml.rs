//! MCData's XML bodies.

use std::fmt::Debug;
use std::time::Duration;

use mbcast_signalling::*;

use crate::{choice, choosing, settled};

const FORMATS: [fn(&[u8]); 10] = [
    exact::<Info>,
    exact::<Presence>,
    exact::<MbmsUsage>,
    exact::<Aggregate>,
    exact::<ResourceList>,
    exact::<PocSettings>,
    exact::<StoreControl>,
    exact::<MbmsDownload>,
    exact::<Reception>,
    location,
];

/// A body comes back as it was read.
pub(crate) fn check(data: &[u8]) {
    let (format, document) = choice(data);
    FORMATS[format % FORMATS.len()](document);
}

fn exact<T: Format + PartialEq + Debug>(document: &[u8]) {
    if let Ok(value) = T::decode(document) {
        assert_eq!(T::decode(&value.encode()), Ok(value));
    }
}

fn location(document: &[u8]) {
    if let Ok(value) = Location::decode(document) {
        let again = settled(&value, |value| Location::decode(&value.encode()));
        // An interval of zero is written as one second.
        assert!(
            again == value
                || matches!(value, Location::Configuration { min_interval, .. } if min_interval.is_zero())
        );
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (user, tmgi) = (
        || "sip:a&b@x".to_owned(),
        Tmgi::from([0, 0, 1, 0, 0xf1, 0x10]),
    );
    let mut info = Info::new(RequestType::GroupSds);
    (info.request_uri, info.client_id, info.alert) = (Some(user()), Some(user()), Some(true));
    (info.priority, info.store_specific_group) = (Some(1), Some(false));
    info.delivery = Some(Delivery::Broadcast);
    let presence = |subject| {
        let mut presence = Presence::new(subject, user());
        presence.tuples = vec![Tuple::new(
            "1",
            vec![Entry::new(user(), Some(EntryState::Joined))],
        )];
        (presence.publication_id, presence.take_over) = (Some("7".into()), true);
        presence.encode()
    };
    let mut announcement = Announcement::new(tmgi);
    (announcement.qci, announcement.control_line) = (Some(70), Some(2));
    announcement.service_areas = vec![1, 2];
    let mut usage = MbmsUsage::from(announcement);
    usage.listening = vec![ListeningStatus::new(true, vec![tmgi])];
    usage.suspensions = vec![SuspensionStatus::default()];
    let mut aggregate = Aggregate::default();
    aggregate.read_list = vec![user()];
    aggregate.outcome_list = Some(OutcomeList::Successful(vec![user()]));
    let mut control = StoreControl::default();
    control.disable_users = vec![user()];
    let mut download = MbmsDownload::new("urn:s", "http://h/f");
    (download.tmgi, download.idle) = (Some(tmgi), Some(Duration::from_secs(1)));
    let mut report = LocationReport::default();
    (report.cell, report.service_area) = ("001-01-0000a1b".parse().ok(), Some(9));
    report.coordinate = Coordinate::from_degrees(45.0, -90.0);
    let min_interval = Duration::from_secs(5);
    vec![
        choosing(0, info.encode()),
        choosing(
            0,
            "<mcdatainfo><!-- c --><?p i?><anyExt><mc-org><![CDATA[<]]>&#x41;</mc-org></anyExt></mcdatainfo>",
        ),
        choosing(1, presence(Subject::Affiliation)),
        choosing(1, presence(Subject::Alias)),
        choosing(2, usage.encode()),
        choosing(3, aggregate.encode()),
        choosing(4, ResourceList::new([user(), user()]).encode()),
        choosing(5, PocSettings::new(user()).encode()),
        choosing(6, control.encode()),
        choosing(7, download.encode()),
        choosing(8, Reception::default().encode()),
        choosing(9, Location::Report(report).encode()),
        choosing(9, Location::request("1").encode()),
        choosing(9, Location::configuration(min_interval).encode()),
    ]
}
