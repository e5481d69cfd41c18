//! No bytes make the check of a proof panic, and one that passes shows a file only with its true content.
#![no_main]

use prt_emulator_core::{RangeProofError, verify_range};
use prt_protocol::Hash;
use std::sync::LazyLock;

const GOLDEN: &[u8] = include_bytes!("../../emulator/tests/machine/golden/file-2.proof");

static STATE: LazyLock<Hash> = LazyLock::new(|| match verify_range(&Hash([0; 32]), GOLDEN) {
    Err(RangeProofError::OtherState(hash)) => hash,
    other => panic!("{other:?}"),
});

libfuzzer_sys::fuzz_target!(init: prt_fuzz::seed("proof", [GOLDEN]), |input: &[u8]| {
    if let Ok(range) = verify_range(&STATE, input)
        && let Some(name) = range.file
    {
        let files = [("bills/a.txt", "a owes 1\n"), ("summary", "1\n")];
        assert!(files.iter().any(|file| name.as_os_str() == file.0 && range.bytes == file.1.as_bytes()));
    }
});
