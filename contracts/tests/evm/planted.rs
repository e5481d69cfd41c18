//! The quick tests notice mistakes that are planted in the contracts' source.

use crate::{agreement::QUICK, checker::Checker};
use std::{fs, path::Path, process::Command};
use tempfile::TempDir;

/// A file, a text in it, and what replaces that.
#[rustfmt::skip]
const MISTAKES: [(&str, &str, &str); 16] = [
    ("AccessLog.sol", "if (a.accesses[a.made] != Access.END)", "if (a.made == 0)"),
    ("AccessLog.sol", "Reader.requireEnd(log);", ""),
    ("AccessLog.sol", "MAX_MEMORY_ACCESSES = 24", "MAX_MEMORY_ACCESSES = 23"),
    ("isa/Access.sol", "if (head < length) leafAt(", "if (head + 1 < length) leafAt("),
    ("Isa.sol", "if (!a.trapped && inhibit", "if (inhibit"),
    ("isa/Compressed.sol", "imm.signExtend(10)", "imm.signExtend(11)"),
    ("isa/Decode.sol", "funct5 == 2 && rs2 == 0", "funct5 == 2 && rs2 < 32"),
    ("isa/Execute.sol", "x.signed() * int256(y)", "x.signed() * y.signed()"),
    ("isa/Csr.sol", "DELEGABLE_EXCEPTIONS = 0xb3fe", "DELEGABLE_EXCEPTIONS = 0xb3ff"),
    ("isa/Mmu.sol", " && mstatus & Status.MXR != 0", ""),
    ("isa/Trap.sol", "[3, 7, 9, 1, 5]", "[3, 7, 9, 5, 1]"),
    ("isa/Devices.sol", "physical + length >= tohost + 8", "physical + length > tohost + 8"),
    ("isa/Processor.sol", "physical < end", "physical <= end"),
    ("SoftFloat.sol", "return dropped >= HALF;", "return dropped > HALF;"),
    ("softfloat/Arithmetic.sol", "rounding == Rounding.Down, 0", "rounding == Rounding.Up, 0"),
    ("softfloat/Convert.sol", "value > greatest", "value >= greatest"),
];

/// Compiles the contracts in `source` into a new folder.
pub fn compile(source: &Path) -> TempDir {
    let out = tempfile::tempdir().unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/build.js");
    assert!(
        Command::new("node").arg(script).arg(source).arg(out.path()).status().unwrap().success()
    );
    out
}

#[test]
#[ignore = "needs Node.js, and `npm ci` in contracts/"]
fn each_planted_mistake_is_noticed() {
    let mut unnoticed = Vec::new();
    for (file, right, wrong) in MISTAKES {
        let copy = tempfile::tempdir().unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src/.");
        assert!(
            Command::new("cp").args(["-R", source]).arg(copy.path()).status().unwrap().success()
        );
        let text = fs::read_to_string(copy.path().join(file)).unwrap();
        assert_eq!(text.matches(right).count(), 1, "{file}: {right}");
        fs::write(copy.path().join(file), text.replace(right, wrong)).unwrap();
        let code =
            fs::read_to_string(compile(copy.path()).path().join("StepVerifier.hex")).unwrap();
        let mut checker = Checker::of(hex::decode(code.trim_end()).unwrap());
        if QUICK.iter().all(|check| check(&mut checker).is_ok()) {
            unnoticed.push((file, wrong));
        }
    }
    assert_eq!(unnoticed, []);
}
