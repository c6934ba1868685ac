//! `mbcast user`, `group`, `alias` and `import`: the directory of a running server.

pub(crate) mod alias;
pub(crate) mod group;
pub(crate) mod import;
pub(crate) mod user;

use std::io::Write;

use http::Method;
use serde_json::{Map, Value, json};

use crate::admin::{Admin, AdminArgs};
use crate::failure::Failure;
use crate::inert::Inert;
use crate::print;

/// The largest page that the admin API gives.
const PAGE: &str = "10000";

/// What all three kinds of entry share.
#[derive(clap::Subcommand)]
enum Common {
    /// List them
    #[command(after_help = "Examples:
  mbcast user list unit
  mbcast group list --json
  mbcast alias list")]
    List {
        /// Only those whose URI holds this text
        search: Option<String>,
    },
    /// Show one in full
    #[command(after_help = "Examples:
  mbcast user show sip:unit7@example.org
  mbcast group show sip:crew@example.org
  mbcast alias show sip:driver-12@example.org")]
    Show {
        /// Its URI
        id: String,
    },
    /// Remove one
    #[command(after_help = "Examples:
  mbcast user remove sip:unit7@example.org
  mbcast group remove sip:crew@example.org
  mbcast alias remove sip:driver-12@example.org")]
    Remove {
        /// Its URI
        id: String,
    },
}

#[derive(clap::Args)]
struct Connection {
    #[command(flatten)]
    admin: AdminArgs,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

/// Properties given on the command line, as a merge patch.
#[derive(Default)]
struct Patch(Map<String, Value>);

impl Patch {
    fn with(mut self, name: &str, value: Option<impl Into<Value>>) -> Self {
        self.0
            .extend(value.map(|value| (name.into(), value.into())));
        self
    }

    /// Adds `--set` pairs. A value is JSON if it reads as such, and otherwise text.
    fn and(mut self, pairs: Vec<(String, Value)>) -> Self {
        self.0.extend(pairs);
        self
    }
}

fn parse_pair(text: &str) -> Result<(String, Value), String> {
    let (name, value) = text
        .split_once('=')
        .ok_or("write it like max-request-bytes=1000")?;
    Ok((
        name.trim().into(),
        serde_json::from_str(value).unwrap_or_else(|_| value.into()),
    ))
}

/// One kind of entry at the server.
struct Collection {
    admin: Admin,
    name: &'static str,
    json: bool,
}

impl Collection {
    fn open(connection: &Connection, name: &'static str) -> Result<Self, Failure> {
        Ok(Self {
            admin: connection.admin.connect()?,
            name,
            json: connection.json,
        })
    }

    async fn serve(&self, command: Common) -> Result<(), Failure> {
        match command {
            Common::List { search } => self.list(&search.unwrap_or_default()).await,
            Common::Show { id } => self.print(
                &self
                    .admin
                    .call(Method::GET, &[self.name, &id], &[], None)
                    .await?,
            ),
            Common::Remove { id } => {
                self.admin
                    .call(Method::DELETE, &[self.name, &id], &[], None)
                    .await?;
                print::result(
                    self.json,
                    json!({"id": id, "removed": true}),
                    format!("removed {id}"),
                )
            }
        }
    }

    async fn add(&self, (id, patch): (String, Patch)) -> Result<(), Failure> {
        self.send(Method::POST, &[self.name], patch.with("id", Some(id)))
            .await
    }

    async fn change(&self, (id, patch): (String, Patch)) -> Result<(), Failure> {
        if patch.0.is_empty() {
            return Err(Failure::usage(
                "nothing to change: see --help for the properties",
            ));
        }
        self.send(Method::PATCH, &[self.name, &id], patch).await
    }

    async fn send(&self, method: Method, path: &[&str], patch: Patch) -> Result<(), Failure> {
        let body = ("application/json", Value::Object(patch.0).to_string());
        self.print(&self.admin.call(method, path, &[], Some(body)).await?)
    }

    async fn list(&self, search: &str) -> Result<(), Failure> {
        let (mut entries, mut after) = (Vec::new(), String::new());
        loop {
            let query = [("search", search), ("after", &after), ("limit", PAGE)];
            let mut page = self
                .admin
                .call(Method::GET, &[self.name], &query, None)
                .await?;
            entries.extend(
                page["items"]
                    .as_array_mut()
                    .map(std::mem::take)
                    .unwrap_or_default(),
            );
            match page["next"].as_str() {
                Some(next) => after = next.into(),
                None => break,
            }
        }
        let mut out = std::io::stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{}", Value::Array(entries))?);
        }
        let width = entries
            .iter()
            .map(|entry| plain(&entry["id"]).len())
            .max()
            .unwrap_or(0);
        for entry in &entries {
            let size = entry["members"]
                .as_array()
                .map(|members| format!("{} members", members.len()));
            let disabled = (entry["disabled"] == true).then(|| "disabled".into());
            let notes: Vec<_> = [
                entry["name"].is_string().then(|| plain(&entry["name"])),
                size,
                disabled,
            ]
            .into_iter()
            .flatten()
            .collect();
            writeln!(
                out,
                "{}",
                format!("{:width$}  {}", plain(&entry["id"]), notes.join(", ")).trim_end()
            )?;
        }
        Ok(())
    }

    /// Prints the properties that say something, one a line.
    fn print(&self, entry: &Value) -> Result<(), Failure> {
        let mut out = std::io::stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{entry}")?);
        }
        let mut fields: Vec<_> = entry
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| (name, plain(value)))
            .collect();
        fields.sort_by_key(|(name, _)| *name != "id");
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_empty()) {
            writeln!(out, "{name:20} {value}")?;
        }
        Ok(())
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Object(fields) if fields.is_empty() => String::new(),
        Value::String(text) => Inert(text.clone()).to_string(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(" "),
        other => Inert(other.to_string()).to_string(),
    }
}
