//! PUT and merge-patch, and the checks that services and sessions share.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::Shared;
use super::refusal::Refusal;

/// Above any real URL, name or session description.
const MAX_TEXT_BYTES: usize = 8192;
/// The most that a resource may grow to, patch by patch.
pub(super) const MAX_RESOURCE_BYTES: usize = 2 << 20;

/// The body of a PUT or a PATCH.
pub(super) struct Edit {
    pub(super) json: Value,
    pub(super) replaces: bool,
}

impl Edit {
    pub(super) fn parse(body: &[u8], replaces: bool) -> Result<Self, Refusal> {
        let json: Value =
            serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body))
                .map_err(|error| {
                    Refusal::malformed(format_args!("the body is not JSON: {error}"))
                })?;
        if !json.is_object() {
            return Err(Refusal::malformed("the body is not a JSON object"));
        }
        check_texts("", &json)?;
        Ok(Self { json, replaces })
    }

    /// The properties that result from editing `current`. Unknown ones are dropped (9.1).
    pub(super) fn apply<T: Serialize + DeserializeOwned>(&self, current: &T) -> Result<T, Refusal> {
        let mut json = if self.replaces {
            Value::Null
        } else {
            serde_json::to_value(current).map_err(Refusal::malformed)?
        };
        // 5.1.4: RFC 7396, whatever the media type says.
        json_patch::merge(&mut json, &self.json);
        if json.to_string().len() > MAX_RESOURCE_BYTES {
            return Err(Refusal::too_large("a resource", MAX_RESOURCE_BYTES));
        }
        serde_path_to_error::deserialize(json).map_err(Refusal::malformed)
    }
}

/// Refuses text that could not stand in an FDT, an SDP or a log.
fn check_texts(name: &str, value: &Value) -> Result<(), Refusal> {
    let lines = matches!(
        name,
        "user-plane-parameters" | "delivery-session-description-parameters" | "fec"
    );
    let unfit = |c: char| {
        (c.is_control() && !(lines && matches!(c, '\r' | '\n')))
            || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    match value {
        Value::String(text) if text.len() > MAX_TEXT_BYTES => Err(Refusal::invalid(
            name,
            format_args!("longer than {MAX_TEXT_BYTES} bytes"),
        )),
        Value::String(text) if text.contains(unfit) => {
            Err(Refusal::invalid(name, "holds a control character"))
        }
        Value::Array(items) => items.iter().try_for_each(|item| check_texts(name, item)),
        Value::Object(members) => members
            .iter()
            .try_for_each(|(name, member)| check_texts(name, member)),
        _ => Ok(()),
    }
}

/// Takes a property that only the BM-SC sets out of an edit. Repeating its value is no error.
pub(super) fn read_only<T: PartialEq>(
    name: &str,
    given: &mut Option<T>,
    current: Option<T>,
) -> Result<(), Refusal> {
    match given.take() {
        Some(given) if Some(&given) != current.as_ref() => Err(Refusal::forbidden(
            "read_only",
            format_args!("{name} cannot be modified"),
        )),
        _ => Ok(()),
    }
}

/// The tables give an empty string as the default of most text properties.
pub(super) fn blank_is_absent(text: &mut Option<String>) -> &mut Option<String> {
    text.take_if(|text| text.is_empty());
    text
}

/// Refuses a URL that the BM-SC would never connect to.
pub(super) fn reachable(shared: &Shared, property: &str, url: &str) -> Result<(), Refusal> {
    let url = Url::parse(url).map_err(|error| Refusal::invalid(property, error))?;
    let allowed = shared.outbound.allowed().check_url(&url);
    allowed.map_err(|why| Refusal::forbidden("host", format_args!("{property}: {why}")))
}
