//! No file makes the audit or the report panic, only the very records that the referee signed pass,
//! and nothing in a file becomes markup.
#![no_main]

use prt_fuzz::{TRANSCRIPTS, records};

libfuzzer_sys::fuzz_target!(init: prt_fuzz::seed("transcript", TRANSCRIPTS), |input: &[u8]| {
    let Ok(report) = prt_referee::report(input, None) else { return };
    assert_eq!(report.html.matches("</script").count(), 2);
    match report.outcome {
        Ok(_) => assert!(TRANSCRIPTS.map(records).contains(&records(input))),
        Err(fault) => assert!(!fault.to_string().contains(char::is_control)),
    }
});
