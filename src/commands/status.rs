//! `mbcast status`

use std::io::Write;
use std::time::Duration;

use http::Method;
use serde_json::Value;

use crate::admin::AdminArgs;
use crate::failure::Failure;
use crate::inert::Inert;
use crate::units::format_size;

/// Show the live state of a running server or BM-SC
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast status --json | jq .mcdata.clients")]
pub(crate) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print JSON with every group, bearer, session and file in place of their counts
    #[arg(long)]
    full: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let path: &[&str] = match args.full {
        true => &["status"],
        false => &["status", "summary"],
    };
    let (url, status) = crate::runtime::block_on(async {
        let admin = args.admin.connect()?;
        let status = admin.call(Method::GET, path, &[], None).await?;
        Ok((admin.url().clone(), status))
    })?;
    if !status["version"].is_string() {
        return Err(Failure::job(format!(
            "{url} is not the admin API of an mbcast server. See --admin-url"
        )));
    }
    let mut out = std::io::stdout().lock();
    if args.json || args.full {
        return Ok(writeln!(out, "{status:#}")?);
    }
    let console = ("console", url.to_string());
    for (name, line) in describe(&status).into_iter().chain([console]) {
        writeln!(out, "{name:<11} {}", Inert(line))?;
    }
    Ok(())
}

type Lines = Vec<(&'static str, String)>;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn size(value: &Value) -> String {
    format_size(value.as_u64().unwrap_or_default())
}

fn describe(status: &Value) -> Lines {
    let seconds = |key| status[key].as_f64().unwrap_or_default() as u64;
    let up = Duration::from_secs(seconds("time").saturating_sub(seconds("started")));
    let state =
        (status["problem"].as_str()).map_or("ready".into(), |why| format!("NOT READY: {why}"));
    let (version, up) = (text(&status["version"]), humantime::format_duration(up));
    let mut lines = vec![("mbcast", format!("{version}, up {up}, {state}"))];
    if status["mcdata"].is_object() {
        lines.extend(of_server(&status["mcdata"], &status["content-store"]));
    }
    lines.extend(of_engine(&status["engine"]));
    if let bmsc @ Value::Object(_) = &status["bmsc"] {
        let (bearers, sessions) = (&bmsc["mb2-bearers"], &bmsc["xmb-sessions"]);
        lines.push((
            "BM-SC",
            format!("MB2 bearers {bearers}, xMB sessions {sessions}"),
        ));
    }
    for peer in items(&status["peers"]) {
        let state = match peer["up"].as_bool() {
            Some(true) => "up".into(),
            Some(false) => format!("DOWN: {}", text(&peer["problem"])),
            None => "not yet tried".into(),
        };
        let (name, kind) = (text(&peer["name"]), text(&peer["kind"]));
        lines.push(("peer", format!("{name} ({kind}) {state}")));
    }
    for node in items(&status["nodes"]) {
        let notes = [
            node["name"].as_str().map(String::from),
            (node["this"] == true).then(|| "this one".into()),
            (node["draining"] == true).then(|| "draining".into()),
            node["leases"].as_u64().map(|held| format!("leases {held}")),
            node["console"].as_str().map(String::from),
        ];
        lines.push((
            "node",
            Vec::from_iter(notes.into_iter().flatten()).join(", "),
        ));
    }
    lines
}

fn of_server(server: &Value, store: &Value) -> Lines {
    let counts = |pairs: &[(&Value, &str)]| {
        let parts = pairs.iter().map(|(count, what)| format!("{count} {what}"));
        parts.collect::<Vec<_>>().join(", ")
    };
    let sds = &server["sds"];
    let users = [
        (&server["users"], "in all"),
        (&server["clients"], "devices logged on"),
    ];
    let groups = [
        (&server["groups"], "in all"),
        (
            &server["urgent-groups"],
            "with an emergency, peril or alert",
        ),
    ];
    let sessions = [
        (&server["sessions"], "on the media plane"),
        (&server["ip"], "of IP connectivity"),
    ];
    let messages = [
        (&sds["accepted"], "accepted"),
        (&sds["reports"], "reports"),
        (&server["pending-deliveries"], "copies pending"),
        (&server["queued"], "queued"),
    ];
    let mut lines = vec![("users", counts(&users)), ("groups", counts(&groups))];
    lines.extend(items(&server["urgent"]).map(|group| {
        let (id, urgency) = (text(&group["id"]), text(&group["urgency"]));
        (
            "URGENT",
            format!("{id}: {urgency}, alerts {}", group["alerts"]),
        )
    }));
    lines.extend([
        (
            "bearers",
            format!("{} of {} up", server["bearers-up"], server["bearers"]),
        ),
        ("sessions", counts(&sessions)),
        ("messages", counts(&messages)),
        (
            "files",
            format!(
                "{} stored, {}",
                store["files"],
                size(&store["stored-bytes"])
            ),
        ),
    ]);
    lines
}

fn of_engine(engine: &Value) -> Lines {
    let dropped = engine["dropped"].as_object().into_iter().flatten();
    let dropped: u64 = dropped.filter_map(|(_, count)| count.as_u64()).sum();
    let sent = format!(
        "{}, {} packets sent ({}), {dropped} dropped",
        text(&engine["backend"]["kind"]),
        engine["packets-sent"],
        size(&engine["bytes-sent"])
    );
    let mut lines = vec![("data plane", sent)];
    let [p50, p99] = [0.5, 0.99].map(|share| percentile(&engine["latency"], share));
    let latency = p50.zip(p99);
    lines.extend(latency.map(|(p50, p99)| ("fan-out", format!("p50 ≤ {p50} µs, p99 ≤ {p99} µs"))));
    lines
}

/// The end of the bucket that this share of the samples reaches, if there are any.
fn percentile(buckets: &Value, share: f64) -> Option<u64> {
    let count = |bucket: &Value| bucket["count"].as_f64().unwrap_or_default();
    let (wanted, mut seen) = (share * items(buckets).map(count).sum::<f64>(), 0.0);
    let reached = items(buckets).find(|bucket| {
        seen += count(bucket);
        seen > 0.0 && seen >= wanted
    });
    reached?["up-to-micros"].as_u64()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_end_of_its_bucket() {
        let buckets = |counts: [u64; 4]| -> Value {
            let bucket = |(n, count)| serde_json::json!({"up-to-micros": 1 << n, "count": count});
            (0..).zip(counts).map(bucket).collect()
        };
        assert_eq!(percentile(&buckets([0, 50, 48, 2]), 0.5), Some(2));
        assert_eq!(percentile(&buckets([0, 50, 48, 2]), 0.99), Some(8));
        assert_eq!(percentile(&buckets([0; 4]), 0.5), None);
    }
}
