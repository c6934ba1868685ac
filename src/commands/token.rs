//! `mbcast token`

use std::time::Duration;

use mbcast_access::{Scope, SigningKey};
use serde_json::json;

use crate::config::Location;
use crate::deployment::audit::record_command;
use crate::failure::Failure;
use crate::print;
use crate::units::parse_duration;

/// Issue an access token
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mbcast token sip:unit7@example.org --lifetime 12h")]
pub(crate) struct Args {
    /// Who holds it: an MCData ID, a content provider or an operator's name
    subject: String,
    /// What it admits its holder to
    #[arg(long, value_enum, default_value = "user")]
    role: Role,
    /// How long it is valid
    #[arg(long, default_value = "24h", value_parser = parse_duration)]
    lifetime: Duration,
    #[command(flatten)]
    location: Location,
    /// Print the token in a JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    /// An MCData user
    User,
    /// A content provider on xMB
    Xmb,
    /// Reads the admin API
    Viewer,
    /// Also acts on traffic
    Operator,
    /// Also manages users and groups
    Admin,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let scope = match args.role {
        Role::User if !args.subject.contains(':') => {
            return Err(Failure::usage(
                "a user is named by a URI, such as sip:unit7@example.org; for others, give --role",
            ));
        }
        Role::User => Scope::User,
        Role::Xmb => Scope::Xmb,
        Role::Viewer => Scope::Viewer,
        Role::Operator => Scope::Operator,
        Role::Admin => Scope::Admin,
    };
    let config = args.location.load()?;
    let key = SigningKey::load(&config.token_key()).map_err(|error| {
        Failure::usage(format!(
            "{error}; name the server's --config or --data, after its first start"
        ))
    })?;
    let detail = json!({"subject": args.subject, "scope": scope.as_str(), "seconds": args.lifetime.as_secs()});
    record_command(config.data_folder(), "issue a token", detail)?;
    let token = key.issue(&args.subject, scope, args.lifetime);
    let fields = json!({"token": token, "seconds": args.lifetime.as_secs()});
    print::result(args.json, fields, token)
}
