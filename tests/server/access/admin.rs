//! The admin listener: its API, metrics and health.

use mbcast_access::Scope;
use mbcast_client::{Envelope, Sds};
use serde_json::json;

use super::routes::{Caller, Table};
use super::world::{ANN, BOB, CREW, EVE, World};

#[tokio::test(flavor = "multi_thread")]
async fn every_route_demands_its_role() {
    let world = World::start().await;
    let base = world.server.address("admin");
    let roles = [
        ("viewer", Scope::Viewer),
        ("operator", Scope::Operator),
        ("admin", Scope::Admin),
    ];
    let [viewer, operator, admin] = roles.map(|(name, role)| Caller::holding(&world, name, role));
    let [ann, eve] = [ANN, EVE].map(|user| Caller::holding(&world, user, Scope::User));
    let nobody = Caller::new("no credentials", world.anonymous(), None);

    let (client, _bob) = (world.member(ANN).await, world.member(BOB).await);
    let crew = Envelope::group(CREW);
    let message = client.0.send_sds(&crew, &Sds::text("hello").unwrap()).await;
    let _session = client.0.open_session(&crew).await.unwrap();
    let sessions = viewer
        .json("GET", &format!("{base}/api/v1/sessions"), "")
        .await;

    let mut table = Table::new(base, Vec::new());
    table.set("file", "main.js");
    for path in ["/", "/console/{file}", "/healthz", "/readyz"] {
        table.row(&format!("GET {path}"), &nobody, 200);
    }

    table.refused = Caller::strangers(&world, "admin", Scope::Admin).await;
    table
        .refused
        .push((Caller::holding(&world, "news.example", Scope::Xmb), 403));
    table.set("message", message.unwrap().ids.message);
    for reader in [&viewer, &ann] {
        table
            .row(&format!("GET /api/v1/history?sender={ANN}"), reader, 200)
            .refuses(&eve, 403);
        table
            .row("GET /api/v1/history/{message}", reader, 200)
            .refuses(&eve, 404);
    }

    table.refused.push((ann, 403));
    table.set("id", ANN);
    table.row("GET /metrics", &viewer, 200);
    let readable = "openapi.json me users groups aliases users/{id}/devices sessions planner status \
                    status/summary status/bearers status/groups status/sessions status/ip \
                    status/files status/mb2-bearers status/xmb-sessions";
    for path in readable.split(' ') {
        table.row(&format!("GET /api/v1/{path}"), &viewer, 200);
    }
    for (kind, id) in [
        ("users", ANN),
        ("groups", CREW),
        ("aliases", "sip:duty@example.org"),
    ] {
        table.set("id", id);
        table.row(&format!("GET /api/v1/{kind}/{{id}}"), &viewer, 200);
    }

    table.refused.push((viewer, 403));
    table.set("id", BOB);
    table.row("POST /api/v1/users/{id}/location-request", &operator, 202);
    table.set("id", CREW);
    table.row("DELETE /api/v1/groups/{id}/emergency", &operator, 204);
    table.set("id", sessions[0]["id"].as_str().unwrap());
    table.row("DELETE /api/v1/sessions/{id}", &operator, 202);
    table.set("area", 1);
    table
        .row("PUT /api/v1/planner/areas/{area}", &operator, 204)
        .json("{}");
    let text = world.secret("what the operator told the crew");
    table
        .row("POST /api/v1/messages", &operator, 202)
        .json(json!({"to": CREW, "text": text}));
    table
        .row(
            &format!("POST /api/v1/files?to={CREW}&name=plan"),
            &operator,
            202,
        )
        .body(
            "application/octet-stream",
            json!({"plan": text}).to_string(),
        );

    table.refused.push((operator, 403));
    table
        .row("POST /api/v1/capture", &admin, 200)
        .json(json!({"seconds": 0.01}));
    // Past the check of its role, it finds that this server is in no cluster.
    table.set("name", "first");
    table.row("POST /api/v1/nodes/{name}/drain", &admin, 409);
    table
        .row("POST /api/v1/import", &admin, 200)
        .body("text/csv", "id\nsip:imported@example.org\n");
    let id = "sip:new@example.org";
    table.set("id", id);
    for kind in ["users", "groups", "aliases"] {
        table
            .row(&format!("POST /api/v1/{kind}"), &admin, 201)
            .json(json!({"id": id}));
        if kind == "groups" {
            table
                .row("POST /api/v1/groups/{id}/members", &admin, 200)
                .json(json!({"add": [EVE]}));
        }
        for method in ["PUT", "PATCH"] {
            table
                .row(&format!("{method} /api/v1/{kind}/{{id}}"), &admin, 200)
                .json("{}");
        }
        table.row(&format!("DELETE /api/v1/{kind}/{{id}}"), &admin, 204);
    }

    table.assert_covers(
        &admin
            .json("GET", &format!("{base}/api/v1/openapi.json"), "")
            .await,
    );
    table.refuse().await;
    table.grant().await;
    world.finish();
}
