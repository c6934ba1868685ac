//! `location-info` (TS 24.282 D.4).

use std::time::Duration;

use super::reader::{Element, read};
use super::writer::Writer;
use crate::{Coordinate, Ecgi, Error, Format, mime};

/// A message of the location procedures (TS 24.282 clause 17).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// The server asks for a report of cell, service area and point, now and at each change of
    /// cell or service area. Other triggers are not read.
    #[non_exhaustive]
    Configuration {
        /// The least time between reports, in whole seconds.
        min_interval: Duration,
    },
    /// The server asks for one report.
    #[non_exhaustive]
    Request {
        /// Echoed in the report.
        id: String,
    },
    /// A client says where it is.
    Report(LocationReport),
}

impl Location {
    /// Asks for reports from now on, at least `min_interval` apart.
    pub fn configuration(min_interval: Duration) -> Self {
        Self::Configuration { min_interval }
    }

    /// Asks for one report, which echoes `id`.
    pub fn request(id: impl Into<String>) -> Self {
        Self::Request { id: id.into() }
    }
}

/// Where a client is.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocationReport {
    /// The request that this answers.
    pub id: Option<String>,
    /// Whether the user is in an emergency.
    pub emergency: bool,
    /// The serving cell.
    pub cell: Option<Ecgi>,
    /// The MBMS service area.
    pub service_area: Option<u16>,
    /// The point.
    pub coordinate: Option<Coordinate>,
}

impl LocationReport {
    fn read(report: Element) -> Result<Self, Error> {
        let current = report.require("CurrentLocation")?;
        let cell = current.value::<String>("CurrentServingEcgi")?;
        Ok(Self {
            id: report.attribute("ReportID").map(str::to_owned),
            emergency: report.attribute("ReportType") == Some("Emergency"),
            cell: cell
                .map(|text| Ecgi::from_report(&text).ok_or(Error::Malformed("Ecgi")))
                .transpose()?,
            service_area: current.value("MbmsSaId")?,
            coordinate: current
                .child("CurrentCoordinate")
                .map(read_point)
                .transpose()?,
        })
    }

    fn write(&self, w: &mut Writer) {
        let mut attributes = vec![(
            "ReportType",
            if self.emergency {
                "Emergency"
            } else {
                "NonEmergency"
            },
        )];
        attributes.extend(self.id.as_deref().map(|id| ("ReportID", id)));
        w.element("Report", &attributes, |w| {
            w.element("CurrentLocation", &[], |w| self.write_place(w))
        });
    }

    fn write_place(&self, w: &mut Writer) {
        if let Some(cell) = self.cell {
            w.wrapped("CurrentServingEcgi", "Ecgi", cell.to_report());
        }
        if let Some(area) = self.service_area {
            // The schema demands a trigger here, since it reuses the type of the triggering criteria.
            let id = |w: &mut Writer| w.element("SaId", &[("TriggerId", "area")], |w| w.text(area));
            w.element("MbmsSaId", &[("type", "Normal")], id);
        }
        if let Some(point) = self.coordinate {
            w.element("CurrentCoordinate", &[], |w| {
                w.wrapped("longitude", "threebytes", point.longitude);
                w.wrapped("latitude", "threebytes", point.latitude);
            });
        }
    }
}

fn read_point(point: Element) -> Result<Coordinate, Error> {
    let code = |name| match point.require_value(name)? {
        code @ ..=0xff_ffff_u32 => Ok(code),
        _ => Err(Error::Malformed(name)),
    };
    Ok(Coordinate {
        latitude: code("latitude")?,
        longitude: code("longitude")?,
    })
}

fn write_configuration(w: &mut Writer, min_interval: Duration) {
    w.element("NonEmergencyLocationInformation", &[], |w| {
        for wanted in ["ServingEcgi", "MbmsSaId", "GeographicalCoordinate"] {
            w.empty(wanted, &[]);
        }
        w.value("minimumIntervalLength", min_interval.as_secs().max(1));
    });
    w.element("TriggeringCriteria", &[], |w| {
        for (kind, trigger, id) in [
            ("CellChange", "AnyCellChange", "cell"),
            ("MbmsSaChange", "AnyMbmsSaChange", "area"),
            (
                "McdataSignallingEvent",
                "LocationConfigurationReceived",
                "now",
            ),
        ] {
            w.element(kind, &[], |w| w.empty(trigger, &[("TriggerId", id)]));
        }
        w.empty("GeographicalAreaChange", &[]);
    });
}

impl Format for Location {
    const MIME: &'static str = mime::LOCATION;

    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "location-info", |root| {
            if let Some(request) = root.child("Request") {
                Ok(Self::Request {
                    id: request.require_attribute("RequestId")?,
                })
            } else if let Some(configuration) = root.child("Configuration") {
                let name = "minimumIntervalLength";
                let seconds = configuration
                    .descendants(name)
                    .next()
                    .map_or(Ok(0), |e| e.parse(name))?;
                Ok(Self::Configuration {
                    min_interval: Duration::from_secs(seconds),
                })
            } else {
                LocationReport::read(root.require("Report")?).map(Self::Report)
            }
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document(
            "location-info",
            &[("xmlns", "urn:3gpp:ns:mcdataLocationInfo:1.0")],
            |w| match self {
                Self::Configuration { min_interval } => {
                    w.element("Configuration", &[("ConfigScope", "Full")], |w| {
                        write_configuration(w, *min_interval)
                    });
                }
                Self::Request { id } => w.empty("Request", &[("RequestId", id)]),
                Self::Report(report) => report.write(w),
            },
        )
    }
}
