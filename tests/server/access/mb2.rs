//! Every MB2-C procedure.

use std::time::Duration;

use mbcast_diameter::{
    CloseReason, Connection, Endpoint, Group, Identity, Node, ResultCode, Target, Timers,
};
use mbcast_mb2::control_plane::{
    APPLICATION, ActionAnswer, ActionRequest, AllocationResult, BearerRequest, DeallocationResult,
    GCS_ACTION,
};
use mbcast_mb2::{Qos, ServiceArea};
use mbcast_net::{Dialer, Tls};

use super::world::World;

const OWNER: &str = "as.example";
const TENANT: &str = "other.example";

fn node(host: &str) -> Node {
    let mut timers = Timers::default();
    timers.request_timeout = Duration::from_secs(90);
    Node::new(Identity::new(host, "lab.example"), APPLICATION, timers)
}

async fn dial(
    world: &World,
    host: &str,
    tls: Tls,
) -> Result<(Connection, impl Sized), CloseReason> {
    let (endpoint, requests) = Endpoint::new(node(host));
    let target = Target::parse(world.server.address("mb2"), true).unwrap();
    let connection = endpoint.connect(&Dialer::new().tls(tls), &target).await?;
    Ok((connection, (endpoint, requests)))
}

/// The answer to a request in the name of `host`, unless all of it is refused.
async fn ask(connection: &Connection, host: &str, request: &ActionRequest) -> Option<ActionAnswer> {
    let from = node(host);
    let message = from.request(
        GCS_ACTION,
        &from.new_session(),
        "lab.example",
        None,
        request.to_avps(),
    );
    let answer = connection.request(message).await.unwrap();
    match answer.outcome() {
        Ok(_) => Some(ActionAnswer::from_avps(&answer.avps).unwrap()),
        Err(refusal) => {
            assert!(refusal.is(ResultCode::AUTHORIZATION_REJECTED), "{refusal}");
            None
        }
    }
}

fn is_granted(answer: &ActionAnswer) -> bool {
    (answer.allocation.iter()).all(|one| one.result != AllocationResult::NOT_AUTHORISED)
        && (answer.deallocations.iter()).all(|one| one.result != DeallocationResult::NOT_AUTHORISED)
        && answer.bearers.iter().all(|one| one.is_success())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_procedure_is_for_the_listed_server_that_holds_the_tmgi() {
    let world = World::start().await;
    for (name, tls) in world.bad_certificates(OWNER) {
        assert!(dial(&world, OWNER, tls).await.is_err(), "{name}");
    }
    for (host, tls) in [
        (OWNER, world.anonymous()),
        (OWNER, world.certified(TENANT)),
        ("unlisted.example", world.certified("unlisted.example")),
    ] {
        let refusal = dial(&world, host, tls).await.err();
        assert!(
            matches!(refusal, Some(CloseReason::Refused(why)) if why.is(ResultCode::UNKNOWN_PEER))
        );
    }

    let (owner, owners) = dial(&world, OWNER, world.certified(OWNER)).await.unwrap();
    let (tenant, tenants) = dial(&world, TENANT, world.certified(TENANT)).await.unwrap();
    let area = |id| ServiceArea::single(id).into();
    let start = |tmgi, id| BearerRequest::start(tmgi, area(id), Qos::new(70, 8000));
    let on_bearer = |request| ActionRequest::bearers(vec![request]);
    let started = ask(&owner, OWNER, &on_bearer(start(None, 1)))
        .await
        .unwrap();
    let (tmgi, flow) = (
        started.bearers[0].tmgi.unwrap(),
        started.bearers[0].flow.unwrap(),
    );
    // And whether the other server may do the like in its own name.
    for (name, request, open_to_all) in [
        ("heartbeat", ActionRequest::default(), true),
        ("allocation", ActionRequest::allocate(1, Vec::new()), true),
        ("refresh", ActionRequest::allocate(0, vec![tmgi]), false),
        ("start", on_bearer(start(Some(tmgi), 2)), false),
        (
            "update",
            on_bearer(BearerRequest::update(tmgi, flow, Some(area(3)), None)),
            false,
        ),
        ("stop", on_bearer(BearerRequest::stop(tmgi, flow)), false),
        ("deallocation", ActionRequest::deallocate(vec![tmgi]), false),
    ] {
        assert_eq!(ask(&tenant, OWNER, &request).await, None, "{name}");
        let answer = ask(&tenant, TENANT, &request).await.unwrap();
        assert_eq!(is_granted(&answer), open_to_all, "{name}: {answer:?}");
        let answer = ask(&owner, OWNER, &request).await.unwrap();
        assert!(is_granted(&answer), "{name}: {answer:?}");
    }
    drop((owners, tenants));
    world.finish();
}
