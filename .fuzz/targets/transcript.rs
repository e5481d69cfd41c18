//! No file makes the audit or the report panic, only the very records that the referee signed pass,
//! and nothing in a file becomes markup.
#![no_main]

use prt_fuzz::{TRANSCRIPT, records};

libfuzzer_sys::fuzz_target!(init: prt_fuzz::seed("transcript", [TRANSCRIPT]), |input: &[u8]| {
    let Ok(report) = prt_referee::report(input, None) else { return };
    assert_eq!(report.html.matches("</script").count(), 2);
    match report.outcome {
        Ok(_) => assert_eq!(records(input), records(TRANSCRIPT)),
        Err(fault) => assert!(!fault.to_string().contains(char::is_control)),
    }
});
