//! Both stores, through HTTP and through the handle.
#![allow(clippy::unwrap_used)]

mod access;
mod downloads;
mod failures;
mod fixture;
mod lifetime;
mod messages;
mod uploads;
