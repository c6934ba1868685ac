//! rand.
