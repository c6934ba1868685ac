//! What only a shared database can do. `MBCAST_TEST_POSTGRES` holds the URL of one.
#![allow(clippy::unwrap_used)]

mod feed;
mod leases;
mod outages;
mod rig;
mod transfer;
