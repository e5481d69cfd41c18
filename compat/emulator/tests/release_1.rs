//! A program that uses `prt_emulator::linux` as release 1 offered it still compiles and runs.
#![expect(deprecated)]

use prt_emulator::linux::{Error, Extracted, Job, extract_output, locate_output};
use std::{
    ops::Range,
    panic::{RefUnwindSafe, UnwindSafe},
    path::Path,
};

fn has_every_auto_trait<T: Clone + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>(_: &T) {}

#[test]
fn the_linux_module_keeps_its_items() {
    let folder = tempfile::tempdir().unwrap();
    let mut job = Job::new("true");
    job.ram = 1;
    let error: Error = job.build(folder.path(), |_| {}).unwrap_err();
    assert!(error.to_string().contains("RAM"));

    let state =
        prt_emulator::load_elf(include_bytes!("../../../examples/guests/addi.elf")).unwrap();
    assert_eq!(extract_output(&state, folder.path()), Ok(None));
    let located: Result<Range<u64>, Error> = locate_output(&state, Path::new("result"));
    assert!(located.is_err());
    let Extracted { files, skipped, .. } = Extracted::default();
    assert_eq!((files, skipped.len()), (0, 0));
    has_every_auto_trait(&(job, error, Extracted::default()));
}
