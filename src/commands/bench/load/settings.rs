//! State that is changed again and again, and read back before each change.

use std::time::{Duration, Instant};

use http::Method;
use mbcast_client::{Client, Config};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::Args;
use super::api::Api;
use super::fleet::{self, Fleet, group_id};
use super::miss::Miss;
use super::rates::Kind;

/// How long one node of a cluster may take to show what another has acknowledged.
const LAG: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

enum Subject {
    /// A device's groups. It is connected only for a change, or it would restore what was lost.
    Affiliation(Box<Config>),
    /// A user's emergency state.
    Alert(Client),
    /// A property of the xMB resource at a path, and its value for each turn.
    Property(Box<Api>, String, &'static str, fn(u64) -> Value),
}

pub(super) struct Setting {
    kind: Kind,
    subject: Subject,
    period: Duration,
    /// What was last acknowledged, and what was asked for since. Empty before the first.
    possible: Vec<Value>,
}

fn quiet_groups() -> [String; 2] {
    ["load-quiet1", "load-quiet2"].map(group_id)
}

fn alert_group() -> String {
    group_id("load-alerts")
}

pub(super) async fn prepare(args: &Args, fleet: &Fleet) -> anyhow::Result<Vec<Setting>> {
    let (roamer, caller) = (fleet.clients.len(), fleet.clients.len() + 1);
    let mut settings = Vec::new();
    let mut add = |kind, subject, period| {
        settings.push(Setting {
            kind,
            subject,
            period,
            possible: Vec::new(),
        });
    };
    if let Some(period) = args.rates.period(Kind::Affiliation) {
        for group in quiet_groups() {
            fleet.make_group(&group, [roamer]).await?;
        }
        let config = Box::new(fleet::config(args, roamer));
        add(Kind::Affiliation, Subject::Affiliation(config), period);
    }
    if let Some(period) = args.rates.period(Kind::Alert) {
        fleet.make_group(&alert_group(), [caller]).await?;
        let mut config = fleet::config(args, caller);
        config.groups = vec![alert_group()];
        add(
            Kind::Alert,
            Subject::Alert(fleet.join(caller, config).await?),
            period,
        );
    }
    if let Some(period) = args.rates.period(Kind::Xmb)
        && !args.xmb_url.is_empty()
    {
        let api = || Box::new(Api::new(&args.xmb_url, fleet.silence));
        let made = api().prepare(Method::POST, "services", None).await?;
        let service = format!("services/{}", made["service-res-id"]);
        let sessions = format!("{service}/sessions");
        let made = api().prepare(Method::POST, &sessions, None).await?;
        let session = format!("{sessions}/{}", made["session-res-id"]);
        let names = |turn| json!([format!("load {turn}")]);
        let rate = |turn| json!(100 + turn % 100);
        add(
            Kind::Xmb,
            Subject::Property(api(), service, "service-names", names),
            2 * period,
        );
        add(
            Kind::Xmb,
            Subject::Property(api(), session, "max-ingest-bitrate", rate),
            2 * period,
        );
    }
    Ok(settings)
}

impl Setting {
    pub(super) async fn run(&mut self, fleet: &Fleet, stop: &CancellationToken) {
        for turn in 0.. {
            let outcome = match self.verify(fleet).await {
                Ok(()) => self.change(turn).await,
                Err(miss) => Err(miss),
            };
            fleet.audit.lock().changed(self.kind, outcome);
            let pause = stop.run_until_cancelled(tokio::time::sleep(self.period));
            if pause.await.is_none() {
                break;
            }
        }
    }

    /// Reads the setting a last time.
    pub(super) async fn finish(&mut self, fleet: &Fleet, deadline: Instant) {
        while let Err(miss) = self.verify(fleet).await {
            if Instant::now() >= deadline {
                let loss = format!("{} cannot be read back: {miss}", self.kind.name());
                return fleet.audit.lock().lost(self.kind, loss);
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// What cannot be undone here does no harm to the next run.
    pub(super) async fn tidy(&self) {
        match &self.subject {
            Subject::Affiliation(_) => {}
            Subject::Alert(client) => {
                let _ = client.cancel_alert(&alert_group(), None, false).await;
                client.log_off().await;
            }
            Subject::Property(api, path, ..) => drop(api.call(Method::DELETE, path, None).await),
        }
    }

    async fn verify(&mut self, fleet: &Fleet) -> Result<(), Miss> {
        let start = Instant::now();
        while !self.possible.is_empty() {
            let last_chance = start.elapsed() > LAG;
            let found = self.read(fleet).await?;
            let same = |value: &Value| {
                *value == found || value.as_f64().is_some_and(|n| found.as_f64() == Some(n))
            };
            if self.possible.iter().any(same) {
                break;
            } else if last_chance {
                let (kind, wanted) = (self.kind.name(), &self.possible[0]);
                let loss = format!("{kind} {wanted} was acknowledged, but {found} is there");
                fleet.audit.lock().lost(self.kind, loss);
                self.possible.clear();
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(())
    }

    async fn read(&self, fleet: &Fleet) -> Result<Value, Miss> {
        let state_of = async |user: &str| {
            let path = format!("api/v1/users/{user}/devices");
            fleet.admin.call(Method::GET, &path, None).await
        };
        Ok(match &self.subject {
            Subject::Affiliation(config) => {
                let state = state_of(&config.user).await?;
                let name = config.client_id.unwrap_or_default().urn().to_string();
                let mut devices = state["devices"].as_array().into_iter().flatten();
                let own = devices.find(|device| device["client"] == name);
                own.map_or(Value::Null, |device| device["affiliations"].clone())
            }
            Subject::Alert(client) => state_of(client.user()).await?["urgency"].clone(),
            Subject::Property(api, path, name, _) => {
                api.call(Method::GET, path, None).await?[name].clone()
            }
        })
    }

    async fn change(&mut self, turn: u64) -> Result<(), Miss> {
        let (value, outcome) = match &self.subject {
            Subject::Affiliation(config) => {
                let mut config = Config::clone(config);
                config.groups =
                    quiet_groups()[[0..1, 1..2, 0..2][turn as usize % 3].clone()].into();
                let groups = json!(config.groups);
                let outcome = Client::connect(config).await;
                (groups, outcome.map(drop).map_err(Miss::from))
            }
            Subject::Alert(client) if turn.is_multiple_of(2) => {
                let outcome = client.alert(&alert_group()).await;
                ("emergency".into(), outcome.map_err(Miss::from))
            }
            Subject::Alert(client) => {
                let outcome = client.cancel_alert(&alert_group(), None, false).await;
                ("normal".into(), outcome.map_err(Miss::from))
            }
            Subject::Property(api, path, name, value) => {
                let patch = json!({*name: value(turn)});
                let outcome = api.call(Method::PATCH, path, Some(patch)).await;
                (value(turn), outcome.map(drop))
            }
        };
        if outcome.is_ok() {
            self.possible = vec![value];
        } else if !self.possible.is_empty() {
            self.possible.push(value);
        }
        outcome
    }
}
