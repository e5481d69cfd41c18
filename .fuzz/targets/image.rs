//! An image is refused in one printable line, or holds a state that survives being stored again.
#![no_main]

use prt_emulator_core::{Snapshot, load_image};

fn image(state: &Snapshot) -> Vec<u8> {
    let mut bytes = Vec::new();
    state.write_image(&mut bytes).unwrap();
    bytes
}

fn seed() {
    prt_fuzz::seed("image", prt_fuzz::states().iter().step_by(13).map(image));
}

libfuzzer_sys::fuzz_target!(init: seed(), |input: &[u8]| {
    match load_image(input) {
        Ok(state) => {
            assert_eq!(load_image(&image(&state)[..]).unwrap().state_hash(), state.state_hash());
            prt_fuzz::assert_provable(&state, 1);
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
});
