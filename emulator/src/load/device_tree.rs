//! The device tree that tells firmware and kernel what the machine has.

use crate::isa::{
    devices::{CLINT, POWER, POWER_OFF, POWER_RESET, UART},
    processor::Processor,
};
use std::ops::Range;
use vm_fdt::{Error, FdtWriter};

const TIMEBASE_HZ: u32 = 10_000_000;
const INTERRUPT_CONTROLLER: u32 = 1;
const POWER_CONTROLLER: u32 = 2;
/// A kernel with no entropy stalls. Every party repeats the run, so it has no secrets, and any constant
/// will do.
const RNG_SEED: &[u8; 64] = b"Every party must compute the same, so nothing here can be random";

pub(super) fn build(
    processor: &Processor,
    bootargs: &str,
    initrd: Option<Range<u64>>,
) -> Result<Vec<u8>, Error> {
    let mut tree = FdtWriter::new()?;
    node(&mut tree, "", |tree| {
        tree.property_u32("#address-cells", 2)?;
        tree.property_u32("#size-cells", 2)?;
        tree.property_string("compatible", "prt,machine")?;
        tree.property_string("model", "prt")?;
        node(tree, "chosen", |tree| {
            tree.property_string("bootargs", bootargs)?;
            tree.property_string("stdout-path", &format!("/serial@{:x}", UART.start))?;
            if let Some(initrd) = initrd {
                tree.property_u64("linux,initrd-start", initrd.start)?;
                tree.property_u64("linux,initrd-end", initrd.end)?;
            }
            tree.property("rng-seed", RNG_SEED)
        })?;
        node(tree, "cpus", cpus)?;
        device(tree, "memory", processor.ram(), &[], |tree| {
            tree.property_string("device_type", "memory")
        })?;
        device(tree, "clint", CLINT, &["sifive,clint0", "riscv,clint0"], |tree| {
            let lines = [INTERRUPT_CONTROLLER, 3, INTERRUPT_CONTROLLER, 7];
            tree.property_array_u32("interrupts-extended", &lines)
        })?;
        device(tree, "serial", UART, &["ns16550a"], |tree| {
            tree.property_u32("clock-frequency", 3_686_400)
        })?;
        device(tree, "power", POWER, &["syscon"], |tree| tree.property_phandle(POWER_CONTROLLER))?;
        for (name, value) in [("poweroff", POWER_OFF), ("reboot", POWER_RESET)] {
            node(tree, name, |tree| {
                tree.property_string("compatible", &format!("syscon-{name}"))?;
                tree.property_u32("regmap", POWER_CONTROLLER)?;
                tree.property_u32("offset", 0)?;
                tree.property_u32("value", value)
            })?;
        }
        processor.drives().iter().try_for_each(|drive| {
            let range = drive.start..drive.start + drive.length;
            device(tree, "pmem", range, &["pmem-region"], |_| Ok(()))
        })
    })?;
    tree.finish()
}

fn cpus(tree: &mut FdtWriter) -> Result<(), Error> {
    tree.property_u32("#address-cells", 1)?;
    tree.property_u32("#size-cells", 0)?;
    tree.property_u32("timebase-frequency", TIMEBASE_HZ)?;
    node(tree, "cpu@0", |tree| {
        tree.property_string("device_type", "cpu")?;
        tree.property_u32("reg", 0)?;
        tree.property_string("status", "okay")?;
        tree.property_string("compatible", "riscv")?;
        tree.property_string("riscv,isa", "rv64imafdc_zicntr_zicsr_zifencei")?;
        tree.property_string("riscv,isa-base", "rv64i")?;
        let extensions = ["i", "m", "a", "f", "d", "c", "zicntr", "zicsr", "zifencei"];
        tree.property_string_list("riscv,isa-extensions", extensions.map(String::from).into())?;
        tree.property_string("mmu-type", "riscv,sv39")?;
        node(tree, "interrupt-controller", |tree| {
            tree.property_u32("#interrupt-cells", 1)?;
            tree.property_null("interrupt-controller")?;
            tree.property_string("compatible", "riscv,cpu-intc")?;
            tree.property_phandle(INTERRUPT_CONTROLLER)
        })
    })
}

fn node(
    tree: &mut FdtWriter,
    name: &str,
    fill: impl FnOnce(&mut FdtWriter) -> Result<(), Error>,
) -> Result<(), Error> {
    let node = tree.begin_node(name)?;
    fill(tree)?;
    tree.end_node(node)
}

fn device(
    tree: &mut FdtWriter,
    name: &str,
    range: Range<u64>,
    compatible: &[&str],
    fill: impl FnOnce(&mut FdtWriter) -> Result<(), Error>,
) -> Result<(), Error> {
    node(tree, &format!("{name}@{:x}", range.start), |tree| {
        if !compatible.is_empty() {
            let names = compatible.iter().map(|name| name.to_string());
            tree.property_string_list("compatible", names.collect())?;
        }
        tree.property_array_u64("reg", &[range.start, range.end - range.start])?;
        fill(tree)
    })
}
