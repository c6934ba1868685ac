use mbcast_mb2::{Area, Arp, CellList, Ecgi, Plmn, ServiceArea, Tmgi, ValueError};

/// TS 24.008 10.5.6.13, with two and with three digits of network code.
#[test]
fn tmgi_octets() {
    for (plmn, id, text) in [
        ("001-01", 1, "00000100f110"),
        ("234-15", 0x70a886, "70a88632f451"),
        ("310-410", 0xffffff, "ffffff130014"),
        ("001-001", 0, "000000001100"),
    ] {
        let tmgi = Tmgi::new(id, plmn.parse().unwrap()).unwrap();
        assert_eq!(hex::encode(tmgi.to_bytes()), text);
        assert_eq!(tmgi.to_string(), text);
        assert_eq!(text.parse(), Ok(tmgi));
        assert_eq!(Tmgi::from_u64(tmgi.to_u64()), Ok(tmgi));
        assert_eq!(tmgi.plmn().to_string(), plmn);
    }
}

#[test]
fn values_that_do_not_fit_are_refused() {
    let plmn = Plmn::default();
    assert_eq!(
        Tmgi::new(1 << 24, plmn),
        Err(ValueError::ServiceId(1 << 24))
    );
    assert!(Tmgi::from_u64(1 << 48).is_err());
    assert!(Tmgi::from_bytes(&[0, 0, 1]).is_err());
    for text in ["", "100f110", "+0000100f110", "0000010af110"] {
        assert!(text.parse::<Tmgi>().is_err(), "{text}");
    }
    for text in ["00101", "01-01", "001-1", "001-0001", "+01-01", "001-ab"] {
        assert!(text.parse::<Plmn>().is_err(), "{text}");
    }
    assert!(Ecgi::new(plmn, (1 << 28) - 1).is_ok());
    assert!("001-01-10000000".parse::<Ecgi>().is_err());
    assert!(ServiceArea::new(0..256).is_ok());
    assert_eq!(
        ServiceArea::new(0..257),
        Err(ValueError::ServiceAreaSize(257))
    );
    assert_eq!(CellList::new([]), Err(ValueError::CellListSize(0)));
    assert_eq!(Area::new(None, None), Err(ValueError::EmptyArea));
    for (level, fits) in [(0, false), (1, true), (15, true), (16, false)] {
        assert_eq!(Arp::new(level, false, true).is_ok(), fits);
    }
}

#[test]
fn areas_overlap_by_identity_or_cell() {
    let ids = |ids: &[u16]| Area::from(ServiceArea::new(ids.iter().copied()).unwrap());
    let cell = |text: &str| Area::from(CellList::new([text.parse().unwrap()]).unwrap());
    assert_eq!(ids(&[9, 1, 9]).ids(), [1, 9]);
    assert!(ids(&[9, 1]).overlaps(&ids(&[12, 9, 3])));
    assert!(!ids(&[9, 1]).overlaps(&ids(&[2])));
    assert!(cell("001-01-a1b").overlaps(&cell("001-01-0000a1b")));
    assert!(!cell("001-01-1").overlaps(&ids(&[1])));
}
