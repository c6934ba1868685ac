//! Line plots, drawn as SVG.

use plotters::prelude::*;

use crate::table::figure;

/// How an axis places and labels its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scale {
    Linear,
    Log,
    /// Percentiles, spread so that each further nine takes the same room.
    Nines,
}

impl Scale {
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.log10(),
            Self::Nines => -(1.0 - value / 100.0).log10(),
        }
    }

    fn label(self, place: f64) -> String {
        match self {
            Self::Linear => figure(place),
            Self::Log => figure(10f64.powf(place)),
            Self::Nines => {
                let decimals = (place.ceil() as usize).saturating_sub(2);
                format!("{:.decimals$}%", 100.0 - 10f64.powf(2.0 - place))
            }
        }
    }

    /// The range that holds `places`, and how many labels it gets. Logarithmic ranges are whole
    /// powers of ten, with a label at each.
    fn span(self, places: impl Iterator<Item = f64> + Clone) -> (std::ops::Range<f64>, usize) {
        let low = places.clone().reduce(f64::min).unwrap_or(0.0);
        let high = places.reduce(f64::max).unwrap_or(0.0);
        if self == Self::Linear {
            return (low.min(0.0)..if high > 0.0 { high * 1.05 } else { 1.0 }, 8);
        }
        let (low, high) = (low.floor(), high.ceil().max(low.floor() + 1.0));
        (low..high, (high - low) as usize + 1)
    }
}

/// A line plot for the HTML report.
#[derive(Clone, Debug)]
#[must_use]
pub struct Plot {
    pub(crate) title: String,
    x: (String, Scale),
    y: (String, Scale),
    pub(crate) series: Vec<(String, Vec<(f64, f64)>)>,
}

impl Plot {
    /// An empty plot with linear axes.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: title.into(),
            x: (x_label.into(), Scale::Linear),
            y: (y_label.into(), Scale::Linear),
            series: Vec::new(),
        }
    }

    pub(crate) fn percentiles() -> Self {
        let mut plot = Self::new("Latency by percentile", "percentile", "µs").log_y();
        plot.x.1 = Scale::Nines;
        plot
    }

    /// Makes the horizontal axis logarithmic.
    pub fn log_x(mut self) -> Self {
        self.x.1 = Scale::Log;
        self
    }

    /// Makes the vertical axis logarithmic.
    pub fn log_y(mut self) -> Self {
        self.y.1 = Scale::Log;
        self
    }

    /// Adds a line through `points`.
    pub fn series(mut self, name: impl Into<String>, points: Vec<(f64, f64)>) -> Self {
        self.series.push((name.into(), points));
        self
    }

    /// The colour of a series, as CSS writes it.
    pub(crate) fn colour(index: usize) -> String {
        let (red, green, blue) = Palette99::pick(index).rgb();
        format!("rgb({red},{green},{blue})")
    }

    pub(crate) fn to_svg(&self) -> Result<String, Box<dyn std::error::Error>> {
        let ((x_label, x), (y_label, y)) = (&self.x, &self.y);
        let place = |points: &Vec<(f64, f64)>| {
            let places = points.iter().map(|at| (x.place(at.0), y.place(at.1)));
            Vec::from_iter(places.filter(|at| at.0.is_finite() && at.1.is_finite()))
        };
        let lines = Vec::from_iter(self.series.iter().map(|(_, points)| place(points)));
        let (x_range, x_labels) = x.span(lines.iter().flatten().map(|at| at.0));
        let (y_range, y_labels) = y.span(lines.iter().flatten().map(|at| at.1));

        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (860, 400)).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .margin_right(40)
                .x_label_area_size(50)
                .y_label_area_size(80)
                .build_cartesian_2d(x_range, y_range)?;
            (chart.configure_mesh())
                .max_light_lines(0)
                .label_style(("sans-serif", 16))
                .x_desc(x_label)
                .x_labels(x_labels)
                .x_label_formatter(&|at| x.label(*at))
                .y_desc(y_label)
                .y_labels(y_labels)
                .y_label_formatter(&|at| y.label(*at))
                .draw()?;
            for (index, line) in lines.into_iter().enumerate() {
                let style = Palette99::pick(index).filled().stroke_width(2);
                let dots = if line.len() < 20 { 3 } else { 0 };
                chart.draw_series(LineSeries::new(line, style).point_size(dots))?;
            }
            area.present()?;
        }
        Ok(svg)
    }
}
