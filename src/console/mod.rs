//! Serves the web console. Its files hold no data: all that it shows comes from the admin API,
//! with the token of whoever has signed in.

use axum::Router;
use axum::routing::get;
use http::header;

/// Nothing but the console's own files runs or loads, and no text can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($($name:literal,)*) => {
        &[
            ("/", include_str!("assets/index.html")),
            $((concat!("/console/", $name), include_str!(concat!("assets/", $name))),)*
        ]
    };
}

/// Each file's path, and its content.
const ASSETS: &[(&str, &str)] = assets![
    "actions.js",
    "api.js",
    "charts.js",
    "console.css",
    "dialog.js",
    "dom.js",
    "entries.js",
    "format.js",
    "icon.svg",
    "list.js",
    "main.js",
    "pages/bearers.js",
    "pages/bmsc.js",
    "pages/capture.js",
    "pages/files.js",
    "pages/groups.js",
    "pages/messages.js",
    "pages/nodes.js",
    "pages/overview.js",
    "pages/sessions.js",
    "pages/users.js",
    "rates.js",
    "shell.js",
    "widgets.js",
];

pub(crate) fn routes() -> Router {
    ASSETS.iter().fold(Router::new(), |routes, &(path, text)| {
        let media_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            // After an upgrade, no old module may meet a new one.
            (header::CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get((headers, text)))
    })
}
