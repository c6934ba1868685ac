use std::time::Duration;

use mbcast_client::signalling::{FileMetadata, OutcomeList};
use mbcast_client::{Error, Event, FileOffer, Uploaded};

use crate::system::{Member, System, crew, event, id, to, warning};

async fn offered(member: &mut Member) -> FileOffer {
    event!(member, Event::FileOffered(offer) => offer)
}

#[tokio::test]
async fn a_groups_download_report_lists_who_did_not_get_the_file() {
    let system =
        System::start(|config| config.timers.aggregation = Duration::from_millis(200)).await;
    let [mut chief, mut ann, mut bob, _ignoring] =
        system.members(["chief", "ann", "bob", "cy"]).await;
    chief.send_file(&crew(), &system.file(1000)).await.unwrap();
    let offer = offered(&mut ann).await;
    ann.accept_file(&offer).unwrap();
    let offer = offered(&mut bob).await;
    bob.reject_file(&offer).await.unwrap();
    let sum = chief.reports(2).await;
    assert_eq!((sum.recipients, sum.successful), (Some(3), 1));
    assert_eq!(
        sum.outcome_list,
        Some(OutcomeList::Unsuccessful(vec![id("bob")]))
    );
}

#[tokio::test]
async fn a_small_file_is_downloaded_without_asking() {
    let system = System::start(|config| config.files.auto_receive_bytes = Some(1000)).await;
    let [ann, mut bob] = system.members(["ann", "bob"]).await;
    for (size, automatic) in [(0, true), (1000, true), (1001, false)] {
        let file = system.file(size);
        ann.send_file(&to("bob"), &file).await.unwrap();
        assert_eq!(offered(&mut bob).await.automatic, automatic);
        if automatic {
            bob.receives(&file).await;
        }
    }
}

#[tokio::test]
async fn a_file_must_be_within_the_limit_and_the_senders_to_give() {
    let system = System::start(|config| config.groups[0].max_file_bytes = Some(1000)).await;
    let [ann, bob] = system.members(["ann", "bob"]).await;
    assert!(matches!(
        ann.send_file(&crew(), &system.file(1001)).await,
        Err(Error::Http { status: 413, .. })
    ));
    let file = system.file(1000);
    let uploaded = ann.upload(&crew(), &file).await.unwrap();
    let absent = Uploaded::new(
        format!("{}/absent", system.store.upload_url()),
        FileMetadata::default(),
    );
    assert_eq!(
        warning(bob.offer_file(&crew(), &uploaded, &file).await),
        212
    );
    assert_eq!(warning(ann.offer_file(&crew(), &absent, &file).await), 212);
    ann.offer_file(&crew(), &uploaded, &file).await.unwrap();
}
