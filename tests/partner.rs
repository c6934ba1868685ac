//! Two whole servers that are each other's partners, and what crosses between them.
#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

mod launch;

#[path = "partner/alerts.rs"]
mod alerts;
#[path = "partner/files.rs"]
mod files;
#[path = "partner/media.rs"]
mod media;
#[path = "common/member.rs"]
mod member;
#[path = "partner/outage.rs"]
mod outage;
#[path = "partner/rig.rs"]
mod rig;
#[path = "common/traffic.rs"]
mod traffic;
#[path = "partner/trust.rs"]
mod trust;

use mbcast_client::{Envelope, Urgency};

use rig::{FIRE, JOINT, POLICE, System, id};
use traffic::confirmed;

#[tokio::test]
async fn short_data_crosses_both_ways_and_its_reports_come_back() {
    let (fire, police) = System::pair().await;
    let ([mut here], [mut there]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    for _ in 0..2 {
        let to = Envelope::user(there.user());
        let sent = here.send_sds(&to, &confirmed("road closed")).await.unwrap();
        assert_eq!(there.reads("road closed").await.origin.sender, here.user());
        let sum = here.reports(1).await;
        assert_eq!(
            (sum.ids, sum.delivered_list),
            (sent.ids, vec![there.user().to_owned()])
        );
        std::mem::swap(&mut here, &mut there);
    }

    for user in [id("nobody", POLICE), id("ann", "coast.example")] {
        let refusal = here
            .send_sds(&Envelope::user(user), &confirmed("hello?"))
            .await;
        assert_eq!(refusal.unwrap_err().warning_code(), Some(141));
    }
    let mut to = Envelope::user(there.user());
    let tunnel = here.open_ip(&to, None).await.map(drop);
    assert_eq!(tunnel.unwrap_err().warning_code(), Some(179));
    to.urgency = Urgency::Emergency;
    here.send_sds(&to, &confirmed("help")).await.unwrap();
    assert_eq!(there.reads("help").await.origin.urgency, Urgency::Emergency);
}

#[tokio::test]
async fn a_group_message_crosses_once_and_one_aggregate_covers_both_systems() {
    let (fire, police) = System::pair().await;
    let [mut ann, mut bob] = fire.members(["ann", "bob"]).await;
    let [mut first, mut second] = police.members(["ann", "bob"]).await;
    let group = Envelope::group(JOINT);

    // Aggregation outlasts the test, so these come only if nobody waits for the absent `cy`.
    ann.send_sds(&group, &confirmed("from fire")).await.unwrap();
    for member in [&mut bob, &mut first, &mut second] {
        assert_eq!(
            member.reads("from fire").await.origin.group.as_deref(),
            Some(JOINT)
        );
    }
    assert_eq!(ann.reports(3).await.recipients, Some(3));
    assert_eq!(fire.status().await["mcdata"]["partners"][0]["answered"], 1);
    first
        .send_sds(&group, &confirmed("from police"))
        .await
        .unwrap();
    for member in [&mut ann, &mut bob, &mut second] {
        member.reads("from police").await;
    }
    assert_eq!(first.reports(3).await.recipients, Some(3));

    let mut chosen = group.clone();
    chosen.members = vec![id("cy", POLICE)];
    let absent = ann.send_sds(&chosen, &confirmed("anyone?")).await;
    assert_eq!(absent.unwrap_err().warning_code(), Some(198));
    chosen.members = vec![second.user().into()];
    ann.send_sds(&chosen, &confirmed("only you")).await.unwrap();
    second.reads("only you").await;
    ann.reports(1).await;
}

#[tokio::test]
async fn the_partner_resolves_its_aliases() {
    let (fire, police) = System::pair().await;
    let (duty, own) = (id("duty", POLICE), id("duty", FIRE));
    let ann = fire
        .member("ann", |config| config.aliases = vec![own.clone()])
        .await;
    let mut to = Envelope::alias(&duty);
    to.alias = Some(own.clone());
    let unheld = ann.send_sds(&to, &confirmed("anyone?")).await;
    assert_eq!(unheld.unwrap_err().warning_code(), Some(145));

    let mut holder = police
        .member("ann", |config| config.aliases = vec![duty.clone()])
        .await;
    let sent = ann.send_sds(&to, &confirmed("on duty?")).await.unwrap();
    assert_eq!(sent.resolved.as_deref(), Some(holder.user()));
    let origin = holder.reads("on duty?").await.origin;
    assert_eq!((origin.alias, origin.called_alias), (Some(own), Some(duty)));
    let mut file = fire.file(1000);
    file.mandatory = true;
    ann.send_file(&to, &file).await.unwrap();
    holder.receives(&file).await;
    let session = ann.open_session(&to).await.unwrap();
    session.send(&confirmed("in a session")).await.unwrap();
    holder.reads("in a session").await;
}
