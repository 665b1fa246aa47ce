#![no_main]

libfuzzer_sys::fuzz_target!(init: keywheel_fuzz::seed("template"), |input: &[u8]| keywheel_fuzz::template(input));
