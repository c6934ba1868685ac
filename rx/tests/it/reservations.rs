use std::time::Duration;

use mbcast_diameter::{Avps, base};
use mbcast_rx::ReservationState::{DefaultPriority, Granted, Pending, Unchanged};
use mbcast_rx::{MediaKind, Priority, Protocol, Resources, Shortfall};

use crate::pcrf::*;

fn resources() -> Resources {
    Resources::new([192, 0, 2, 7].into(), MediaKind::Message, 1000, 2000).flow(
        Protocol::Tcp,
        None,
        "192.0.2.1:2855".parse().unwrap(),
    )
}

/// TS 29.214 4.4.1, 4.4.2, 4.4.4 and 4.4.8.
#[tokio::test]
async fn a_session_is_requested_modified_and_released() {
    let mut pcrf = Pcrf::start();
    let rx = pcrf.client(|_| {});
    let two_flows = resources().flow(Protocol::Udp, Some(9), "192.0.2.1:9".parse().unwrap());
    let mut reservation = rx.reserve(two_flows.shared_priority(true));
    let first = pcrf.answer(AA, 2001).await;
    assert_eq!(reservation.settled().await, Granted);
    assert_eq!(
        (first.required(REQUEST_TYPE), first.required(PRIORITY)),
        (Ok(0), Ok(0))
    );
    assert_eq!(first.required(COMPONENT).unwrap().required(SHARING), Ok(0));

    reservation.modify(resources().priority(Priority::EMERGENCY));
    assert_eq!(reservation.state(), Pending);
    let update = pcrf.answer(AA, 2001).await;
    assert_eq!(reservation.settled().await, Granted);
    assert_eq!(session(&update), session(&first));
    assert_eq!(update.required(base::DESTINATION_HOST).unwrap(), "pcrf");
    assert_eq!(
        (update.required(REQUEST_TYPE), update.required(PRIORITY)),
        (Ok(1), Ok(15))
    );
    let component = update.required(COMPONENT).unwrap();
    let flows = component.all(SUB_COMPONENT).unwrap();
    assert_eq!(
        Vec::from_iter(flows.iter().map(|flow| flow.required(FLOW_STATUS).unwrap())),
        [2, 4]
    );
    assert_eq!(
        component.optional(SHARING),
        Ok(None),
        "this PCRF did not take up the feature"
    );
    assert_eq!(rx.status().granted, 1);

    drop(reservation);
    assert_eq!(
        session(&pcrf.answer(TERMINATION, 2001).await),
        session(&first)
    );
    assert_eq!(rx.status().granted, 0);
}

#[tokio::test]
async fn only_a_passing_refusal_is_tried_again_and_the_operator_sees_both() {
    let mut pcrf = Pcrf::start();
    let rx = pcrf.client(|_| {});
    let mut reservation = rx.reserve(resources());
    pcrf.answer(AA, 3004).await;
    pcrf.answer(AA, 5003).await;
    let for_good = |state: &_| matches!(state, DefaultPriority(Shortfall::Refused(why)) if why.contains("5003"));
    reservation.wait_for(for_good).await;
    assert_eq!(rx.status().default_priority, 1);
    assert!(rx.status().last_shortfall.unwrap().contains("5003"));

    // Several retry pauses pass, and yet the next request is the modified one.
    tokio::time::sleep(Duration::from_millis(100)).await;
    reservation.modify(resources().priority(Priority::new(14).unwrap()));
    assert_eq!(pcrf.answer(AA, 2001).await.required(PRIORITY), Ok(14));
    assert_eq!(reservation.settled().await, Granted);

    reservation.modify(resources().priority(Priority::EMERGENCY));
    pcrf.answer(AA, 5003).await;
    assert!(matches!(
        reservation.settled().await,
        Unchanged(Shortfall::Refused(_))
    ));
}

#[tokio::test]
async fn an_absent_pcrf_means_default_priority_until_it_comes() {
    let absent = Pcrf::start();
    absent.endpoint.shutdown().await;
    let rx = absent.client(|config| config.retry = Duration::from_secs(3600));
    let mut reservation = rx.reserve(resources());
    assert_eq!(
        reservation.settled().await,
        DefaultPriority(Shortfall::Unreachable)
    );
    assert!(!rx.status().connected && rx.status().problem.is_some());

    let mut pcrf = Pcrf::start_at(absent.address);
    let first = pcrf.answer(AA, 2001).await;
    reservation.wait_for(|state| *state == Granted).await;

    pcrf.endpoint.shutdown().await;
    let mut restarted = Pcrf::start_at(absent.address);
    assert_eq!(session(&restarted.answer(AA, 5002).await), session(&first));
    let second = restarted.answer(AA, 2001).await;
    assert_ne!(session(&second), session(&first));

    let (ended, ()) = tokio::join!(restarted.answer(TERMINATION, 2001), rx.shutdown());
    assert_eq!(session(&ended), session(&second));
}

#[tokio::test]
async fn a_request_whose_answer_is_lost_is_ended_before_it_is_repeated() {
    let mut pcrf = Pcrf::start();
    let rx = pcrf.client(|_| {});
    let mut reservation = rx.reserve(resources());
    let lost = pcrf.expect(AA).await;
    lost.connection().disconnect().await;
    assert_eq!(
        session(&pcrf.answer(TERMINATION, 2001).await),
        session(&lost.request().avps)
    );
    pcrf.answer(AA, 2001).await;
    assert_eq!(
        reservation.wait_for(|state| *state == Granted).await,
        Granted
    );
}

/// TS 29.214 4.4.6.1 and 4.4.6.2.
#[tokio::test]
async fn the_networks_news_is_followed() {
    let mut pcrf = Pcrf::start();
    let rx = pcrf.client(|_| {});
    let mut reservation = rx.reserve(resources());
    let mut current = pcrf.answer(AA, 2001).await;
    let action = |action| Avps::new().with(SPECIFIC_ACTION, &action);
    for (news, expected) in [(2, DefaultPriority(Shortfall::BearerLost)), (3, Granted)] {
        assert_eq!(pcrf.tell(258, &current, action(news)).await, 2001);
        reservation.wait_for(|state| *state == expected).await;
    }
    assert_eq!(pcrf.tell(274, &current, Avps::new()).await, 5005);

    let abort = Avps::new().with(ABORT_CAUSE, &2);
    for (command, body, why) in [
        (258, action(4), Shortfall::Released),
        (274, abort, Shortfall::Aborted(2)),
    ] {
        assert_eq!(pcrf.tell(command, &current, body).await, 2001);
        let ending = pcrf.expect(TERMINATION).await;
        assert_eq!(reservation.state(), DefaultPriority(why));
        assert_eq!(session(&pcrf.reply(ending, 2001)), session(&current));
        let ended = std::mem::replace(&mut current, pcrf.answer(AA, 2001).await);
        assert_eq!(pcrf.tell(258, &ended, action(2)).await, 5002);
        reservation.wait_for(|state| *state == Granted).await;
    }
}

#[tokio::test]
async fn reservations_are_bounded() {
    let pcrf = Pcrf::start();
    let rx = pcrf.client(|config| config.max_reservations = 1);
    let states = [(); 2].map(|()| rx.reserve(resources()).state());
    assert_eq!(states, [Pending, DefaultPriority(Shortfall::NotTaken)]);
}
