use std::time::Duration;

use mbcast_client::signalling::{
    FdDisposition, FileGone, FileMetadata, OutcomeList, TerminationKind,
};
use mbcast_client::{Disposition, Envelope, Error, Event, Uploaded};

use crate::member::{Member, event};
use crate::system::{System, crew, id, to, warning};

#[tokio::test]
async fn a_file_is_offered_with_its_metadata_accepted_and_reported() {
    let system = System::start(|_| ()).await;
    let [mut ann, mut bob] = system.members(["ann", "bob"]).await;
    let mut file = system.file(300_000);
    (file.name, file.description) = (
        Some("Zoë's \"plan\".pdf".into()),
        Some("second floor".into()),
    );
    for media_plane in [false, true] {
        file.media_plane = media_plane;
        let recipient = async {
            let offer = bob.offered().await;
            assert_eq!(
                (offer.automatic, Some(offer.name()), offer.size()),
                (false, file.name.clone(), Some(300_000))
            );
            assert_eq!(
                offer.signalling.metadata.as_ref().unwrap().description,
                file.description
            );
            bob.accept_file(&offer).unwrap();
            bob.receives(&file).await;
        };
        let envelope = to("bob");
        let (sent, ()) = tokio::join!(ann.send_file(&envelope, &file), recipient);
        let sum = ann.reports(1).await;
        assert_eq!(
            (sum.ids, sum.outcome_list),
            (
                sent.unwrap().ids,
                Some(OutcomeList::Successful(vec![id("bob")]))
            )
        );
    }
}

#[tokio::test]
async fn a_groups_download_report_lists_who_did_not_get_the_file() {
    let system =
        System::start(|config| config.timers.aggregation = Duration::from_millis(200)).await;
    let [mut chief, mut ann, mut bob, _ignoring] =
        system.members(["chief", "ann", "bob", "cy"]).await;
    chief.send_file(&crew(), &system.file(1000)).await.unwrap();
    let offer = ann.offered().await;
    ann.accept_file(&offer).unwrap();
    let offer = bob.offered().await;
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
        assert_eq!(bob.offered().await.automatic, automatic);
        if automatic {
            bob.receives(&file).await;
        }
    }
}

#[tokio::test]
async fn a_deferred_file_waits_in_the_list_until_it_is_downloaded() {
    let system = System::start(|_| ()).await;
    let [mut ann, mut bob] = system.members(["ann", "bob"]).await;
    let mut file = system.file(100_000);
    for media_plane in [false, true] {
        file.media_plane = media_plane;
        let envelope = to("bob");
        let (sent, ()) = tokio::join!(ann.send_file(&envelope, &file), async {
            let offer = bob.offered().await;
            bob.defer_file(&offer).await.unwrap();
        });
        event!(ann, Event::Report(report) if report.news[0].1 == Disposition::Fd(FdDisposition::Deferred));
        let [offer] = &bob.deferred_files().await.unwrap()[..] else {
            panic!("{media_plane}")
        };
        assert_eq!(
            (offer.signalling.ids, &offer.origin.sender),
            (sent.unwrap().ids, &id("ann"))
        );
        bob.accept_file(offer).unwrap();
        bob.receives(&file).await;
        ann.reports(1).await;
        assert_eq!(bob.deferred_files().await.unwrap(), []);
    }
}

#[tokio::test]
async fn a_mandatory_file_reaches_a_member_who_was_away() {
    let system = System::start(|_| ()).await;
    let [mut ann] = system.members(["ann"]).await;
    let mut file = system.file(100_000);
    file.mandatory = true;
    for media_plane in [false, true] {
        file.media_plane = media_plane;
        ann.send_file(&to("bob"), &file).await.unwrap();
        let [mut bob] = system.members(["bob"]).await;
        bob.receives(&file).await;
        assert_eq!(ann.reports(1).await.successful, 1);
        bob.log_off().await;
    }
}

#[tokio::test]
async fn a_group_gets_a_file_on_the_media_plane() {
    let system = System::start(|_| ()).await;
    let [mut chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    for size in [0, 3_000_000] {
        let mut file = system.file(size);
        (file.mandatory, file.media_plane) = (true, true);
        chief.send_file(&crew(), &file).await.unwrap();
        ann.receives(&file).await;
        bob.receives(&file).await;
        assert_eq!(chief.reports(2).await.successful, 2);
    }
}

#[tokio::test]
async fn recipients_are_told_when_a_file_expires_is_removed_or_is_withdrawn() {
    let system = System::start(|_| ()).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    for way in ["expiry", "removal", "withdrawal"] {
        let mut file = system.file(10);
        file.available_for = (way == "expiry").then_some(Duration::from_secs(2));
        let sent = ann.send_file(&to("bob"), &file).await.unwrap();
        let (offer, url) = (bob.offered().await, sent.url.unwrap());
        if way == "removal" {
            assert!(matches!(
                bob.remove_file(&url).await,
                Err(Error::Http { status: 403, .. })
            ));
            chief.remove_file(&url).await.unwrap();
        } else if way == "withdrawal" {
            ann.terminate_file(&to("bob"), sent.ids, &url, TerminationKind::Request)
                .await
                .unwrap();
            assert_eq!(
                event!(ann, Event::Termination(answer) => answer.released),
                Some(true)
            );
        }
        let expected = if way == "expiry" {
            FileGone::Expired
        } else {
            FileGone::Deleted
        };
        assert_eq!(
            event!(bob, Event::FileGone { ids, reason, .. } => (ids, reason)),
            (sent.ids, expected)
        );
        bob.accept_file(&offer).unwrap();
        assert!(matches!(
            event!(bob, Event::FileFailed { error, .. } => error),
            Error::Http { status: 404, .. }
        ));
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

#[tokio::test]
async fn a_member_stays_away_from_a_group_through_other_log_ons() {
    let system = System::start(|_| ()).await;
    let [chief, ann] = system.members(["chief", "ann"]).await;
    ann.log_off().await;
    system
        .member("ann", |config| config.groups.clear())
        .await
        .log_off()
        .await;
    let mut file = system.file(1000);
    file.mandatory = true;
    chief.send_file(&crew(), &file).await.unwrap();
    let [mut ann] = system.members(["ann"]).await;
    ann.receives(&file).await;
    ann.affiliate(&[]).await.unwrap();
    assert_eq!(warning(chief.send_file(&crew(), &file).await), 198);
}

#[tokio::test]
async fn quotas_refuse_a_file_until_another_is_removed() {
    let system = System::with_store(
        |store| (store.user_quota_bytes, store.total_quota_bytes) = (15_000, Some(25_000)),
        |_| (),
    )
    .await;
    let [chief, ann, bob, mut cy] = system.members(["chief", "ann", "bob", "cy"]).await;
    let (file, envelope) = (system.file(10_000), to("cy"));
    let mut streamed = file.clone();
    (streamed.media_plane, streamed.mandatory) = (true, true);
    let is_refused = async |sender: &Member| {
        let posted = sender.send_file(&envelope, &file).await;
        assert!(
            matches!(posted, Err(Error::Http { status: 507, .. })),
            "{posted:?}"
        );
        let invited = sender.send_file(&envelope, &streamed).await;
        assert!(
            matches!(invited, Err(Error::Refused { status: 403, .. })),
            "{invited:?}"
        );
    };
    let first = ann.send_file(&envelope, &file).await.unwrap();
    is_refused(&ann).await;
    bob.send_file(&envelope, &file).await.unwrap();
    is_refused(&chief).await;
    chief.remove_file(&first.url.unwrap()).await.unwrap();
    ann.send_file(&envelope, &streamed).await.unwrap();
    cy.receives(&file).await;
}

#[tokio::test]
async fn a_file_is_addressed_to_a_functional_alias() {
    let driver = [id("driver")];
    let alias = mbcast_control::Alias::new(&driver[0], [id("ann")]);
    let system = System::start(|config| config.aliases.push(alias)).await;
    let [mut ann, bob] = system.members(["ann", "bob"]).await;
    ann.activate_aliases(&driver, false).await.unwrap();
    let mut file = system.file(10_000);
    file.mandatory = true;
    for media_plane in [false, true] {
        file.media_plane = media_plane;
        bob.send_file(&Envelope::alias(&driver[0]), &file)
            .await
            .unwrap();
        let origin = ann.receives(&file).await.offer.origin;
        assert_eq!(origin.called_alias.as_ref(), driver.first());
    }
}

#[tokio::test]
async fn a_file_for_chosen_members_reaches_only_them() {
    let system = System::start(|_| ()).await;
    let [chief, mut ann, mut bob] = system.members(["chief", "ann", "bob"]).await;
    let (mut file, mut chosen) = (system.file(10_000), crew());
    (file.mandatory, chosen.members) = (true, vec![id("ann")]);
    for media_plane in [false, true] {
        file.media_plane = media_plane;
        chief.send_file(&chosen, &file).await.unwrap();
        ann.receives(&file).await;
    }
    let for_all = chief.send_file(&crew(), &system.file(10)).await.unwrap();
    assert_eq!(bob.offered().await.signalling.ids, for_all.ids);
}
