#![no_main]

libfuzzer_sys::fuzz_target!(init: keywheel_fuzz::seed("token"), |input: &[u8]| keywheel_fuzz::token(input));
