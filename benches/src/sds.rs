//! Group short data beside Kamailio relaying the same MESSAGE to each member.

use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::daemon::Daemon;
use crate::programs::program;
use crate::{Ratios, Settings, Target};

/// No more than a stateful relay needs, with one worker for its one CPU.
const KAMAILIO: &str = r#"#!KAMAILIO
debug=0
children=1
tcp_children=1
auto_aliases=no
listen=tcp:@ADDRESS@
tcp_max_connections=4096
tcp_conn_wq_max=4000000
tcp_wq_max=64000000
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "pv.so"
loadmodule "usrloc.so"
loadmodule "registrar.so"
modparam("usrloc", "hash_size", 12)
# Over TCP there are no repeats to absorb, and this keeps its transactions in a warm cache.
modparam("tm", "wt_timer", 100)
request_route {
    if (method == "REGISTER") {
        save("location");
    } else if (!lookup("location") || !t_relay()) {
        sl_send_reply("404", "Not Found");
    }
}
"#;

pub(crate) fn run(settings: &Settings, ratios: &mut Ratios) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let args = [
        "-f",
        "@FOLDER@/kamailio.conf",
        "-Y",
        "@FOLDER@",
        "-DD",
        "-E",
        "-m",
        "512",
        "-x",
        "tlsf",
        "-X",
        "tlsf",
    ];
    let kamailio = Daemon::start("kamailio", folder.path(), KAMAILIO, &args)?;
    let (address, pid) = (
        kamailio.address.to_string(),
        kamailio.process.id().to_string(),
    );
    let rows = bench(
        settings,
        &[
            "--clients",
            "1000",
            "--proxy",
            &address,
            "--proxy-pid",
            &pid,
        ],
    )?;
    drop(kamailio);
    let [ours, theirs] = figures(&rows, "deliveries-per-cpu-s")?;
    ratios.add(
        "group of 1,000",
        "Kamailio",
        "deliveries/CPU s",
        ours,
        theirs,
        Target::AtLeast(3.0),
    );

    let rows = bench(settings, &["--clients", "100,1000,10000"])?;
    let [small, medium, large] = figures(&rows, "cpu-us-per-delivery")?;
    ratios.add(
        "group of 1,000",
        "group of 100",
        "CPU µs a delivery",
        medium,
        small,
        Target::None,
    );
    ratios.add(
        "group of 10,000",
        "group of 100",
        "CPU µs a delivery",
        large,
        small,
        Target::None,
    );
    let [_, _, resident] = figures(&rows, "resident-mb")?;
    ratios.add(
        "10,000 clients",
        "the budget",
        "MB resident",
        resident,
        400.0,
        Target::AtMost(1.0),
    );
    Ok(())
}

/// The rows of `mbcast bench sds`.
fn bench(settings: &Settings, args: &[&str]) -> anyhow::Result<Vec<Value>> {
    let (rounds, duration) = (
        settings.rounds.to_string(),
        format!("{}ms", settings.duration.as_millis()),
    );
    let mut command = Command::new(program("mbcast", "mbcast")?);
    command
        .args([
            "bench",
            "sds",
            "--json",
            "--rounds",
            &rounds,
            "--duration",
            &duration,
        ])
        .args(args);
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "mbcast bench sds failed");
    Ok(serde_json::from_value(
        serde_json::from_slice::<Value>(&output.stdout)?["tables"][0]["rows"].take(),
    )?)
}

fn figures<const N: usize>(rows: &[Value], key: &str) -> anyhow::Result<[f64; N]> {
    let found: Vec<_> = rows.iter().filter_map(|row| row[key].as_f64()).collect();
    found
        .try_into()
        .ok()
        .with_context(|| format!("the report lacks {key}"))
}
