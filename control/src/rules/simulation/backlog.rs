//! A group whose members have fallen behind by more than memory holds.

use std::time::Duration;

use mbcast_signalling::{Ids, Message, SdsSignalling};

use super::server::Server;
use crate::clock::Time;
use crate::id::Id;
use crate::rules::mailbox::WINDOW;
use crate::rules::{Effect, Outcome, Template, Ticket};
use crate::{Config, Group, User};

const GROUP: &str = "sip:crew@x";
const NOW: Time = Time(1_700_000_000_000);
const RECIPIENTS: usize = 4;
const BEHIND: usize = WINDOW + 5;

/// Each recipient has a full window, and `BEHIND` more messages that are only in storage.
async fn behind() -> (Server, Vec<Ids>) {
    let names: Vec<_> = (0..=RECIPIENTS).map(|n| format!("sip:u{n}@x")).collect();
    let config = Config {
        users: names.iter().map(User::new).collect(),
        groups: vec![Group::new(GROUP, &names)],
        ..Config::default()
    };
    let mut server = Server::new(config, NOW).await;
    for (device, name) in names.iter().enumerate() {
        server.log_on(NOW, &Id::trusted(name), device).await;
        server
            .affiliate(NOW, &Id::trusted(name), device, &[GROUP])
            .await;
    }
    let sender = (&Id::trusted(&names[RECIPIENTS]), RECIPIENTS);
    let sent: Vec<_> = (0..WINDOW + BEHIND).map(|_| Ids::random()).collect();
    for &ids in &sent {
        let sds = SdsSignalling::new(NOW.seconds(), ids);
        assert!(server.send(NOW, sender, Some(GROUP), None, sds).await);
    }
    server.flush().await;
    (server, sent)
}

fn ids_in(template: &Template) -> Ids {
    let message: Message = template.body().get().unwrap().unwrap();
    message.ids().unwrap()
}

/// Takes every copy until none is left. Returns what each recipient got.
async fn drain(server: &mut Server, now: Time) -> Vec<Vec<Ids>> {
    let mut received = vec![Vec::new(); RECIPIENTS];
    while let copies @ [_, ..] = &server.poll(now).await[..] {
        for (device, template, ticket) in copies {
            received[*device].push(ids_in(template));
            server
                .state
                .handle_outcome(now, ticket.unwrap(), Outcome::Delivered);
        }
    }
    assert_eq!(server.state.pending_deliveries(), 0);
    received
}

#[tokio::test]
async fn each_message_is_read_back_once_for_all_its_recipients() {
    let (mut server, sent) = behind().await;
    assert_eq!(drain(&mut server, NOW).await, vec![sent; RECIPIENTS]);
    assert_eq!(server.recalled, BEHIND);
}

#[tokio::test]
async fn a_failed_read_is_made_again_for_all_who_waited() {
    let (mut server, sent) = behind().await;
    for (_, _, ticket) in server.poll(NOW).await {
        server
            .state
            .handle_outcome(NOW, ticket.unwrap(), Outcome::Delivered);
    }
    let [Effect::Recall(serials)] = &server.state.poll_effects()[..] else {
        panic!("the messages are not read in one go");
    };
    server.state.handle_recalled(NOW, serials, None);
    let retry = server.state.poll_timeout().unwrap();
    assert_eq!(
        drain(&mut server, retry).await,
        vec![&sent[WINDOW..]; RECIPIENTS]
    );
}

#[tokio::test]
async fn a_failure_on_the_old_way_does_not_keep_one_who_has_returned_waiting() {
    let (mut server, sent) = behind().await;
    let copies = server.poll(NOW).await;
    server.log_on(NOW, &Id::trusted("sip:u0@x"), 0).await;
    for (_, _, ticket) in copies {
        (server.state).handle_outcome(NOW, ticket.unwrap(), Outcome::Failed);
    }
    let again = server.poll(NOW + Duration::from_secs(1)).await;
    let again: Vec<_> = again
        .iter()
        .map(|(device, copy, _)| (*device, ids_in(copy)))
        .collect();
    assert_eq!(
        again,
        Vec::from_iter(sent[..WINDOW].iter().map(|ids| (0, *ids)))
    );
}

#[tokio::test]
async fn confirmations_without_answers_end_a_stall() {
    let (mut server, mut sent) = behind().await;
    let copies = server.poll(NOW).await;
    let (later, sender) = (NOW + Duration::from_secs(5), Id::trusted("sip:u4@x"));
    sent.push(Ids::random());
    let sds = SdsSignalling::new(later.seconds(), sent[sent.len() - 1]);
    assert!(
        server
            .send(later, (&sender, RECIPIENTS), Some(GROUP), None, sds)
            .await
    );
    for (device, _, ticket) in copies {
        let Some(Ticket::Delivery { serial, .. }) = ticket else {
            panic!("{ticket:?}");
        };
        (server.state).confirm(later, serial, &Id::trusted(&format!("sip:u{device}@x")));
    }
    assert_eq!(
        drain(&mut server, later).await,
        vec![&sent[WINDOW..]; RECIPIENTS]
    );
}
