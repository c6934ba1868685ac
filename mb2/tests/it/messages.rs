//! MB2-C bodies. Other people's decoders read them in `tests/interop`.

use std::time::{Duration, UNIX_EPOCH};

use mbcast_diameter::{Attribute, Avps, Group, Value};
use mbcast_mb2::control_plane::{
    ActionRequest, BearerRequest, BearerResponse, BearerResult, Features, Lifetime, avp,
};
use mbcast_mb2::{Area, Arp, CellList, Qos, ServiceArea};

fn octets<T: Value>(attribute: Attribute<T>, value: &T) -> String {
    hex::encode(attribute.avp(value).data())
}

fn read<T: Value>(attribute: Attribute<T>, octets: &str) -> Result<T, u32> {
    let avps = Avps::from_iter([attribute.raw(hex::decode(octets).unwrap())]);
    avps.required(attribute)
        .map_err(|violation| violation.result().0)
}

/// TS 29.061 17.7.6 and 20.5a.12: the count is one less than the length.
#[test]
fn areas_count_from_zero() {
    assert_eq!(
        octets(avp::SERVICE_AREA, &ServiceArea::new([2, 1]).unwrap()),
        "0100010002"
    );
    assert!(octets(avp::SERVICE_AREA, &ServiceArea::new(0..256).unwrap()).starts_with("ff0000"));
    let cells = CellList::new(["001-01-abcdef1".parse().unwrap()]).unwrap();
    assert_eq!(octets(avp::CELL_LIST, &cells), "000000f1100abcdef1");
    assert_eq!(read(avp::CELL_LIST, "000000f110fabcdef1"), Ok(cells));
    for wrong in ["", "00", "010001", "00000100"] {
        assert_eq!(read(avp::SERVICE_AREA, wrong), Err(5004));
    }
}

/// TS 29.061 17.7.7.
#[test]
fn a_lifetime_is_seconds_and_days() {
    for (seconds, written) in [
        (1, "000080"),
        (3600, "070800"),
        (86_401, "000081"),
        (19 * 86_400, "a8c012"),
    ] {
        let duration = Duration::from_secs(seconds);
        assert_eq!(
            octets(avp::SESSION_DURATION, &Lifetime::new(duration)),
            written
        );
        assert_eq!(
            read(avp::SESSION_DURATION, written).unwrap().limit(),
            Some(duration)
        );
    }
    assert_eq!(
        Lifetime::new(Duration::ZERO).limit(),
        Some(Duration::from_secs(1))
    );
    assert_eq!(read(avp::SESSION_DURATION, "000000").unwrap().limit(), None);
    assert_eq!(read(avp::SESSION_DURATION, "000013"), Err(5004));
}

/// TS 29.212 5.3.46 and 5.3.47: zero enables, and the defaults differ.
#[test]
fn preemption_flags_are_inverted() {
    let avps = Arp::new(3, true, false).unwrap().to_avps();
    assert_eq!(avps.required(avp::PREEMPTION_CAPABILITY), Ok(0));
    assert_eq!(avps.required(avp::PREEMPTION_VULNERABILITY), Ok(1));
    let level = |level| Arp::from_avps(&Avps::new().with(avp::PRIORITY_LEVEL, &level));
    assert_eq!(level(3).ok(), Arp::new(3, false, true).ok());
    assert!(level(257).is_err());
}

#[test]
fn a_response_without_a_result_is_a_success() {
    assert!(
        BearerResponse::from_avps(&Avps::new())
            .unwrap()
            .is_success()
    );
    let result = read(avp::BEARER_RESULT, "00010024").unwrap();
    assert!(!result.contains(BearerResult::SUCCESS));
    assert_eq!(
        result.to_string(),
        "resources exceeded, overlapping service area, bit 16"
    );
}

#[test]
fn a_full_request_is_read_back() {
    let tmgi = "00000100f110".parse().unwrap();
    let cells = CellList::new(["310-410-1".parse().unwrap()]).ok();
    let area = Area::new(Some(ServiceArea::single(7)), cells).unwrap();
    let mut start = BearerRequest::start(Some(tmgi), area, Qos::new(65, 64_000));
    (start.start_time, start.secure) = (Some(UNIX_EPOCH + Duration::from_secs(1 << 31)), true);
    let mut request = ActionRequest::allocate(2, vec![tmgi]);
    (request.features, request.restart_counter) = (Features::all(), Some(9));
    (request.deallocation, request.bearers) = (Some(Vec::new()), vec![start]);
    assert_eq!(ActionRequest::from_avps(&request.to_avps()), Ok(request));
}
