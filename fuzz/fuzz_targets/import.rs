#![no_main]

libfuzzer_sys::fuzz_target!(init: keywheel_fuzz::seed("import"), |input: &[u8]| keywheel_fuzz::import(input));
