//! Who may do what: every route and request type of a running server, against callers who may not
//! and then against one who may. Each run logs at trace level, and ends by searching for secrets.

mod admin;
mod audit;
mod content;
mod handset;
mod limits;
mod mb2;
mod routes;
mod secrets;
mod settings;
mod sip;
mod world;
mod xmb;
