//! Checks of the Diameter peering and of error answers.

use mbcast_diameter::{Avp, Avps, CloseReason, Group, Identity, Message, ResultCode, base};
use mbcast_mb2::control_plane::{
    APPLICATION, ActionAnswer, ActionRequest, AllocationRequest, Features, avp,
};

use super::{Checked, Session};
use crate::commands::probe::report::{Verdict, require};

/// RFC 5612: the enterprise number for documentation, whose AVPs no BM-SC knows.
const EXAMPLE_VENDOR: u32 = 32_473;
/// RFC 6733 11.2.1: reserved for experiments.
const EXPERIMENTAL_COMMAND: u32 = 16_777_214;

fn one_tmgi() -> ActionRequest {
    ActionRequest::allocate(1, Vec::new())
}

pub(super) async fn capabilities(session: &mut Session) -> Checked {
    let connection = session.connection().await?;
    let remote = connection.remote();
    let product = remote.product.as_deref().unwrap_or("unnamed");
    let role = if remote.relay { ", a relay" } else { "" };
    session
        .log
        .note(format_args!("{} ({product}){role}", remote.identity));
    Ok(())
}

pub(super) async fn watchdog(session: &mut Session) -> Checked {
    let Identity { host, realm, .. } = session.node().identity();
    let origin = Avps::new()
        .with(base::ORIGIN_HOST, host)
        .with(base::ORIGIN_REALM, realm);
    let request = Message::request(base::APPLICATION, base::DEVICE_WATCHDOG, origin);
    Ok(session.exchange(request).await?.outcome()?)
}

pub(super) async fn answer_form(session: &mut Session) -> Checked {
    let mut request = session.message(one_tmgi()).await?;
    request.header.end_to_end = rand::random_range(1..=u32::MAX);
    let answer = session.exchange(request.clone()).await?;
    answer.outcome()?;
    Identity::origin_of(&answer)?;
    let mut header = request.header;
    (header.request, header.hop_by_hop) = (false, answer.header.hop_by_hop);
    require(answer.header == header, || {
        format!("expected {header:?}, got {:?}", answer.header)
    })?;
    let first = |message: &Message| {
        message
            .avps
            .iter()
            .next()
            .map(|avp| (avp.code(), avp.data().clone()))
    };
    require(first(&answer) == first(&request), || {
        "the request's Session-Id is not the first AVP".into()
    })?;
    answer.avps.required(base::AUTH_SESSION_STATE)?;
    let application = answer.avps.required(base::AUTH_APPLICATION_ID)?;
    require(application == APPLICATION.id, || {
        format!("Auth-Application-Id is {application}")
    })
}

pub(super) async fn features(session: &mut Session) -> Checked {
    let offered = session.ask(one_tmgi()).await?.features;
    session.log.note(format_args!("features: {offered}"));
    let request = session.message_of(one_tmgi().to_avps()).await?;
    let answer = session.exchange(request).await?;
    answer.outcome()?;
    let common = ActionAnswer::from_avps(&answer.avps)?.features;
    require(common.is_empty(), || {
        format!("to an offer of no features it answered: {common}")
    })
}

pub(super) async fn heartbeat(session: &mut Session) -> Checked {
    session.need(Features::HEARTBEAT).await?;
    let first = session.ask(ActionRequest::default()).await?.restart_counter;
    let first = first.ok_or_else(|| Verdict::fail("the answer has no Restart-Counter"))?;
    let second = session.ask(ActionRequest::default()).await?.restart_counter;
    require(second == Some(first), || {
        "the Restart-Counter changed between two heartbeats".into()
    })
}

/// Sends a faulty request, expects one of `results`, then sees that the BM-SC still serves.
async fn expect_error(
    session: &mut Session,
    request: Message,
    results: &[ResultCode],
) -> Checked<Message> {
    let answer = session.exchange(request).await?;
    let Err(refusal) = answer.outcome() else {
        return Err(Verdict::fail(format!(
            "expected {}, got success",
            results[0]
        )));
    };
    let expected = results.iter().any(|&result| refusal.is(result));
    require(expected, || {
        format!("expected {}, got {refusal}", results[0])
    })?;
    session.ask(one_tmgi()).await?;
    Ok(answer)
}

/// RFC 6733 7.1.5: these errors name the AVP at fault.
async fn expect_failed_avp(
    session: &mut Session,
    request: Message,
    results: &[ResultCode],
) -> Checked {
    let answer = expect_error(session, request, results).await?;
    require(!answer.avps.all(base::FAILED_AVP)?.is_empty(), || {
        "the error has no Failed-AVP".into()
    })
}

pub(super) async fn missing_avp(session: &mut Session) -> Checked {
    let mut request = session.message(one_tmgi()).await?;
    request.avps.remove(base::AUTH_SESSION_STATE);
    expect_error(session, request, &[ResultCode::MISSING_AVP])
        .await
        .map(drop)
}

pub(super) async fn repeated_avp(session: &mut Session) -> Checked {
    let mut request = session.message(one_tmgi()).await?;
    request
        .avps
        .push(avp::ALLOCATION_REQUEST.avp(&AllocationRequest::new(1, Vec::new())));
    expect_failed_avp(session, request, &[ResultCode::AVP_OCCURS_TOO_MANY_TIMES]).await
}

pub(super) async fn malformed_avp(session: &mut Session) -> Checked {
    let short_number = Avps::from_iter([avp::TMGI_NUMBER.raw(vec![0, 1])]);
    let mut data = bytes::BytesMut::new();
    mbcast_diameter::Value::encode(&short_number, &mut data);
    let mut request = session.message(ActionRequest::default()).await?;
    request.avps.push(avp::ALLOCATION_REQUEST.raw(data));
    let results = [
        ResultCode::INVALID_AVP_LENGTH,
        ResultCode::INVALID_AVP_VALUE,
    ];
    expect_failed_avp(session, request, &results).await
}

pub(super) async fn unknown_avp(session: &mut Session) -> Checked {
    let mut request = session.message(one_tmgi()).await?;
    request
        .avps
        .push(Avp::new(1, EXAMPLE_VENDOR, false, "optional"));
    session.exchange(request).await?.outcome()?;
    let mut request = session.message(one_tmgi()).await?;
    request
        .avps
        .push(Avp::new(1, EXAMPLE_VENDOR, true, "mandatory"));
    expect_failed_avp(session, request, &[ResultCode::AVP_UNSUPPORTED]).await
}

pub(super) async fn unknown_command(session: &mut Session) -> Checked {
    let mut request = session.message(ActionRequest::default()).await?;
    request.header.command = EXPERIMENTAL_COMMAND;
    let answer = expect_error(session, request, &[ResultCode::COMMAND_UNSUPPORTED]).await?;
    require(answer.header.error, || "the answer lacks the E bit".into())
}

pub(super) async fn disconnect(session: &mut Session) -> Checked {
    match session.connection().await?.disconnect().await {
        CloseReason::Disconnected => Ok(()),
        reason => Err(Verdict::fail(format!(
            "no Disconnect-Peer-Answer: {reason}"
        ))),
    }
}
