//! The registers, by the names and numbers that GDB gives them on RISC-V.

use prt_emulator_core::{Machine, Privilege};
use prt_verifier::internal::{
    isa::processor::Word,
    names::{CSRS, FLOAT_REGISTERS, INTEGER_REGISTERS},
};

const FIRST_CSR: usize = 65;
const PRIVILEGE: usize = FIRST_CSR + 4096;
/// `fflags`, `frm` and `fcsr`.
const LAST_FLOAT_CSR: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Register {
    Integer(u8),
    Pc,
    Float(u8),
    Csr(u32),
    Privilege,
}

impl Register {
    /// All registers with their names, in the order of their numbers.
    pub fn all() -> impl Iterator<Item = (Self, &'static str)> {
        let csrs = CSRS
            .into_iter()
            .flat_map(|(first, names)| (first as u32..).map(Self::Csr).zip(names.split(' ')));
        let integers = (0..32).map(Self::Integer).zip(INTEGER_REGISTERS.split(' '));
        let floats = (0..32).map(Self::Float).zip(FLOAT_REGISTERS.split(' '));
        integers
            .chain([(Self::Pc, "pc")])
            .chain(floats)
            .chain(csrs)
            .chain([(Self::Privilege, "priv")])
    }

    pub fn number(self) -> usize {
        match self {
            Self::Integer(index) => index.into(),
            Self::Pc => 32,
            Self::Float(index) => 33 + usize::from(index),
            Self::Csr(number) => FIRST_CSR + number as usize,
            Self::Privilege => PRIVILEGE,
        }
    }

    pub fn read(self, machine: &Machine) -> u64 {
        match self {
            Self::Integer(0) => 0,
            Self::Integer(index) => machine.register(index),
            Self::Pc => machine.pc(),
            Self::Float(index) => machine.float_register(index),
            Self::Csr(number) => machine.csr(number).expect("each CSR with a name exists"),
            Self::Privilege => machine.privilege() as u64,
        }
    }

    /// Returns false if the register cannot be written, or not with this value.
    pub fn write(self, machine: &mut Machine, value: u64) -> bool {
        let levels = [Privilege::User, Privilege::Supervisor, Privilege::Machine];
        match self {
            _ if self.read(machine) == value => {}
            Self::Integer(0) | Self::Csr(0xc00..) => return false,
            Self::Privilege if !levels.map(|level| level as u64).contains(&value) => return false,
            Self::Integer(index) => machine.set_register(index, value),
            Self::Pc => machine.set_word(Word::PC, value),
            Self::Float(index) => machine.set_word(Word::f(index), value),
            // An instruction that writes these two makes up for its own step.
            Self::Csr(0xb00) => machine.set_word(Word::MCYCLE, value),
            Self::Csr(0xb02) => machine.set_word(Word::MINSTRET, value),
            Self::Csr(number) => machine.set_csr(number, value),
            Self::Privilege => machine.set_word(Word::PRIVILEGE, value),
        }
        true
    }

    /// The feature of GDB's that has this register, and its type there.
    fn feature_and_type(self) -> (&'static str, &'static str) {
        match self {
            Self::Integer(1) | Self::Pc => ("cpu", "code_ptr"),
            Self::Integer(2..=4 | 8) => ("cpu", "data_ptr"),
            Self::Integer(_) => ("cpu", "int"),
            Self::Float(_) => ("fpu", "ieee_double"),
            Self::Csr(..=LAST_FLOAT_CSR) => ("fpu", "int"),
            Self::Csr(_) => ("csr", "int"),
            Self::Privilege => ("virtual", "int"),
        }
    }
}

/// The target description, which tells GDB the registers. Each has 64 bits.
pub fn description() -> String {
    let mut xml = String::from(
        r#"<target version="1.0"><architecture>riscv:rv64</architecture><osabi>none</osabi>"#,
    );
    for feature in ["cpu", "fpu", "csr", "virtual"] {
        xml += &format!(r#"<feature name="org.gnu.gdb.riscv.{feature}">"#);
        for (register, name) in Register::all() {
            let (own_feature, kind) = register.feature_and_type();
            if own_feature == feature {
                let number = register.number();
                xml += &format!(
                    r#"<reg name="{name}" bitsize="64" regnum="{number}" type="{kind}"/>"#
                );
            }
        }
        xml += "</feature>";
    }
    xml + "</target>"
}
