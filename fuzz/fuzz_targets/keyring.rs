#![no_main]

libfuzzer_sys::fuzz_target!(init: keywheel_fuzz::seed("keyring"), |input: &[u8]| keywheel_fuzz::keyring(input));
