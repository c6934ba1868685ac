//! Our GCS AS and our BM-SC through restarts and faults.

use std::time::Duration;

use mbcast_bmsc::Config;
use mbcast_mb2::control_plane::ActionRequest;
use mbcast_mb2::{ActiveBearer, BearerSpec, BearerState, DownReason, GcsAs, GcsConfig, Qos};
use mbcast_storage::{Database, Statement};
use tempfile::TempDir;

use super::rig::{Server, Site, area, in_time, patient, start, with_port_held};

fn gcs(config: &Config, restart_counter: u32) -> GcsAs {
    let mut settings = GcsConfig::default();
    (settings.peer, settings.timers) = (config.mb2.listen.to_string(), patient());
    settings.hold = Duration::ZERO;
    let gcs = GcsAs::builder(settings)
        .restart_counter(restart_counter)
        .start();
    gcs.set_bearer("a", BearerSpec::new(area(1), Qos::new(70, 1_000_000)));
    gcs
}

async fn change_to<T>(gcs: &GcsAs, wanted: impl Fn(BearerState) -> Option<T>) -> T {
    in_time("the bearer to change", async {
        loop {
            if let Some(found) = wanted(gcs.next_change().await.unwrap().1) {
                return found;
            }
        }
    })
    .await
}

async fn up(gcs: &GcsAs) -> ActiveBearer {
    change_to(gcs, |state| match state {
        BearerState::Up(bearer) => Some(bearer),
        BearerState::Down(_) => None,
    })
    .await
}

async fn unreachable(gcs: &GcsAs) {
    change_to(gcs, |state| {
        (state == BearerState::Down(DownReason::Unreachable)).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_bearer_comes_up_whichever_starts_first_and_whatever_the_bmsc_kept() {
    let mut site = Site::new(|_| {}).await;
    site.lab().await.shutdown().await;
    let gcs = gcs(&site.config, 1);
    unreachable(&gcs).await;

    let bmsc = site.lab().await;
    let first = up(&gcs).await;
    site.expect_forwarding(first.address).await;
    assert_eq!(gcs.bearer("a"), Some(BearerState::Up(first.clone())));
    let counter = bmsc.status().mb2.restart_counter;
    bmsc.shutdown().await;
    unreachable(&gcs).await;
    assert!(!gcs.status().connected);

    let bmsc = site.lab().await;
    assert_eq!(up(&gcs).await, first);
    assert_eq!(bmsc.status().mb2.restart_counter, counter);
    site.expect_forwarding(first.address).await;
    bmsc.shutdown().await;
    unreachable(&gcs).await;

    site.folder = TempDir::new().unwrap();
    let bmsc = site.lab().await;
    site.expect_forwarding(up(&gcs).await.address).await;
    gcs.shutdown().await;
    assert_eq!(bmsc.status().mb2.tmgis, 0);
    assert_eq!(gcs.next_change().await, None);
}

#[tokio::test]
async fn a_bearer_waits_for_the_port_that_the_last_run_still_holds() {
    let mut site = Site::new(|_| {}).await;
    let bmsc = site.lab().await;
    let server = Server::connect("as", &bmsc).await;
    let address = server
        .bearer(start(1, Qos::new(70, 8000)))
        .await
        .address
        .unwrap();
    bmsc.shutdown().await;

    let bmsc = with_port_held(address, site.lab()).await;
    assert_eq!(bmsc.status().mb2.bearers.len(), 1);
    site.expect_forwarding(address).await;
}

#[tokio::test]
async fn a_server_that_restarts_gets_its_capacity_back() {
    let mut site = Site::new(|config| config.radio.capacity = Some(1_000_000)).await;
    let bmsc = site.lab().await;
    let earlier_life = Server::connect(&GcsConfig::default().origin_host, &bmsc).await;
    let mut request = ActionRequest::bearers(vec![start(1, Qos::new(70, 1_000_000))]);
    request.restart_counter = Some(1);
    assert!(earlier_life.ask(request).await.bearers[0].is_success());
    drop(earlier_life);

    let gcs = gcs(&site.config, 2);
    site.expect_forwarding(up(&gcs).await.address).await;
    assert_eq!(bmsc.status().mb2.tmgis, 1);
}

#[tokio::test]
async fn each_fault_is_recovered_from() {
    let recovers = async |fault: &str| {
        let mut site = Site::new(|config| config.misbehave(fault).unwrap()).await;
        let _bmsc = site.lab().await;
        let gcs = gcs(&site.config, 1);
        let first = up(&gcs).await;
        let again = change_to(&gcs, |state| match state {
            BearerState::Up(bearer) if bearer != first => Some(bearer),
            _ => None,
        });
        again.await.tmgi == first.tmgi
    };
    let kept_tmgi = tokio::join!(
        recovers("mb2-restart=2s"),
        recovers("mb2-expire=2s"),
        recovers("mb2-terminate=1s")
    );
    assert_eq!(kept_tmgi, (false, false, true));
}

#[tokio::test]
async fn a_refusal_is_reported_with_its_reason() {
    let mut site = Site::new(|config| config.misbehave("mb2-refuse").unwrap()).await;
    let _bmsc = site.lab().await;
    let refused = BearerState::Down(DownReason::Refused("resources exceeded".into()));
    change_to(&gcs(&site.config, 1), |state| {
        (state == refused).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_tmgi_that_ran_out_while_the_bmsc_was_down_is_reported() {
    let mut site = Site::new(|_| {}).await;
    let bmsc = site.lab().await;
    let started = Server::connect("as", &bmsc)
        .await
        .bearer(start(1, Qos::new(70, 1000)))
        .await;
    bmsc.shutdown().await;
    let database = Database::for_test(&site.folder.path().join("state.db"))
        .await
        .unwrap();
    let rows = database
        .query(Statement::new("SELECT record FROM mb2_tmgis"))
        .await;
    let mut record: serde_json::Value = rows.unwrap()[0].get::<String>(0).unwrap().parse().unwrap();
    record["expires"]["secs_since_epoch"] = 1.into();
    let age = Statement::new("UPDATE mb2_tmgis SET record = $1").bind(record.to_string());
    assert_eq!(database.write([age]).await, Ok(vec![1]));
    database.close().await;

    let bmsc = site.lab().await;
    assert_eq!(bmsc.status().mb2.tmgis, 0);
    let news = Server::connect("as", &bmsc).await.notification(None).await;
    assert_eq!(news.expired, [started.tmgi.unwrap()]);
}

#[tokio::test]
async fn what_cannot_be_stored_is_refused_and_undone() {
    let site = Site::new(|_| {}).await;
    let database = Database::open(&site.folder.path().join("shared.db"))
        .await
        .unwrap();
    let bmsc = site
        .builder()
        .lab(true)
        .database(database.clone())
        .start()
        .await
        .unwrap();
    let server = Server::connect("as", &bmsc).await;
    let kept = server.bearer(start(1, Qos::new(70, 8000))).await;
    database.close().await;

    let mut request = ActionRequest::allocate(2, Vec::new());
    request.bearers = vec![start(1, Qos::new(70, 1000)), start(2, Qos::new(70, 1000))];
    request.bearers[1].tmgi = kept.tmgi;
    assert_eq!(server.send(server.message(&request)).await, Err(5012));
    let status = bmsc.status().mb2;
    assert_eq!((status.tmgis, status.bearers.len()), (1, 1));
    site.expect_forwarding(kept.address.unwrap()).await;
}
