#![no_main]

mbcast_fuzz::target!();
