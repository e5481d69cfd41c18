//! No file makes the check of a certificate panic, and one that passes shows only what was signed.
#![no_main]

use prt_certificate::{Certificate, Certified, Panel};
use std::sync::LazyLock;

const GOLDEN: [&[u8]; 2] = [
    include_bytes!("../../tests/golden/certificate-1.json"),
    include_bytes!("../../tests/golden/certificate-2.json"),
];

static SIGNED: LazyLock<[(Panel, Certified); 2]> = LazyLock::new(|| {
    GOLDEN.map(|bytes| {
        let golden = Certificate::from_json(bytes).unwrap();
        let panel = Panel::new(golden.signers().collect(), None).unwrap();
        (panel.clone(), golden.verify(&panel, &[]).unwrap())
    })
});

libfuzzer_sys::fuzz_target!(init: prt_fuzz::seed("certificate", GOLDEN), |input: &[u8]| {
    for (panel, signed) in &*SIGNED {
        let read = Certificate::from_json(input).map_err(|error| error.to_string());
        match read.and_then(|read| read.verify(panel, &[]).map_err(|fault| fault.to_string())) {
            Ok(shown) => {
                assert_eq!(shown.terms.job_id(), signed.terms.job_id());
                assert_eq!((shown.final_state_hash, &shown.final_state), (signed.final_state_hash, &signed.final_state));
                assert!(signed.referees.iter().filter(|one| shown.referees.contains(one)).count() >= panel.quorum());
            }
            Err(reason) => assert!(!reason.contains(char::is_control)),
        }
    }
});
