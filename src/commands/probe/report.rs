//! Runs a probe's checks and reports them as text, JSON and JUnit.

use std::fmt::{Display, Write as _};
use std::io::Write as _;
use std::path::PathBuf;
use std::time::Instant;

use serde::Serialize;

use crate::failure::Failure;
use crate::progress::Bar;

/// How a probe reports, and which checks it runs.
#[derive(Clone, Default, clap::Args)]
pub(super) struct ReportArgs {
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Also write the results to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Run only this check; may be repeated
    #[arg(long, value_name = "CHECK", value_delimiter = ',')]
    only: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Outcome {
    Pass,
    Fail,
    NotSupported,
    Skipped,
}

pub(super) type Checked<T = ()> = Result<T, Verdict>;

/// Why a check did not pass. `?` on any error gives a failure.
#[derive(Debug)]
pub(super) struct Verdict(Outcome, String);

impl Verdict {
    /// The BM-SC did not do what the clause says.
    pub(super) fn fail(reason: impl Display) -> Self {
        Self(Outcome::Fail, reason.to_string())
    }

    /// The BM-SC lacks an optional feature, and says so properly.
    pub(super) fn not_supported(reason: impl Display) -> Self {
        Self(Outcome::NotSupported, reason.to_string())
    }

    /// The probe was not given what the check needs.
    pub(super) fn skipped(reason: impl Display) -> Self {
        Self(Outcome::Skipped, reason.to_string())
    }
}

impl<E: std::error::Error> From<E> for Verdict {
    fn from(error: E) -> Self {
        Self::fail(error)
    }
}

/// Fails the check with `reason` unless `condition` holds.
pub(super) fn require(condition: bool, reason: impl FnOnce() -> String) -> Result<(), Verdict> {
    condition
        .then_some(())
        .ok_or_else(|| Verdict::fail(reason()))
}

/// What passed between the probe and the BM-SC during one check.
#[derive(Default)]
pub(super) struct Exchange {
    messages: Vec<String>,
    notes: Vec<String>,
}

impl Exchange {
    /// Records a message to the BM-SC, to be shown if the check fails.
    pub(super) fn sent(&mut self, message: impl Display) {
        self.messages.push(printable(&format!("> {message}")));
    }

    /// Records a message from the BM-SC, to be shown if the check fails.
    pub(super) fn received(&mut self, message: impl Display) {
        self.messages.push(printable(&format!("< {message}")));
    }

    /// Records a finding, such as a measured time, that is always shown.
    pub(super) fn note(&mut self, finding: impl Display) {
        self.notes.push(finding.to_string());
    }
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    clause: &'static str,
    result: Outcome,
    detail: String,
    seconds: f64,
    exchange: Vec<String>,
}

/// The checks of one run against one BM-SC.
pub(super) struct Report {
    probe: &'static str,
    target: String,
    args: ReportArgs,
    names: Vec<&'static str>,
    checks: Vec<Check>,
}

impl Report {
    pub(super) fn new(probe: &'static str, target: impl Display, args: &ReportArgs) -> Self {
        Self {
            probe,
            target: target.to_string(),
            args: args.clone(),
            names: Vec::new(),
            checks: Vec::new(),
        }
    }

    /// Runs one check, unless `--only` leaves it out, and prints its line.
    pub(super) async fn check(
        &mut self,
        name: &'static str,
        clause: &'static str,
        body: impl AsyncFnOnce(&mut Exchange) -> Result<(), Verdict>,
    ) {
        self.names.push(name);
        if !self.args.only.is_empty() && !self.args.only.iter().any(|only| only == name) {
            return;
        }
        let (mut exchange, started) = (Exchange::default(), Instant::now());
        let bar = Bar::busy(name);
        let result = match body(&mut exchange).await {
            Ok(()) => Outcome::Pass,
            Err(Verdict(outcome, reason)) => {
                exchange.notes.insert(0, reason);
                outcome
            }
        };
        drop(bar);
        if result != Outcome::Fail {
            exchange.messages.clear();
        }
        let check = Check {
            name,
            clause,
            result,
            detail: printable(&exchange.notes.join("; ")),
            seconds: started.elapsed().as_secs_f64(),
            exchange: exchange.messages,
        };
        if !self.args.json {
            // A closed output is reported by `finish`, once the probe has cleaned up.
            let _ = std::io::stdout().write_all(check.to_text().as_bytes());
        }
        self.checks.push(check);
    }

    /// Writes the summary and the JUnit file. Fails if a check did.
    pub(super) fn finish(self) -> Result<(), Failure> {
        if let Some(name) = self
            .args
            .only
            .iter()
            .find(|only| !self.names.contains(&only.as_str()))
        {
            let names = self.names.join(", ");
            return Err(Failure::usage(format!(
                "no check is named `{name}`; there are: {names}"
            )));
        }
        let [passed, failed, not_supported, skipped] = self.counts();
        let summary = if self.args.json {
            serde_json::to_string_pretty(&serde_json::json!({
                "probe": self.probe,
                "target": self.target,
                "passed": passed,
                "failed": failed,
                "not-supported": not_supported,
                "skipped": skipped,
                "checks": self.checks,
            }))?
        } else {
            format!(
                "\n{passed} passed, {failed} failed, {not_supported} not supported, {skipped} skipped"
            )
        };
        writeln!(std::io::stdout(), "{summary}")?;
        if let Some(path) = &self.args.junit {
            std::fs::write(path, self.to_junit()).map_err(|error| {
                Failure::job(format!("cannot write {}: {error}", path.display()))
            })?;
        }
        match failed {
            0 => Ok(()),
            _ => Err(Failure::job(format!(
                "{} failed {failed} of {} checks",
                self.target,
                self.checks.len()
            ))),
        }
    }

    fn counts(&self) -> [usize; 4] {
        [
            Outcome::Pass,
            Outcome::Fail,
            Outcome::NotSupported,
            Outcome::Skipped,
        ]
        .map(|outcome| {
            self.checks
                .iter()
                .filter(|check| check.result == outcome)
                .count()
        })
    }

    fn to_junit(&self) -> String {
        let [_, failed, not_supported, skipped] = self.counts();
        let mut xml = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n  <testsuite name=\"{}\" \
             tests=\"{}\" failures=\"{failed}\" errors=\"0\" skipped=\"{}\" time=\"{:.3}\">\n",
            escape(&format!("mbcast probe {} {}", self.probe, self.target)),
            self.checks.len(),
            not_supported + skipped,
            self.checks.iter().map(|check| check.seconds).sum::<f64>(),
        );
        for check in &self.checks {
            let detail = escape(&check.detail);
            let verdict = match check.result {
                Outcome::Pass => String::new(),
                Outcome::Fail => {
                    let exchange = escape(&check.exchange.join("\n"));
                    format!("<failure message=\"{detail}\">{exchange}</failure>")
                }
                Outcome::NotSupported => format!("<skipped message=\"not supported: {detail}\"/>"),
                Outcome::Skipped => format!("<skipped message=\"{detail}\"/>"),
            };
            let _ = writeln!(
                xml,
                "    <testcase classname=\"{}\" name=\"{}\" time=\"{:.3}\">{verdict}\
                 <system-out>{}\n{detail}</system-out></testcase>",
                self.probe,
                check.name,
                check.seconds,
                escape(check.clause),
            );
        }
        xml + "  </testsuite>\n</testsuites>\n"
    }
}

impl Check {
    fn to_text(&self) -> String {
        let result = match self.result {
            Outcome::Pass => "pass",
            Outcome::Fail => "FAIL",
            Outcome::NotSupported => "not supported",
            Outcome::Skipped => "skipped",
        };
        let line = format!(
            "{result:13}  {:24}  {:22}  {}",
            self.name, self.clause, self.detail
        );
        let mut text = format!("{}\n", line.trim_end());
        for line in self.exchange.iter().flat_map(|message| message.lines()) {
            let _ = writeln!(text, "    {line}");
        }
        text
    }
}

/// Replaces what would steer a terminal or break XML: much of the text comes from the BM-SC.
fn printable(text: &str) -> String {
    let unfit = |c: char| {
        c.is_control() && !matches!(c, '\n' | '\t') || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    text.replace("\r\n", "\n").replace(unfit, "\u{fffd}")
}

fn escape(text: &str) -> String {
    quick_xml::escape::escape(text).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn junit_is_well_formed_whatever_the_bmsc_says() {
        let args = ReportArgs {
            json: true,
            ..ReportArgs::default()
        };
        let mut report = Report::new("mb2", "a&b", &args);
        report.check("good", "1", async |_| Ok(())).await;
        report
            .check("absent", "2", async |_| Err(Verdict::not_supported("no")))
            .await;
        let bad = async |log: &mut Exchange| {
            log.received("<b>\0\x1b[2J");
            require(false, || "said \"no\"".into())
        };
        report.check("bad", "3", bad).await;

        let xml = report.to_junit();
        let document = roxmltree::Document::parse(&xml).unwrap();
        let find = |tag| {
            document
                .descendants()
                .find(|node| node.has_tag_name(tag))
                .unwrap()
        };
        let counts = ["tests", "failures", "skipped"].map(|name| find("testsuite").attribute(name));
        assert_eq!(counts, [Some("3"), Some("1"), Some("1")]);
        assert_eq!(find("failure").attribute("message"), Some("said \"no\""));
        assert_eq!(find("failure").text(), Some("< <b>\u{fffd}\u{fffd}[2J"));
    }
}
