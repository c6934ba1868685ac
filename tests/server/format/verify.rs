//! Finds all that [`fill`](super::fill) put into a server. Samples outlive changes to that, so
//! a check that is added here has to hold for the oldest of them.

use std::collections::BTreeSet;

use mbcast_client::Event;
use serde_json::{Value, json};

use super::{ANN, BOB, CREW, CY, DEE, DUTY, call, connect, target};
use crate::lab::{Lab, next};

pub(super) async fn everything(lab: &Lab) {
    directory(lab).await;
    traffic(lab).await;
    broadcast(lab).await;
}

async fn get(lab: &Lab, target: &str) -> Value {
    call(lab, ("GET", target), "").await
}

async fn directory(lab: &Lab) {
    let admin = async |path: &str| get(lab, &format!("8081/api/v1/{path}")).await;
    let crew = admin(&format!("groups/{CREW}")).await;
    assert_eq!(crew["members"], json!([ANN, BOB, CY, DEE]));
    assert_eq!(
        admin(&format!("aliases/{DUTY}")).await["users"],
        json!([ANN])
    );
    assert!(
        admin("planner")
            .await
            .to_string()
            .contains(r#""repair-percent":37"#)
    );
    let dee = admin(&format!("users/{DEE}/devices")).await;
    assert_eq!(dee["devices"][0]["affiliations"][0], CREW, "{dee}");
    let ann = admin(&format!("users/{ANN}/devices")).await;
    assert_eq!(ann["urgency"], "emergency");
    let history = admin(&format!("history?group={CREW}")).await;
    assert_eq!(history.as_array().unwrap().len(), 3, "{history}");
    assert!(
        history[2]["aggregate"].to_string().contains(CY),
        "{history}"
    );
}

async fn traffic(lab: &Lab) {
    let (bob, mut events) = connect(lab, BOB).await;
    let mut awaited = BTreeSet::from(["muster at six", "plan.txt", "help", ANN]);
    while !awaited.is_empty() {
        let shown = next(&mut events, |event| match event {
            Event::Sds(sds) => sds.text().map(str::to_owned),
            Event::FileOffered(offer) => Some(offer.name()),
            Event::Emergency(alert) => alert.user,
            _ => None,
        });
        awaited.remove(&*shown.await);
    }
    let store = bob.message_store().await.unwrap();
    let (kept, _) = store.search(&Default::default(), None).await.unwrap();
    assert_eq!(kept.len(), 3);

    // The partner is not there to be asked for its file again.
    for (user, content) in [(CY, "the plan"), (ANN, "the map")] {
        let (client, _events) = connect(lab, user).await;
        let deferred = client.deferred_files().await.unwrap();
        let file = target(8080, deferred[0].signalling.file_url().unwrap());
        assert_eq!(
            lab.http(user, ("GET", &file), "").await,
            (200, content.into())
        );
    }
}

async fn broadcast(lab: &Lab) {
    let services = get(lab, "8090/xmb/v1.0/services").await;
    let mut services = services.as_array().unwrap().iter();
    let named = services.find(|service| service["service-names"] == json!(["bulletins"]));
    let service = format!("8090/xmb/v1.0/services/{}", named.unwrap()["id"]);
    let sessions = get(lab, &format!("{service}/sessions")).await;
    assert_eq!(sessions.as_array().unwrap().len(), 2);
    assert!(
        get(lab, &format!("{service}/reports"))
            .await
            .to_string()
            .contains("heard.txt")
    );
    assert_ne!(get(lab, "8090/xmb/v1.0/notifications").await, json!([]));
    let spool = std::fs::read_dir(lab.site.path("data/bmsc/files")).unwrap();
    let mut files = spool.filter_map(|entry| std::fs::read(entry.unwrap().path()).ok());
    assert!(files.any(|file| file == b"all is well"));
}
