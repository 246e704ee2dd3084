//! One program for all the targets, so that there is one to build. `TARGET` names which.

#![no_main]

#[path = "../tests/parsers/targets.rs"]
mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<targets::Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    let found = targets::TARGETS.iter().find(|(other, _)| *other == name);
    found.expect("TARGET names a folder in tests/fixtures/fuzz").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
