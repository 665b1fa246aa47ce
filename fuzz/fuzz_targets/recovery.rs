#![no_main]

libfuzzer_sys::fuzz_target!(init: keywheel_fuzz::seed("recovery"), |input: &[u8]| keywheel_fuzz::recovery(input));
