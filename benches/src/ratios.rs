//! Our figures beside those of peers.

use mbcast_measure::Table;

/// What the ratio of our figure to the peer's is meant to be.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// Within this fraction of 1.
    Within(f64),
    None,
}

/// The comparisons of one suite.
pub(crate) struct Ratios(Table);

impl Ratios {
    pub(crate) fn new(suite: &str) -> Self {
        let columns = [
            "work", "against", "unit", "ours", "theirs", "ratio", "target", "result",
        ];
        Self(Table::new(suite, &columns.map(|name| (name, name))))
    }

    pub(crate) fn add(
        &mut self,
        work: &str,
        peer: &str,
        unit: &str,
        ours: f64,
        theirs: f64,
        target: Target,
    ) {
        let ratio = ours / theirs;
        let verdict = |met: bool| if met { "met" } else { "MISSED" };
        let (target, result) = match target {
            Target::AtLeast(least) => (format!(">= {least}"), verdict(ratio >= least)),
            Target::AtMost(most) => (format!("<= {most}"), verdict(ratio <= most)),
            Target::Within(off) => (format!("1 ± {off}"), verdict((ratio - 1.0).abs() <= off)),
            Target::None => (String::new(), ""),
        };
        let names = [work, peer, unit].map(Into::into);
        let figures = [ours, theirs, ratio].map(Into::into);
        let cells = names.into_iter().chain(figures);
        self.0.row(cells.chain([target.into(), result.into()]));
    }

    pub(crate) fn into_table(self) -> Table {
        self.0
    }
}
