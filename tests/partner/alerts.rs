//! Emergency alerts in a shared group.

use mbcast_client::{Envelope, Urgency};

use crate::rig::{JOINT, System};
use crate::traffic::confirmed;

#[tokio::test]
async fn an_alert_and_its_cancellation_cross() {
    let (fire, police) = System::pair().await;
    let ([ann], [mut bob]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    ann.alert(JOINT).await.unwrap();
    let alert = bob.hears_of_emergency().await;
    assert_eq!(
        (alert.alert, alert.user.as_deref(), alert.group.as_deref()),
        (Some(true), Some(ann.user()), Some(JOINT))
    );
    // The partner keeps it for those who come later.
    let [mut cy] = police.members(["cy"]).await;
    assert_eq!(
        cy.hears_of_emergency().await.user.as_deref(),
        Some(ann.user())
    );

    ann.cancel_alert(JOINT, None, false).await.unwrap();
    while cy.hears_of_emergency().await.alert == Some(true) {}
    assert_eq!(bob.hears_of_emergency().await.alert, Some(false));
    assert_eq!(alerts(&police).await, 0);

    // One that comes with a message.
    let mut to = Envelope::group(JOINT);
    (to.urgency, to.alert) = (Urgency::Emergency, true);
    ann.send_sds(&to, &confirmed("help")).await.unwrap();
    assert!(bob.reads("help").await.origin.alert);
    assert_eq!(alerts(&police).await, 1);
}

async fn alerts(system: &System) -> usize {
    let status = system.status().await;
    let groups = status["mcdata"]["groups"].as_array().unwrap();
    let joint = groups.iter().find(|group| group["id"] == JOINT).unwrap();
    joint["alerts"].as_array().unwrap().len()
}

#[tokio::test]
async fn an_alert_waits_for_a_partner_that_is_down_unless_it_is_cancelled() {
    let (fire, mut police) = System::pair().await;
    let [ann, bob] = fire.members(["ann", "bob"]).await;
    police.crash().await;
    ann.alert(JOINT).await.unwrap();
    bob.alert(JOINT).await.unwrap();
    ann.cancel_alert(JOINT, None, false).await.unwrap();
    police.start().await;
    let [mut far] = police.members(["bob"]).await;
    let alert = far.hears_of_emergency().await;
    assert_eq!(
        (alert.alert, alert.user.as_deref()),
        (Some(true), Some(bob.user()))
    );
    fire.shows("/mcdata/pending-deliveries", 0).await;
    assert_eq!(alerts(&police).await, 1);
}
