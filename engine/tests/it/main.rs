//! The engine through its public interface: on real sockets, and in virtual time.

#![allow(clippy::unwrap_used)]

mod allocation;
mod back_ends;
mod back_pressure;
mod bearers;
mod faults;
mod files;
mod forwarding;
mod ingress;
mod ip_relay;
mod limits;
mod member;
mod owner;
mod pacing;
mod simulation;
mod srtp;
mod support;
mod tls;
