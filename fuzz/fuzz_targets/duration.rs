#![no_main]

libfuzzer_sys::fuzz_target!(init: keywheel_fuzz::seed("duration"), |input: &[u8]| keywheel_fuzz::duration(input));
