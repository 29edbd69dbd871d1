//! Runs the target that `PARSER` names under libFuzzer. `make fuzz` builds it with coverage.
#![no_main]

use std::sync::LazyLock;

use larder_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("PARSER").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name).expect("PARSER must name a target");
    // The corpus is the last argument.
    std::fs::write(format!("{}/sample", std::env::args().next_back().unwrap()), (target.sample)()).unwrap();
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| {
    (TARGET.run)(input);
});
