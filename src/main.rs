//! The `mbcast` command.

fn main() {}
