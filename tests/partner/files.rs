//! Files: the prefixed URL, retrieval, broadcast by the partner, expiry and removal.

use std::time::Duration;

use futures_util::future::join_all;
use mbcast_client::{Envelope, Event};

use crate::member::event;
use crate::rig::{FIRE, JOINT, POLICE, System, get, id};

#[tokio::test]
async fn a_file_crosses_both_ways_under_a_prefixed_url() {
    let (mut near, mut far) = System::pair().await;
    let mut here = near.member("ann", |config| config.auto_accept = true).await;
    let mut there = far.member("bob", |config| config.auto_accept = true).await;
    for size in [1_500_000, 0] {
        let file = near.file(size);
        let sent = here
            .send_file(&Envelope::user(there.user()), &file)
            .await
            .unwrap();
        let prefixed = format!(
            "{}/partners/{}/{}",
            far.store_url(),
            near.domain,
            sent.url.unwrap()
        );
        assert_eq!(
            there.receives(&file).await.offer.signalling.file_url(),
            Some(&*prefixed)
        );
        assert_eq!(here.reports(1).await.successful, 1);
        std::mem::swap(&mut here, &mut there);
        std::mem::swap(&mut near, &mut far);
    }
}

#[tokio::test]
async fn a_file_is_retrieved_once_for_all_and_kept() {
    let (mut fire, mut police) = System::pair().await;
    let ([ann], mut members) = (
        fire.members(["ann"]).await,
        police.members(["ann", "bob", "cy"]).await,
    );
    let file = fire.file(2_000_000);
    let uploaded = ann.upload(&Envelope::group(JOINT), &file).await.unwrap();
    let mut urls = Vec::new();
    for member in &mut members {
        ann.offer_file(&Envelope::user(member.user()), &uploaded, &file)
            .await
            .unwrap();
        urls.push(member.offered_url().await);
    }
    assert_eq!(get(&urls[0], Some(&id("outsider", POLICE))).await.0, 403);
    assert_eq!(fire.status().await["content-store"]["downloads"], 0);

    let content = std::fs::read(&file.path).unwrap();
    let asking = urls.iter().zip(&members).cycle().take(12);
    for (status, body) in join_all(asking.map(|(url, member)| get(url, Some(member.user())))).await
    {
        assert!(status == 200 && body == content, "{status}");
    }
    assert_eq!(fire.status().await["content-store"]["downloads"], 1);

    tokio::join!(fire.crash(), police.crash());
    police.start().await;
    let (status, body) = get(&urls[0], Some(members[0].user())).await;
    assert!(status == 200 && body == content, "{status}");
}

#[tokio::test]
async fn the_partner_broadcasts_to_its_own_members() {
    let (fire, police) = System::pair().await;
    let ([mut ann], mut members) = (
        fire.members(["ann"]).await,
        police.members(["ann", "bob", "cy"]).await,
    );
    let file = fire.file(300_000);
    ann.send_file(&Envelope::group(JOINT), &file).await.unwrap();
    for member in &mut members {
        let received = member.receives(&file).await;
        assert!(received.broadcast_bytes > 0, "{received:?}");
    }
    assert_eq!(ann.reports(3).await.successful, 3);
    assert_eq!(fire.status().await["content-store"]["downloads"], 1);
    let status = police.status().await;
    let on_air = status["mcdata"]["files"][0]["transmission-size"].as_u64();
    assert!(
        on_air.is_some_and(|bytes| (300_000..600_000).contains(&bytes)),
        "{status}"
    );
    assert_eq!(status["content-store"]["downloads"], 0);
}

#[tokio::test]
async fn removal_reaches_the_partner_even_if_it_was_down() {
    let (mut fire, mut police) = System::pair().await;
    let ([ann], [mut bob]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    let (to, user) = (Envelope::user(bob.user()), id("bob", POLICE));
    for down in [false, true] {
        let sent = ann.send_file(&to, &fire.file(1000)).await.unwrap();
        let url = bob.offered_url().await;
        assert_eq!(get(&url, Some(&user)).await.0, 200);
        if down {
            police.crash().await;
        }
        ann.remove_file(&sent.url.unwrap()).await.unwrap();
        if down {
            fire.crash().await;
            police.start().await;
            assert_eq!(get(&url, Some(&user)).await.0, 200);
            fire.start().await;
            [bob] = police.members(["bob"]).await;
        }
        event!(bob, Event::FileGone { ids, .. } if ids == sent.ids);
        assert_eq!(get(&url, Some(&user)).await.0, 404);
    }
}

#[tokio::test]
async fn a_copy_expires_with_its_original_and_a_failed_retrieval_is_tried_again() {
    let (mut fire, police) = System::pair().await;
    let ([ann], [mut bob]) = (fire.members(["ann"]).await, police.members(["bob"]).await);
    let (to, mut file) = (Envelope::user(bob.user()), fire.file(1000));
    ann.send_file(&to, &file).await.unwrap();
    let lasting = bob.offered_url().await;
    file.available_for = Some(Duration::from_secs(5));
    ann.send_file(&to, &file).await.unwrap();
    fire.crash().await;

    police.shows("/content-store/removals", 1).await;
    assert_eq!(get(&lasting, Some(bob.user())).await.0, 502);
    fire.start().await;
    assert_eq!(get(&lasting, Some(bob.user())).await.0, 200);
}

#[tokio::test]
async fn a_prefixed_url_fetches_only_what_a_partner_offered() {
    let (fire, police) = System::pair().await;
    let [ann] = fire.members(["ann"]).await;
    let private = ann
        .upload(&Envelope::group(JOINT), &fire.file(10))
        .await
        .unwrap()
        .url;
    let elsewhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let stray = format!("http://{}/files/0a", elsewhere.local_addr().unwrap());
    for (partner, url) in [(FIRE, &private), (FIRE, &stray), ("coast.example", &stray)] {
        let prefixed = format!("{}/partners/{partner}/{url}", police.store_url());
        assert_eq!(get(&prefixed, Some(&id("bob", POLICE))).await.0, 404);
    }

    // Even if the partner offers such a URL, it is the partner that is asked for the file.
    let [mut bob] = police.members(["bob"]).await;
    assert_eq!(crate::trust::offer(&fire, &police, &stray).await, 202);
    assert_eq!(get(&bob.offered_url().await, Some(bob.user())).await.0, 404);
    assert_eq!(
        fire.status().await["content-store"]["faults"]["not_found"],
        1
    );
    elsewhere.set_nonblocking(true).unwrap();
    assert_eq!(
        elsewhere.accept().unwrap_err().kind(),
        std::io::ErrorKind::WouldBlock
    );
}
