//! No input drive makes the checker's reader panic. The guest's reader refuses it, or reads just what proofs show.
#![no_main]

#[path = "../../linux/tests/guest/mod.rs"]
mod guest;

use guest::{DRIVE_BYTES, Draft};
use prt_verifier::internal::indexed_archive;

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let forged = guest::forgeries().into_iter().map(|(draft, _)| draft);
    let drafts = forged.chain([Draft::of(&["a", "b", "c/", "c/d"]), Draft::of(&["a"])]);
    drafts.map(|draft| draft.to_bytes()[..10_240].to_vec())
}

libfuzzer_sys::fuzz_target!(init: prt_fuzz::seed("archive", seeds()), |input: &[u8]| {
    let drive = &input[..input.len().min(DRIVE_BYTES)];
    let names = ["a", "b", "c", "c/d", "a/b"].map(Vec::from);
    let is_taken = guest::assert_agreement(drive, &names);
    let machine = guest::machine(drive);
    let read = |address, bytes: &mut [u8]| machine.read(address, bytes).map_err(std::io::Error::other);
    let listed = indexed_archive::list(&machine.drives()[0], read);
    assert!(listed.is_ok() || !is_taken || !drive.starts_with(&indexed_archive::MAGIC));
});
