use std::sync::mpsc;

use mbcast_mb2::{Arp, CellList, ServiceArea};

use super::*;

fn area(ids: &[u16]) -> Area {
    ServiceArea::new(ids.iter().copied()).unwrap().into()
}

fn qos(rate: u32, level: u8, may_preempt: bool, preemptable: bool) -> Qos {
    Qos::new(70, rate).with_arp(Arp::new(level, may_preempt, preemptable).unwrap())
}

fn radio(change: impl FnOnce(&mut RadioConfig)) -> Radio {
    let mut config = RadioConfig {
        capacity: Some(100),
        ..RadioConfig::default()
    };
    change(&mut config);
    Radio::new(Plmn::default(), &config)
}

#[test]
fn tmgis_are_given_in_turn_and_come_back() {
    let radio = radio(|config| config.last_service_id = 3);
    let id = |lease: &TmgiLease| lease.tmgi().service_id();
    let restored = radio.lease("00000200f110".parse().ok()).unwrap();
    assert_eq!(
        radio.lease(Some(restored.tmgi())).err(),
        Some(RadioError::TmgiInUse(restored.tmgi()))
    );
    assert_eq!(id(&radio.lease(None).unwrap()), 1);
    let held = [(); 2].map(|()| radio.lease(None).unwrap());
    assert_eq!(held.each_ref().map(id), [3, 1]);
    assert_eq!(radio.lease(None).err(), Some(RadioError::NoFreeTmgi));
    drop(restored);
    assert_eq!(id(&radio.lease(None).unwrap()), 2);
}

#[test]
fn each_area_is_filled_exactly_and_apart() {
    let radio = radio(|_| {});
    let admit = |ids: &[u16], rate| radio.admit(&area(ids), Qos::new(70, rate), || {});
    let first = admit(&[1, 2], 60).unwrap();
    assert!(matches!(
        admit(&[2, 3], 41).err(),
        Some(RadioError::Capacity { free: 40, .. })
    ));
    let _second = admit(&[2, 3], 40).unwrap();

    assert!(first.change(&area(&[3]), Qos::new(70, 61)).is_err());
    assert!(
        admit(&[1], 41).is_err(),
        "a refused change keeps the old place"
    );
    first.change(&area(&[3]), Qos::new(70, 60)).unwrap();
    assert!(admit(&[1], 100).is_ok() && admit(&[3], 1).is_err());
    drop(first);
    assert!(admit(&[3], 60).is_ok());
}

#[test]
fn the_lowest_priority_gives_way_and_only_if_that_is_enough() {
    let radio = radio(|_| {});
    let (tell, told) = mpsc::channel();
    let admit = |name: &'static str, qos| {
        let tell = tell.clone();
        radio.admit(&area(&[1]), qos, move || tell.send(name).unwrap())
    };
    let low = admit("low", qos(30, 12, false, true)).unwrap();
    let _others = [
        admit("middle", qos(30, 9, false, true)).unwrap(),
        admit("protected", qos(40, 15, false, false)).unwrap(),
    ];
    assert!(admit("may not", qos(30, 1, false, true)).is_err());
    assert!(admit("an equal", qos(30, 12, true, true)).is_err());
    assert!(admit("too large", qos(61, 1, true, true)).is_err());
    assert!(told.try_recv().is_err());

    let _high = admit("high", qos(30, 1, true, true)).unwrap();
    assert_eq!(told.try_iter().collect::<Vec<_>>(), ["low"]);
    assert_eq!(
        low.change(&area(&[2]), Qos::new(70, 1)),
        Err(RadioError::Preempted)
    );
    drop(low);
    assert!(admit("still full", Qos::new(70, 1)).is_err());
}

#[test]
fn listed_areas_cells_and_classes_are_the_only_ones() {
    let [known, unknown] = ["001-01-1", "001-01-2"].map(|cell| cell.parse::<Ecgi>().unwrap());
    let radio = radio(|config| {
        config.qcis = vec![70];
        config.areas = vec![AreaConfig {
            id: 1,
            capacity: Some(10),
            cells: vec![known],
        }];
    });
    let cell = |cell| Area::from(CellList::new([cell]).unwrap());
    let refusal = |area: &Area, qci| radio.admit(area, Qos::new(qci, 10), || {}).err();
    assert_eq!(refusal(&area(&[2]), 70), Some(RadioError::UnknownArea(2)));
    assert_eq!(
        refusal(&cell(unknown), 70),
        Some(RadioError::UnknownCell(unknown))
    );
    assert_eq!(refusal(&area(&[1]), 9), Some(RadioError::Qci(9)));
    let _in_the_cell = radio.admit(&cell(known), Qos::new(70, 1), || {}).unwrap();
    assert!(matches!(
        refusal(&area(&[1]), 70),
        Some(RadioError::Capacity { free: 9, .. })
    ));
}
