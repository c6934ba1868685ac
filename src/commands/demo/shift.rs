//! The traffic that goes on while the console is watched: talk, files, and now and then an emergency.

use std::path::Path;
use std::time::Duration;

use mbcast_client::signalling::DispositionRequest;
use mbcast_client::{Client, Envelope, Error, OutgoingFile, Sds};
use tokio::time::sleep;

use super::stage::{GROUP, MEDICS, Stage};

const TALK_GAP: Duration = Duration::from_millis(400);
const FILE_GAP: Duration = Duration::from_secs(12);
/// Long enough for a file to arrive. It then expires, so the disk does not fill.
const AVAILABILITY: Duration = Duration::from_secs(180);
const CALM: Duration = Duration::from_secs(30);
const EMERGENCY: Duration = Duration::from_secs(15);
/// The pause after something has failed, or has been ended from the console.
const RETRY: Duration = Duration::from_secs(5);

/// Never ends.
pub(super) async fn work(stage: &mut Stage, file: &Path) {
    let (dispatcher, medic) = (&stage.dispatcher, &stage.receivers[0]);
    // A client whose events are not taken stops receiving.
    let listen = async { while stage.events.recv().await.is_some() {} };
    tokio::join!(
        listen,
        repeat(async || talk(dispatcher).await),
        repeat(async || distribute(dispatcher, file).await),
        repeat(async || call_for_help(medic).await),
    );
}

async fn repeat(task: impl AsyncFn() -> Result<(), Error>) {
    loop {
        if let Err(error) = task().await {
            tracing::info!(%error, "the demo's traffic starts again");
            sleep(RETRY).await;
        }
    }
}

fn text(words: &str) -> Result<Sds, Error> {
    let mut sds = Sds::text(words)?;
    sds.disposition = Some(DispositionRequest::DeliveryAndRead);
    Ok(sds)
}

async fn talk(dispatcher: &Client) -> Result<(), Error> {
    let session = dispatcher.open_session(&Envelope::group(GROUP)).await?;
    loop {
        session.send(&text("Radio check.")?).await?;
        sleep(TALK_GAP.mul_f64(rand::random_range(0.25..1.75))).await;
    }
}

async fn distribute(dispatcher: &Client, path: &Path) -> Result<(), Error> {
    let mut file = OutgoingFile::new(path);
    (file.mandatory, file.available_for) = (true, Some(AVAILABILITY));
    dispatcher.send_file(&Envelope::group(GROUP), &file).await?;
    sleep(FILE_GAP).await;
    Ok(())
}

async fn call_for_help(medic: &Client) -> Result<(), Error> {
    sleep(CALM).await;
    medic.alert(MEDICS).await?;
    // What a client sends after its alert puts the group in the emergency state.
    let call = text("Casualty at the north gate.")?;
    medic.send_sds(&Envelope::group(MEDICS), &call).await?;
    sleep(EMERGENCY).await;
    medic.cancel_alert(MEDICS, None, true).await
}
