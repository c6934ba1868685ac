//! What the server deposits in message store accounts.

use mbcast_control::Right;
use mbcast_signalling::{
    Body, Info, RequestType, ResourceList, SdsDisposition, Service, StoreControl,
};

use crate::fixture::{CREW, Site, http, id};
use crate::handset::{group_text, ids_of, private_text};

async fn changes(site: &Site, name: &str) -> (u16, serde_json::Value) {
    let url = format!(
        "http://{}/nms/v1/mcdata/{}/changes",
        site.store.local_addr(),
        id(name)
    );
    http("GET", &url, Some(&site.token(name)), "", Vec::new()).await
}

async fn deposited(site: &Site, name: &str) -> usize {
    let (status, changes) = changes(site, name).await;
    assert_eq!(status, 200);
    changes["object"].as_array().unwrap().len()
}

#[tokio::test]
async fn a_lossless_group_keeps_a_message_for_each_member() {
    let site = Site::start(|config| config.groups[0].lossless = true).await;
    let [mut a] = site.crew(["a"]).await;
    let alone = group_text("nobody is affiliated");
    assert_eq!(a.sds(&alone).await, (202, 232));
    let ([_b], mut c) = (site.crew(["b"]).await, site.user("c").await);
    let sent = group_text("b is");
    assert_eq!(a.sds(&sent).await, (202, 0));
    assert_eq!(a.sds(&sent).await, (202, 0));
    assert_eq!(
        a.sds(&group_text("for d").with(&ResourceList::new([id("d")])))
            .await,
        (202, 232)
    );
    for (name, count) in [("a", 0), ("b", 2), ("c", 2), ("d", 3), ("e", 0)] {
        assert_eq!(deposited(&site, name).await, count, "{name}");
    }
    c.assert_idle().await;
    assert_eq!(
        c.report(&a, ids_of(&alone), SdsDisposition::Read).await,
        (202, 0)
    );
    assert_eq!(ids_of(&a.receive().await), ids_of(&alone));
}

#[tokio::test]
async fn a_user_chooses_what_else_is_kept() {
    let site =
        Site::start(|config| config.users[2].rights = config.users[2].rights.without(Right::Store))
            .await;
    let [a, b, c] = site.crew(["a", "b", "c"]).await;
    let control = |fill: fn(&mut Info)| {
        let mut info = Info::new(RequestType::StoreControl);
        fill(&mut info);
        Body::default().with(&info)
    };
    let all_private = control(|info| info.store_all_private = Some(true));
    let specific = control(|info| info.store_specific_group = Some(true));
    assert_eq!(c.message(Service::Base, &all_private).await, (403, 234));
    assert_eq!(b.message(Service::Base, &specific).await, (403, 235));
    assert_eq!(b.message(Service::Base, &all_private).await, (200, 0));
    let mut lists = StoreControl::default();
    lists.enable_groups = vec![CREW.into()];
    assert_eq!(
        a.message(Service::Base, &specific.with(&lists)).await,
        (200, 0)
    );

    c.sds(&group_text("kept by a")).await;
    b.register(&site.token("b"), 0).await;
    assert_eq!(a.sds(&private_text(&b.id, "kept by b")).await, (202, 232));
    for (name, count) in [("a", 1), ("b", 1), ("c", 0)] {
        assert_eq!(deposited(&site, name).await, count, "{name}");
    }
}

#[tokio::test]
async fn a_removed_users_token_opens_no_account() {
    let site = Site::start(|_| {}).await;
    site.admin("PUT /users/sip:f@x.example", serde_json::json!({}))
        .await;
    assert_eq!(deposited(&site, "f").await, 0);
    site.admin("DELETE /users/sip:f@x.example", serde_json::Value::Null)
        .await;
    assert_eq!(changes(&site, "f").await.0, 403);
}
