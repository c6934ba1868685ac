//! Checks of TMGI management.

use std::collections::BTreeSet;

use mbcast_mb2::Tmgi;
use mbcast_mb2::control_plane::{
    ActionRequest, AllocationResponse, AllocationResult, DeallocationResult, Features, Lifetime,
};
use tokio::time::Instant;

use super::{Checked, Session};
use crate::commands::probe::report::{Verdict, require};

async fn allocation(
    session: &mut Session,
    count: usize,
    refresh: &[Tmgi],
) -> Checked<AllocationResponse> {
    let answer = session
        .ask(ActionRequest::allocate(count as u32, refresh.to_vec()))
        .await?;
    answer
        .allocation
        .ok_or_else(|| Verdict::fail("the answer has no TMGI-Allocation-Response"))
}

fn lifetime(response: &AllocationResponse) -> Checked<Lifetime> {
    response
        .lifetime
        .ok_or_else(|| Verdict::fail("the TMGIs have no MBMS-Session-Duration"))
}

/// `N` different new TMGIs, and how long they last.
pub(super) async fn fresh<const N: usize>(session: &mut Session) -> Checked<([Tmgi; N], Lifetime)> {
    let response = allocation(session, N, &[]).await?;
    let result = response.result;
    require(result == AllocationResult::SUCCESS, || {
        format!("allocation refused: {result}")
    })?;
    let distinct = Vec::from_iter(BTreeSet::from_iter(response.tmgis.iter().copied()));
    let wrong_count = |given: Vec<_>| {
        Verdict::fail(format!(
            "asked for {N} TMGIs, got {} different ones",
            given.len()
        ))
    };
    Ok((
        distinct.try_into().map_err(wrong_count)?,
        lifetime(&response)?,
    ))
}

async fn give_back(session: &mut Session, tmgi: Tmgi) -> Checked<DeallocationResult> {
    let answer = session.ask(ActionRequest::deallocate(vec![tmgi])).await?;
    let response = answer
        .deallocations
        .iter()
        .find(|response| response.tmgi == tmgi);
    Ok(response
        .ok_or_else(|| Verdict::fail(format!("no TMGI-Deallocation-Response for {tmgi}")))?
        .result)
}

/// A TMGI that was ours a moment ago, and so is nobody else's.
pub(super) async fn released(session: &mut Session) -> Checked<Tmgi> {
    let ([tmgi], _) = fresh(session).await?;
    let result = give_back(session, tmgi).await?;
    require(result == DeallocationResult::SUCCESS, || {
        format!("deallocation refused: {result}")
    })?;
    Ok(tmgi)
}

async fn expect_gone(session: &mut Session, tmgis: &[Tmgi], after: &str) -> Checked {
    let left = allocation(session, 0, tmgis).await?.tmgis;
    require(left.is_empty(), || {
        format!("{} can still be refreshed after {after}", left[0])
    })
}

pub(super) async fn allocate(session: &mut Session) -> Checked {
    let ([first, second], lifetime) = fresh(session).await?;
    let ([third], _) = fresh(session).await?;
    require(third != first && third != second, || {
        format!("{third} was given twice")
    })?;
    match lifetime.limit() {
        Some(limit) => session.log.note(format_args!(
            "lifetime {}",
            humantime::format_duration(limit)
        )),
        None => session.log.note("no limit to the lifetime"),
    }
    Ok(())
}

pub(super) async fn refresh(session: &mut Session) -> Checked {
    let ([tmgi], _) = fresh(session).await?;
    let response = allocation(session, 0, &[tmgi]).await?;
    require(response.tmgis == [tmgi], || {
        format!("expected {tmgi} alone, got {:?}", response.tmgis)
    })?;
    lifetime(&response).map(drop)
}

pub(super) async fn deallocate(session: &mut Session) -> Checked {
    let tmgi = released(session).await?;
    expect_gone(session, &[tmgi], "its deallocation").await
}

pub(super) async fn deallocate_all(session: &mut Session) -> Checked {
    let (tmgis, _) = fresh::<2>(session).await?;
    session.ask(ActionRequest::deallocate(Vec::new())).await?;
    expect_gone(session, &tmgis, "a deallocation that lists no TMGI").await
}

pub(super) async fn unknown(session: &mut Session) -> Checked {
    let tmgi = released(session).await?;
    let result = allocation(session, 0, &[tmgi]).await?.result;
    let expected = result.contains(AllocationResult::UNKNOWN_TMGI);
    require(expected, || {
        format!("refreshing a free TMGI gave: {result}")
    })?;
    let result = give_back(session, tmgi).await?;
    require(result == DeallocationResult::UNKNOWN_TMGI, || {
        format!("deallocating a free TMGI gave: {result}")
    })
}

pub(super) async fn expiry(session: &mut Session) -> Checked {
    let asked = Instant::now();
    let ([tmgi], lifetime) = fresh(session).await?;
    let Some(limit) = lifetime
        .limit()
        .filter(|limit| *limit <= session.args.longest_lifetime)
    else {
        return Err(Verdict::skipped("TMGIs outlast --longest-lifetime"));
    };
    session
        .notified("the expiry", limit, |news| news.expired.contains(&tmgi))
        .await?;
    // A lifetime is told in whole seconds.
    let lasted = asked.elapsed();
    require(lasted.as_secs() + 1 >= limit.as_secs(), || {
        format!("promised {limit:?}, expired after {lasted:.1?}")
    })?;
    expect_gone(session, &[tmgi], "its expiry").await
}

pub(super) async fn server_restart(session: &mut Session) -> Checked {
    session.need(Features::HEARTBEAT).await?;
    let ([tmgi], _) = fresh(session).await?;
    session.restart_counter += 1;
    session.ask(ActionRequest::default()).await?;
    expect_gone(session, &[tmgi], "a higher Restart-Counter").await
}
