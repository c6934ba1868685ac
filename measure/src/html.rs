//! The report as one page that needs nothing else.

use quick_xml::escape::escape;

use crate::{Plot, Report, Table};

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;margin:2em auto;max-width:70em;\
    padding:0 1em;color:#222}table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
    th,td{padding:.2em .7em;text-align:right;border-bottom:1px solid #ddd}\
    svg{max-width:100%;height:auto}ul{list-style:none}";

/// The percentile plot goes to five nines, in this many steps for each.
const NINES: u32 = 5;
const STEPS: u32 = 10;

impl Report {
    /// The report as a self-contained page, with its plots.
    pub fn to_html(&self) -> String {
        let (title, host) = (escape(&self.benchmark), self.host.to_string());
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <title>mbcast bench {title}</title><style>{STYLE}</style>\n\
             <h1>mbcast bench {title}</h1>\n"
        );
        for text in std::iter::once(&host).chain(&self.notes) {
            page += &format!("<p>{}</p>\n", escape(text));
        }
        page.extend(self.tables.iter().map(table));
        page.extend(self.percentile_plot().iter().chain(&self.plots).map(plot));
        page + "</html>\n"
    }

    fn percentile_plot(&self) -> Option<Plot> {
        let mut plot = Plot::percentiles();
        for (label, latencies, _) in &self.latencies {
            let nines = (0..NINES * STEPS).map(|step| f64::from(step) / f64::from(STEPS));
            // A percentile needs a sample beyond it.
            let points = nines
                .take_while(|nines| 10f64.powf(*nines) <= latencies.len() as f64)
                .map(|nines| 100.0 - 10f64.powf(2.0 - nines))
                .map(|percentile| (percentile, latencies.micros(percentile)));
            plot = plot.series(label, points.collect());
        }
        (!self.latencies.is_empty()).then_some(plot)
    }
}

fn table(table: &Table) -> String {
    let mut html = format!("<h2>{}</h2>\n<table>\n", escape(&table.title));
    for (index, line) in table.lines().iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        let cells = line
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
        html += &format!("<tr>{}</tr>\n", cells.collect::<String>());
    }
    html + "</table>\n"
}

fn plot(plot: &Plot) -> String {
    let failed = |error: Box<dyn std::error::Error>| escape(error.to_string()).into_owned();
    let svg = plot.to_svg().unwrap_or_else(failed);
    let mut html = format!("<h2>{}</h2>\n{svg}<ul>\n", escape(&plot.title));
    for (index, (name, _)) in plot.series.iter().enumerate() {
        let (colour, name) = (Plot::colour(index), escape(name));
        html += &format!("<li><span style=\"color:{colour}\">&#9632;</span> {name}</li>\n");
    }
    html + "</ul>\n"
}
