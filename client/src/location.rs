//! Location reports (clause 17).

use std::sync::Arc;

use mbcast_signalling::{Body, Location, LocationReport, Part, Service};
use mbcast_sip::Request;

use crate::client::Shared;
use crate::{Client, Error};

impl Client {
    /// Tells the server where the client is. Alerts and later log-ons repeat it.
    pub async fn set_location(&self, location: LocationReport) -> Result<(), Error> {
        self.shared.state.lock().location = Some(location.clone());
        self.shared
            .send(self.shared.location_report(location))
            .await
            .map(drop)
    }
}

impl Shared {
    /// Reports the location if it is known, or if the server's `request` must be answered.
    pub(crate) fn report_location(self: &Arc<Self>, request: Option<String>) {
        let known = self.state.lock().location.clone();
        if known.is_some() || request.is_some() {
            let mut report = known.unwrap_or_default();
            report.id = request;
            self.report(self.location_report(report), None);
        }
    }

    /// Says again where the client is, once, to a server that may have forgotten.
    pub(crate) fn repeat_location(&self, flow: &mbcast_sip::Flow) {
        let known = self.state.lock().location.clone();
        if let Some(report) = known {
            drop(self.endpoint.send(self.location_report(report), flow));
        }
    }

    fn location_report(&self, mut report: LocationReport) -> Request {
        report.emergency = self.state.lock().in_emergency;
        self.message(
            Service::Base,
            &Body::new()
                .with(&self.own_info())
                .with(&Location::Report(report)),
        )
    }

    /// The part that goes with an alert, even when it has nothing to tell (16.2.1.1).
    pub(crate) fn emergency_location(&self) -> Part {
        let mut report = self.state.lock().location.clone().unwrap_or_default();
        report.emergency = true;
        Part::of(&Location::Report(report))
    }
}
