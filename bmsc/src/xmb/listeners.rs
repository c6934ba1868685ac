//! The listeners of the xMB side, and the URLs that lead to them.

use mbcast_net::{ClientAuth, Listener, Tap, Tls};
use mbcast_xmb::BASE_PATH;
use url::Url;

use super::XmbConfig;
use crate::StartError;

/// An upload or a repair answer holds as much, so this bounds a listener at about 1 GB.
const MAX_CONNECTIONS: usize = 2048;

/// What the URLs for content providers and for UEs start with, with no slash at the end, and the
/// URL of the API.
pub(crate) struct Origins {
    pub(super) origin: String,
    pub(super) ue_origin: String,
    pub(crate) url: Url,
    /// Whether content providers come over TLS.
    pub(super) secure: bool,
}

/// Opens the listener for content providers, and that for UEs if they have their own.
pub(crate) fn bind(
    config: &XmbConfig,
    lab: bool,
    tls: Option<Tls>,
    tap: &Tap,
) -> Result<(Origins, Listener, Option<Listener>), StartError> {
    let bind = |address| {
        Listener::bind(address)
            .map(|listener| listener.tap(tap.clone()).max_connections(MAX_CONNECTIONS))
    };
    let mutual = config.is_mutual(lab, tls.is_some());
    if let Some(tls) = tls.as_ref().filter(|_| mutual) {
        tls.check_server(ClientAuth::Required).map_err(|error| {
            StartError::Config(format!(
                "xMB: {error}; to take tokens alone, set bmsc.xmb.require-certificate = false"
            ))
        })?;
    }
    // UEs have no certificate, so on a listener shared with them it is demanded route by route.
    let clients = if mutual && config.ue_listen.is_some() {
        ClientAuth::Required
    } else {
        ClientAuth::Optional
    };
    let listener = match tls {
        Some(tls) => bind(config.listen)?
            .tls(tls, clients)
            .map_err(|error| StartError::Config(format!("xMB: {error}")))?,
        None if mutual => {
            return Err(StartError::Config(
                "bmsc.xmb.require-certificate: needs TLS".to_owned(),
            ));
        }
        None => bind(config.listen)?,
    };
    let ue_listener = config.ue_listen.map(bind).transpose()?;
    let origin = origin_of(config.public_url.as_ref(), &listener);
    let ue_origin = match (&config.ue_url, &ue_listener) {
        (None, None) => origin.clone(),
        (url, ue_listener) => origin_of(url.as_ref(), ue_listener.as_ref().unwrap_or(&listener)),
    };
    let url = format!("{origin}{BASE_PATH}")
        .parse()
        .map_err(|error| StartError::Config(format!("bmsc.xmb.public-url: {error}")))?;

    Ok((
        Origins {
            origin,
            ue_origin,
            url,
            secure: listener.is_secure(),
        },
        listener,
        ue_listener,
    ))
}

fn origin_of(configured: Option<&Url>, listener: &Listener) -> String {
    match configured {
        Some(url) => url
            .as_str()
            .trim_end_matches('/')
            .trim_end_matches(BASE_PATH)
            .to_owned(),
        None => format!(
            "http{}://{}",
            if listener.is_secure() { "s" } else { "" },
            listener.local_addr()
        ),
    }
}
