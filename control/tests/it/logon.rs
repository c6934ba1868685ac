//! Log-on, affiliation and functional aliases.

use std::time::Duration;

use mbcast_access::{Scope, SigningKey};
use mbcast_control::{Alias, Group, Right};
use mbcast_signalling::{
    Body, EntryState, FOREVER, Format, Info, Part, Presence, RequestType, ResourceList, Service,
    Subject,
};
use mbcast_sip::{Dialog, Method, Request, Response};

use crate::fixture::{CREW, NEVER, PATIENCE, Site, eventually, id};
use crate::handset::{Handset, body_of, group_text, info_of, private_text, text, text_of, verdict};

const DRIVER: &str = "sip:driver-7@x.example";

#[tokio::test]
async fn only_a_valid_token_of_a_known_user_logs_on() {
    let site = Site::start(|config| config.users[1].disabled = true).await;
    let a = Handset::connect(&site, &id("a")).await;
    let forged = SigningKey::generate().issue(&id("a"), Scope::User, NEVER);
    let misscoped = site.key.issue(&id("a"), Scope::Admin, NEVER);
    for token in [
        forged,
        misscoped,
        site.token("stranger"),
        site.token("b"),
        id("a"),
    ] {
        assert_eq!(verdict(&a.register(&token, 60).await), (403, 101));
    }
    let plain = a
        .request(Method::Register, Service::Base, &Body::default())
        .with_to(&a.id);
    assert_eq!(verdict(&a.send(plain).await), (403, 101));
    assert_eq!(a.sds(&private_text(&id("c"), "hi")).await, (404, 141));
    assert_eq!(site.server.status().clients, 0);
    assert_eq!(
        a.register(&site.token("a"), 60).await.headers().expires(),
        Some(60)
    );
}

#[tokio::test]
async fn from_alone_does_not_speak_for_a_user() {
    let site = Site::start(|_| {}).await;
    let (a, mut b) = (site.user("a").await, site.user("b").await);
    let other_flow = Handset::connect(&site, &a.id).await;
    let request =
        || other_flow.request(Method::Message, Service::Sds, &private_text(&id("b"), "hi"));
    assert_eq!(verdict(&other_flow.send(request()).await), (404, 141));
    let asserted = request().with_header("P-Asserted-Identity", format!("<{}>", a.id));
    assert_eq!(verdict(&other_flow.send(asserted).await), (404, 141));
    let log_off = other_flow
        .request(Method::Register, Service::Base, &Body::default())
        .with_to(&a.id);
    other_flow
        .send(
            log_off
                .with_header("Contact", "*")
                .with_header("Expires", 0),
        )
        .await;
    assert_eq!(site.server.status().clients, 2);

    let authorised = request().with_header("Authorization", format!("Bearer {}", site.token("a")));
    assert_eq!(other_flow.send(authorised).await.status(), 202);
    assert_eq!(info_of(&b.receive().await).calling_user, Some(id("a")));
}

#[tokio::test]
async fn publish_logs_on_and_its_entity_tag_logs_off() {
    let site = Site::start(|config| config.users[0].affiliations = vec![CREW.into()]).await;
    let a = Handset::connect(&site, &id("a")).await;
    let publish = |body: &Body, seconds| {
        a.request(Method::Publish, Service::Base, body)
            .with_header("Event", "poc-settings")
            .with_header("Expires", seconds)
    };
    let response = a
        .send(publish(&a.credentials(&site.token("a")), FOREVER))
        .await;
    assert_eq!(
        site.server.status().groups[0].affiliated,
        1,
        "the implicit affiliation"
    );
    let log_off = |tag: &str| a.send(publish(&Body::default(), 0).with_header("SIP-If-Match", tag));
    assert_eq!(log_off("1234").await.status(), 412);
    assert_eq!(
        log_off(response.headers().get("SIP-ETag").unwrap())
            .await
            .status(),
        200
    );
    let status = site.server.status();
    assert_eq!((status.clients, status.groups[0].affiliated), (0, 0));
}

#[tokio::test]
async fn a_trusted_core_registers_and_speaks_for_its_users() {
    let site =
        Site::start(|config| config.trusted_cores = vec!["127.0.0.0/8".parse().unwrap()]).await;
    let mut core = Handset::connect(&site, "sip:scscf.ims.example").await;
    for name in ["a", "b"] {
        let (content_type, info) = core.credentials(&site.token(name)).encode();
        let head = format!(
            "REGISTER sip:ims.example SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.7;branch=z9hG4bK1\r\n\
             From: <sip:{name}@ims.example>;tag=1\r\nTo: <sip:{name}@ims.example>\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\n\
             Contact: <sip:192.0.2.7>\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\r\n",
            info.len()
        );
        let nested =
            Body::default().with_part(Part::new("message/sip", [head.as_bytes(), &info].concat()));
        let request = core
            .request(Method::Register, Service::Base, &nested)
            .with_to(&format!("sip:{name}@ims.example"));
        assert_eq!(
            core.send(request.with_header("Expires", 600_000))
                .await
                .headers()
                .expires()
                .map(|s| s > 3000),
            Some(true)
        );
    }
    let message = core.request(
        Method::Message,
        Service::Sds,
        &private_text(&id("b"), "through the core"),
    );
    assert_eq!(verdict(&core.send(message.clone()).await), (404, 141));
    assert_eq!(
        core.send(message.with_header("P-Asserted-Identity", "<sip:a@ims.example>"))
            .await
            .status(),
        202
    );
    let delivery = core.next().await;
    assert_eq!(delivery.uri(), "sip:b@ims.example");
    assert_eq!(
        info_of(&body_of(delivery.headers(), delivery.body())).calling_user,
        Some(id("a"))
    );

    let log_off = core
        .request(Method::Register, Service::Base, &Body::default())
        .with_to("sip:a@ims.example");
    core.send(log_off.with_header("Expires", 0)).await;
    assert_eq!(site.server.status().clients, 1);
}

#[tokio::test]
async fn each_device_is_served_up_to_the_limit() {
    let site = Site::start(|config| config.users[1].max_devices = Some(2)).await;
    let [a, mut first] = site.crew(["a", "b"]).await;
    let mut second = Handset::connect(&site, &id("b")).await;
    let response = second.register(&site.token("b"), 60).await;
    assert_eq!(
        info_of(&body_of(response.headers(), response.body())).multiple_devices,
        Some(true)
    );
    let third = Handset::connect(&site, &id("b")).await;
    assert_eq!(
        verdict(&third.register(&site.token("b"), 60).await),
        (486, 228)
    );

    a.sds(&group_text("to the affiliated device")).await;
    a.sds(&private_text(&id("b"), "to both")).await;
    assert_eq!(text_of(&first.receive().await), "to the affiliated device");
    assert_eq!(text_of(&first.receive().await), "to both");
    assert_eq!(text_of(&second.receive().await), "to both");

    second.vanish().await;
    eventually("no room was made", async || {
        third.register(&site.token("b"), 60).await.status() == 200
    })
    .await;
    assert_eq!(
        site.server.status().clients,
        3,
        "the device that vanished made room"
    );
}

#[tokio::test]
async fn a_registration_lapses() {
    let site = Site::start(|config| config.timers.registration = Duration::from_secs(1)).await;
    let a = Handset::connect(&site, &id("a")).await;
    assert_eq!(
        a.register(&site.token("a"), 3600).await.headers().expires(),
        Some(1)
    );
    site.until(|status| status.clients == 0).await;
}

#[tokio::test]
async fn lab_mode_needs_only_a_plain_register() {
    let site = Site::lab().await;
    let mut handsets = Vec::new();
    for (number, status) in [(1, 200), (10_000, 200), (10_001, 403)] {
        let handset = Handset::connect(&site, &format!("sip:user{number}@lab.example")).await;
        let register = Request::new(Method::Register, "sip:lab.example")
            .with_from(&handset.id)
            .with_to(&handset.id);
        assert_eq!(handset.send(register).await.status(), status);
        handsets.push(handset);
    }
    let mut info = Info::new(RequestType::GroupSds);
    info.request_uri = Some("sip:all@lab.example".into());
    assert_eq!(handsets[0].sds(&text("hello").with(&info)).await, (202, 0));
    assert_eq!(text_of(&handsets[1].receive().await), "hello");
}

async fn subscribe(handset: &Handset, info: &Info) -> Dialog {
    let request = handset.request(
        Method::Subscribe,
        Service::Base,
        &Body::default().with(info),
    );
    let request = request
        .with_header("Event", "presence")
        .with_header("Expires", FOREVER);
    handset
        .endpoint
        .subscribe(request, &handset.flow)
        .await
        .unwrap()
        .0
}

/// The publication ID and the entries of the next NOTIFY.
async fn notified(dialog: &Dialog) -> (Option<String>, Vec<(String, EntryState)>) {
    let request = tokio::time::timeout(PATIENCE, dialog.recv())
        .await
        .unwrap()
        .unwrap();
    let presence = Presence::decode(request.body()).unwrap();
    request.respond(Response::new(200));
    let entries = presence.tuples.into_iter().flat_map(|tuple| tuple.entries);
    (
        presence.publication_id,
        entries
            .map(|entry| (entry.uri, entry.state.unwrap()))
            .collect(),
    )
}

#[tokio::test]
async fn affiliation_is_notified_without_the_groups_refused() {
    let site = Site::start(|config| {
        config.groups.extend([
            Group::new(id("closed"), [id("e")]),
            Group::new(id("second"), [id("a")]),
        ]);
        config.limits.affiliations = 1;
    })
    .await;
    let a = site.user("a").await;
    let dialog = subscribe(&a, &Info::default()).await;
    assert_eq!(notified(&dialog).await, (None, vec![]));

    let mut wanted = a.presence(Subject::Affiliation, &[CREW, &id("closed"), &id("unknown")]);
    wanted.publication_id = Some("p1".into());
    let brief = a.publish(&wanted, 3600).await;
    assert_eq!(
        (brief.status(), brief.headers().get("Min-Expires")),
        (423, Some("4294967295"))
    );
    assert_eq!(
        verdict(&a.affiliate(&[CREW, &id("second")]).await),
        (486, 102)
    );
    assert_eq!(
        a.publish(&Presence::new(Subject::Affiliation, id("b")), FOREVER)
            .await
            .status(),
        403
    );
    assert_eq!(a.publish(&wanted, FOREVER).await.status(), 200);
    assert_eq!(
        notified(&dialog).await,
        (Some("p1".into()), vec![(CREW.into(), EntryState::Joined)])
    );
    assert_eq!(a.publish(&wanted, 0).await.status(), 200);
    assert_eq!(notified(&dialog).await.1, vec![]);
}

async fn site_with_alias() -> Site {
    Site::start(|config| {
        let mut alias = Alias::new(DRIVER, ["a", "b", "c"].map(id));
        alias.take_over = true;
        config.aliases = vec![alias];
        config.users[1].rights = config.users[1].rights.with(Right::TakeOverAlias);
    })
    .await
}

#[tokio::test]
async fn an_alias_is_taken_over_only_by_a_user_with_the_right() {
    let site = site_with_alias().await;
    let [a, b, c] = site.crew(["a", "b", "c"]).await;
    let status = Info::new(RequestType::AliasStatus);
    let (of_a, of_b, of_c) = (
        subscribe(&a, &status).await,
        subscribe(&b, &status).await,
        subscribe(&c, &status).await,
    );
    for dialog in [&of_a, &of_b, &of_c] {
        assert_eq!(notified(dialog).await.1, vec![]);
    }
    let claim = async |handset: &Handset, take_over| {
        let mut presence = handset.presence(Subject::Alias, &[DRIVER]);
        (presence.take_over, presence.publication_id) = (take_over, Some(format!("{take_over}")));
        assert_eq!(handset.publish(&presence, FOREVER).await.status(), 200);
    };
    claim(&a, false).await;
    assert_eq!(
        notified(&of_a).await.1,
        vec![(DRIVER.into(), EntryState::Joined)]
    );
    claim(&c, true).await;
    assert_eq!(notified(&of_c).await, (Some("true".into()), vec![]));
    claim(&b, false).await;
    assert_eq!(
        notified(&of_b).await.1,
        vec![(DRIVER.into(), EntryState::TakeOverPossible)]
    );
    claim(&b, true).await;
    assert_eq!(
        notified(&of_b).await.1,
        vec![(DRIVER.into(), EntryState::Joined)]
    );
    assert_eq!(notified(&of_a).await.1, vec![]);
}

#[tokio::test]
async fn an_alias_is_verified_as_sender_and_resolved_as_target() {
    let site = site_with_alias().await;
    let [mut a, mut b] = site.crew(["a", "b"]).await;
    let mut to_alias = Info::new(RequestType::OneToOneSds);
    to_alias.call_to_alias = Some(true);
    let to_alias = text("who drives?")
        .with(&to_alias)
        .with(&ResourceList::new([DRIVER]));
    assert_eq!(b.sds(&to_alias).await, (403, 145));
    a.publish(&a.presence(Subject::Alias, &[DRIVER]), FOREVER)
        .await;
    let redirect = b
        .send(b.request(Method::Message, Service::Sds, &to_alias))
        .await;
    assert_eq!(redirect.status(), 300);
    assert_eq!(
        info_of(&body_of(redirect.headers(), redirect.body())).request_uri,
        Some(id("a"))
    );

    let mut as_driver = Info::new(RequestType::OneToOneSds);
    (as_driver.alias, as_driver.called_alias) = (Some(DRIVER.into()), Some(DRIVER.into()));
    a.sds(
        &text("true claim")
            .with(&as_driver)
            .with(&ResourceList::new([&b.id])),
    )
    .await;
    b.sds(
        &text("false claim")
            .with(&as_driver)
            .with(&ResourceList::new([&a.id])),
    )
    .await;
    let (at_b, at_a) = (info_of(&b.receive().await), info_of(&a.receive().await));
    assert_eq!(
        (at_b.alias.as_deref(), at_b.called_alias),
        (Some(DRIVER), None)
    );
    assert_eq!(
        (at_a.alias, at_a.called_alias.as_deref()),
        (None, Some(DRIVER))
    );

    a.register(&site.token("a"), 0).await;
    assert_eq!(
        b.sds(&to_alias).await,
        (403, 145),
        "log-off releases the alias"
    );
}
