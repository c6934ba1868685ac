use mbcast_client::signalling::Subject;
use mbcast_client::{Client, Envelope, Event, LogOn, Transport};
use mbcast_control::Alias;

use crate::member::event;
use crate::system::{CREW, System, crew, id, to, warning};
use crate::traffic::{confirmed, text};

#[tokio::test]
async fn log_on_works_by_either_request_over_either_transport() {
    let system = System::start(|_| ()).await;
    let [mut chief] = system.members(["chief"]).await;
    for log_on in [LogOn::Register, LogOn::Publish] {
        for transport in [Transport::Tcp, Transport::Udp] {
            let mut ann = system
                .member("ann", |config| {
                    (config.log_on, config.transport) = (log_on, transport)
                })
                .await;
            chief.send_sds(&crew(), &confirmed("down")).await.unwrap();
            ann.reads("down").await;
            chief.reports(1).await;
            ann.send_sds(&crew(), &text("up")).await.unwrap();
            chief.reads("up").await;
            ann.log_off().await;
            assert_eq!(
                system.server().status().clients,
                1,
                "{log_on:?} {transport:?}"
            );
        }
    }
}

#[tokio::test]
async fn log_on_demands_a_token_and_keeps_to_the_device_limit() {
    let system = System::start(|config| config.limits.devices = 1).await;
    let mut without_token = system.settings("ann");
    without_token.token = None;
    assert_eq!(warning(Client::connect(without_token).await), 101);
    let _first = system.members(["ann"]).await;
    assert_eq!(warning(Client::connect(system.settings("ann")).await), 228);
}

#[tokio::test]
async fn each_device_of_a_user_gets_the_message_and_the_user_counts_once() {
    let system = System::start(|_| ()).await;
    let [mut chief, mut radio, mut tablet] = system.members(["chief", "ann", "ann"]).await;
    chief.send_sds(&crew(), &confirmed("both")).await.unwrap();
    radio.reads("both").await;
    tablet.reads("both").await;
    assert_eq!(chief.reports(1).await.recipients, Some(1));
}

#[tokio::test]
async fn affiliation_is_granted_to_members_and_notified() {
    let system = System::start(|_| ()).await;
    let [chief, mut ann, outsider] = system.members(["chief", "ann", "outsider"]).await;
    assert_eq!(outsider.affiliate(&[CREW.into()]).await.unwrap(), [""; 0]);
    ann.watch_presence(Subject::Affiliation);
    assert_eq!(
        event!(ann, Event::Presence { entries, .. } => entries)[0].uri,
        CREW
    );
    ann.affiliate(&[]).await.unwrap();
    event!(ann, Event::Presence { entries, .. } if entries.is_empty());
    assert_eq!(
        warning(chief.send_sds(&crew(), &text("anyone?")).await),
        198
    );
    assert_eq!(warning(ann.send_sds(&crew(), &text("hello")).await), 120);
    assert_eq!(
        ann.affiliate(&[CREW.into(), id("nowhere")]).await.unwrap(),
        [CREW]
    );
}

#[tokio::test]
async fn an_alias_is_activated_resolved_verified_and_taken_over() {
    let driver = [id("driver")];
    let mut alias = Alias::new(&driver[0], [id("chief"), id("ann")]);
    alias.take_over = true;
    let system = System::start(|config| config.aliases.push(alias)).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    let to_driver = Envelope::alias(&driver[0]);
    assert_eq!(
        warning(bob.send_sds(&to_driver, &text("nobody")).await),
        145
    );
    assert_eq!(ann.activate_aliases(&driver, false).await.unwrap(), driver);
    assert_eq!(
        chief.activate_aliases(&driver, false).await.unwrap(),
        [""; 0]
    );

    assert_eq!(
        bob.send_sds(&to_driver, &text("stop"))
            .await
            .unwrap()
            .resolved,
        Some(id("ann"))
    );
    assert_eq!(
        ann.reads("stop").await.origin.called_alias.as_ref(),
        Some(&driver[0])
    );
    let file = system.file(10);
    assert_eq!(
        bob.send_file(&to_driver, &file).await.unwrap().resolved,
        Some(id("ann"))
    );
    let offer = event!(ann, Event::FileOffered(offer) => offer);
    ann.accept_file(&offer).unwrap();
    ann.receives(&file).await;

    let mut as_driver = to("bob");
    as_driver.alias = Some(driver[0].clone());
    ann.send_sds(&as_driver, &text("stopped")).await.unwrap();
    assert_eq!(bob.reads("stopped").await.origin.alias, as_driver.alias);

    ann.watch_presence(Subject::Alias);
    assert_eq!(chief.activate_aliases(&driver, true).await.unwrap(), driver);
    event!(ann, Event::Presence { entries, .. } if entries.is_empty());
    ann.send_sds(&as_driver, &text("no longer")).await.unwrap();
    assert_eq!(bob.reads("no longer").await.origin.alias, None);
}

#[tokio::test]
async fn clients_return_by_themselves_after_a_restart_and_get_what_was_pending() {
    let mut system = System::start(|_| ()).await;
    let [mut chief, mut ann, bob] = system.members(["chief", "ann", "bob"]).await;
    bob.close().await;
    chief.send_sds(&crew(), &confirmed("before")).await.unwrap();
    ann.reads("before").await;
    system.restart_server().await;
    event!(ann, Event::Reconnected);
    let mut bob = system
        .member("bob", |config| config.client_id = Some(bob.client_id()))
        .await;
    bob.reads("before").await;
    chief.reports(2).await;
    chief.send_sds(&crew(), &text("after")).await.unwrap();
    ann.reads("after").await;
}
