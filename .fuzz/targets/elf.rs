//! An ELF is refused in one printable line, or makes a machine that can be disputed.
#![no_main]

libfuzzer_sys::fuzz_target!(init: prt_fuzz::seed("elf", prt_fuzz::PROGRAMS), |input: &[u8]| {
    match prt_emulator_core::load_elf(input) {
        Ok(state) => prt_fuzz::assert_provable(&state, 1),
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
});
