//! Decides whether the JIT is built. `PRT_NO_JIT=1` leaves it out, as on a host that cannot run it.

use std::env::var;

fn main() {
    println!("cargo::rustc-check-cfg=cfg(jit)");
    println!("cargo::rerun-if-env-changed=PRT_NO_JIT");
    let is = |name, value| var(name).is_ok_and(|found| found == value);
    let is_supported = is("CARGO_CFG_TARGET_ARCH", "x86_64") && is("CARGO_CFG_TARGET_OS", "linux");
    if is_supported && !is("PRT_NO_JIT", "1") {
        println!("cargo::rustc-cfg=jit");
    }
}
