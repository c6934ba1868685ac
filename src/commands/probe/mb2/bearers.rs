//! Checks of bearer management.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbcast_diameter::ResultCode;
use mbcast_mb2::control_plane::{
    ActionAnswer, ActionRequest, BearerEvent, BearerRequest, BearerResponse, BearerResult,
    Features, Notification,
};
use mbcast_mb2::{Area, Arp, CellList, FlowId, Qos, ServiceArea, Tmgi};

use super::{Checked, Session, tmgis, user_plane};
use crate::commands::probe::report::{Verdict, require};

/// The rate of the probe's bearers, in bit/s: little of any network's capacity.
pub(super) const RATE: u32 = 128_000;

/// A bearer that the BM-SC has accepted.
pub(super) struct Bearer {
    pub(super) tmgi: Tmgi,
    pub(super) flow: FlowId,
    pub(super) address: SocketAddr,
    ongoing: bool,
}

impl Bearer {
    fn stop(&self) -> BearerRequest {
        BearerRequest::stop(self.tmgi, self.flow)
    }

    fn reported(&self, news: &Notification, event: BearerEvent) -> bool {
        let mut notices = news.bearers.iter();
        notices.any(|notice| {
            (notice.tmgi, notice.flow) == (self.tmgi, self.flow) && notice.event.contains(event)
        })
    }
}

fn area(id: u16) -> Area {
    ServiceArea::single(id).into()
}

/// The lowest priority, so that the probe gives way to real traffic.
fn qos(session: &Session, rate: u32) -> Checked<Qos> {
    Ok(Qos::new(session.args.qci, rate).with_arp(Arp::new(15, false, true)?))
}

fn usual(session: &Session, tmgi: Option<Tmgi>) -> Checked<BearerRequest> {
    Ok(BearerRequest::start(
        tmgi,
        area(session.args.area),
        qos(session, RATE)?,
    ))
}

async fn operate(session: &mut Session, request: BearerRequest) -> Checked<BearerResponse> {
    let responses = session
        .ask(ActionRequest::bearers(vec![request]))
        .await?
        .bearers;
    let [response] = responses.try_into().map_err(|all: Vec<_>| {
        Verdict::fail(format!(
            "{} MBMS-Bearer-Responses to one request",
            all.len()
        ))
    })?;
    Ok(response)
}

async fn expect_success(session: &mut Session, request: BearerRequest) -> Checked<BearerResponse> {
    let (action, tmgi, flow) = (request.action, request.tmgi, request.flow);
    let response = operate(session, request).await?;
    require(response.is_success(), || {
        format!("{action:?} refused: {}", response.result)
    })?;
    let same = tmgi.is_none_or(|tmgi| response.tmgi == Some(tmgi))
        && flow.is_none_or(|flow| response.flow == Some(flow));
    require(same, || {
        "the response does not name the TMGI and flow of the request".into()
    })?;
    Ok(response)
}

async fn expect_refusal(
    session: &mut Session,
    request: BearerRequest,
    any_of: BearerResult,
) -> Checked {
    let response = operate(session, request).await?;
    let result = response.result;
    require(!response.is_success() && result.intersects(any_of), || {
        format!("expected \"{any_of}\", got \"{result}\"")
    })
}

async fn accepted(session: &mut Session, request: BearerRequest) -> Checked<Bearer> {
    let response = expect_success(session, request).await?;
    let missing = |what| move || Verdict::fail(format!("the response has no {what}"));
    response
        .lifetime
        .ok_or_else(missing("MBMS-Session-Duration"))?;
    Ok(Bearer {
        tmgi: response.tmgi.ok_or_else(missing("TMGI"))?,
        flow: response.flow.ok_or_else(missing("MBMS-Flow-Identifier"))?,
        address: response
            .address
            .ok_or_else(missing("BMSC-Address and BMSC-Port"))?,
        ongoing: response.result.contains(BearerResult::ACTIVATION_ONGOING),
    })
}

async fn activated(session: &mut Session, bearer: &Bearer, after: Duration) -> Checked {
    if !bearer.ongoing {
        return Ok(());
    }
    session
        .notified("the activation", after, |news| {
            bearer.reported(news, BearerEvent::ACTIVATED)
        })
        .await
}

async fn started(session: &mut Session, request: BearerRequest) -> Checked<Bearer> {
    let bearer = accepted(session, request).await?;
    activated(session, &bearer, Duration::ZERO).await?;
    Ok(bearer)
}

/// An active bearer of [`RATE`] on a TMGI of its own.
pub(super) async fn ordinary(session: &mut Session) -> Checked<Bearer> {
    let ([tmgi], _) = tmgis::fresh(session).await?;
    started(session, usual(session, Some(tmgi))?).await
}

pub(super) async fn stopped(session: &mut Session, bearer: &Bearer) -> Checked {
    expect_success(session, bearer.stop()).await.map(drop)
}

pub(super) async fn start(session: &mut Session) -> Checked {
    let bearer = ordinary(session).await?;
    session
        .log
        .note(format_args!("MB2-U at {}", bearer.address));
    Ok(())
}

pub(super) async fn start_without_tmgi(session: &mut Session) -> Checked {
    started(session, usual(session, None)?).await.map(drop)
}

pub(super) async fn update(session: &mut Session) -> Checked {
    let Bearer { tmgi, flow, .. } = ordinary(session).await?;
    let moved = Some(area(session.args.other_area));
    expect_success(session, BearerRequest::update(tmgi, flow, moved, None)).await?;
    let raised = qos(session, RATE)?.with_arp(Arp::new(14, false, true)?);
    expect_success(
        session,
        BearerRequest::update(tmgi, flow, None, Some(raised)),
    )
    .await?;
    // Only if the bearer has really moved is its first area free for the same TMGI.
    started(session, usual(session, Some(tmgi))?)
        .await
        .map(drop)
}

pub(super) async fn update_rate(session: &mut Session) -> Checked {
    let Bearer { tmgi, flow, .. } = ordinary(session).await?;
    let faster = BearerRequest::update(tmgi, flow, None, Some(qos(session, 2 * RATE)?));
    require(!operate(session, faster).await?.is_success(), || {
        "an update changed the bit rate".into()
    })
}

pub(super) async fn stop(session: &mut Session) -> Checked {
    let bearer = ordinary(session).await?;
    stopped(session, &bearer).await?;
    expect_refusal(
        session,
        bearer.stop(),
        BearerResult::TMGI_NOT_IN_USE | BearerResult::UNKNOWN_FLOW,
    )
    .await?;
    // The TMGI outlives its bearer.
    started(session, usual(session, Some(bearer.tmgi))?)
        .await
        .map(drop)
}

pub(super) async fn overlap(session: &mut Session) -> Checked {
    let first = ordinary(session).await?;
    let mut request = usual(session, Some(first.tmgi))?;
    expect_refusal(session, request.clone(), BearerResult::OVERLAPPING_AREA).await?;
    request.area = Some(area(session.args.other_area));
    let second = started(session, request).await?;
    require(first.flow != second.flow, || {
        "two bearers of one TMGI have the same flow identifier".into()
    })
}

pub(super) async fn cell_list(session: &mut Session) -> Checked {
    session.need(Features::CELL_LIST).await?;
    let mut request = usual(session, None)?;
    request.area = Some(CellList::new([session.args.cell])?.into());
    let response = operate(session, request).await?;
    if response
        .result
        .intersects(BearerResult::UNKNOWN_AREA | BearerResult::AREA_NOT_AUTHORISED)
    {
        return Err(Verdict::skipped("needs a --cell that the probe may use"));
    }
    require(response.is_success(), || {
        format!("Start refused: {}", response.result)
    })
}

pub(super) async fn start_time(session: &mut Session) -> Checked {
    let time = UNIX_EPOCH
        + Duration::from_secs(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() + 2);
    let left = || time.duration_since(SystemTime::now()).unwrap_or_default();
    let mut request = usual(session, None)?;
    request.start_time = Some(time);
    let bearer = accepted(session, request).await?;
    if session.downlink.is_none() {
        session
            .log
            .note("accepted; its effect shows only with --downlink");
        return activated(session, &bearer, left()).await;
    }
    // Half a second is allowed for the difference between the two clocks.
    let early = user_plane::passes(session, &bearer, left().min(session.args.silence)).await?;
    require(!early || left() < Duration::from_millis(500), || {
        "a packet came out before the start time".into()
    })?;
    activated(session, &bearer, left()).await?;
    user_plane::expect_passing(session, &bearer, left()).await
}

pub(super) async fn batch(session: &mut Session) -> Checked {
    let ([first, second], _) = tmgis::fresh(session).await?;
    let requests = vec![usual(session, Some(second))?, usual(session, Some(first))?];
    let responses = session.ask(ActionRequest::bearers(requests)).await?.bearers;
    let got: Vec<_> = responses
        .iter()
        .map(|response| response.tmgi.filter(|_| response.is_success()))
        .collect();
    require(got == [Some(second), Some(first)], || {
        "expected two successes, in the order of the requests".into()
    })
}

pub(super) async fn unknown(session: &mut Session) -> Checked {
    let bearer = ordinary(session).await?;
    let other_flow = BearerRequest::stop(bearer.tmgi, FlowId(bearer.flow.0 ^ 0x4000));
    expect_refusal(session, other_flow, BearerResult::UNKNOWN_FLOW).await?;
    let free = tmgis::released(session).await?;
    expect_refusal(
        session,
        usual(session, Some(free))?,
        BearerResult::UNKNOWN_TMGI,
    )
    .await
}

pub(super) async fn incomplete(session: &mut Session) -> Checked {
    let mut request = usual(session, None)?;
    request.qos = None;
    let request = session
        .message(ActionRequest::bearers(vec![request]))
        .await?;
    let answer = session.exchange(request).await?;
    if answer
        .outcome()
        .is_err_and(|refusal| refusal.is(ResultCode::MISSING_AVP))
    {
        return Ok(());
    }
    answer.outcome()?;
    let responses = <ActionAnswer as mbcast_diameter::Group>::from_avps(&answer.avps)?.bearers;
    let refused =
        matches!(&responses[..], [only] if only.result == BearerResult::INVALID_COMBINATION);
    require(refused, || {
        "a start without QoS was not refused as an invalid AVP combination".into()
    })
}

/// Takes all of `--capacity`, and returns that bearer and a request for a little more.
async fn fill(session: &mut Session) -> Checked<(Bearer, BearerRequest)> {
    let capacity = session
        .args
        .capacity
        .ok_or_else(|| Verdict::skipped("needs --capacity"))?;
    let request = |rate| {
        Checked::Ok(BearerRequest::start(
            None,
            area(session.args.area),
            qos(session, rate)?,
        ))
    };
    let (whole, more) = (request(capacity)?, request(RATE.min(capacity))?);
    Ok((started(session, whole).await?, more))
}

pub(super) async fn admission(session: &mut Session) -> Checked {
    let (whole, more) = fill(session).await?;
    expect_refusal(session, more.clone(), BearerResult::RESOURCES_EXCEEDED).await?;
    stopped(session, &whole).await?;
    started(session, more).await.map(drop)
}

pub(super) async fn preemption(session: &mut Session) -> Checked {
    let (whole, mut more) = fill(session).await?;
    more.qos.get_or_insert_default().arp = Some(Arp::new(14, true, true)?);
    expect_success(session, more).await?;
    let ended = |news: &Notification| whole.reported(news, BearerEvent::TERMINATED);
    session
        .notified("the displaced bearer's end", Duration::ZERO, ended)
        .await
}
