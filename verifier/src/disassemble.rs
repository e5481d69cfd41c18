//! Instructions as text, from the decoder that the machine itself uses.

use crate::isa::decode::{Instruction, Op, decode};

/// In the order of their numbers.
pub const INTEGER_REGISTERS: &str = "zero ra sp gp tp t0 t1 t2 s0 s1 a0 a1 a2 a3 a4 a5 a6 a7 \
    s2 s3 s4 s5 s6 s7 s8 s9 s10 s11 t3 t4 t5 t6";
/// In the order of their numbers.
pub const FLOAT_REGISTERS: &str = "ft0 ft1 ft2 ft3 ft4 ft5 ft6 ft7 fs0 fs1 fa0 fa1 fa2 fa3 fa4 fa5 \
    fa6 fa7 fs2 fs3 fs4 fs5 fs6 fs7 fs8 fs9 fs10 fs11 ft8 ft9 ft10 ft11";
/// Runs of consecutive CSRs, by the number of the first.
pub const CSRS: [(i32, &str); 13] = [
    (0x001, "fflags frm fcsr"),
    (0x100, "sstatus"),
    (0x104, "sie stvec scounteren"),
    (0x10a, "senvcfg"),
    (0x140, "sscratch sepc scause stval sip"),
    (0x180, "satp"),
    (0x300, "mstatus misa medeleg mideleg mie mtvec mcounteren"),
    (0x320, "mcountinhibit"),
    (0x340, "mscratch mepc mcause mtval mip"),
    (0xb00, "mcycle"),
    (0xb02, "minstret"),
    (0xc00, "cycle time instret"),
    (0xf11, "mvendorid marchid mimpid mhartid"),
];

fn nth(names: &'static str, index: impl TryInto<usize>) -> Option<&'static str> {
    names.split(' ').nth(index.try_into().ok()?)
}

/// An RV64GC instruction in assembly language, with no pseudo-instructions. One of 16 bits shows as
/// the instruction that it abbreviates, and a jump's target as an offset from `pc`.
///
/// ```
/// assert_eq!(prt_verifier::disassemble(0xfff5_8513), "addi a0, a1, -1");
/// ```
pub fn disassemble(instruction: u32) -> String {
    let decoded = decode(instruction);
    let operands = operands(&decoded, instruction);
    format!("{} {}", mnemonic(&decoded, instruction), operands.join(", ")).trim_end().to_owned()
}

fn mnemonic(&Instruction { op, rs2, wide, .. }: &Instruction, bits: u32) -> String {
    use Op::*;
    let name = format!("{op:?}").to_lowercase();
    let [size, format, other] = if wide { ["d", "d", "s"] } else { ["w", "s", "d"] };
    let integer = nth("w wu l lu", rs2).unwrap_or_default();
    match op {
        Fence if bits >> 12 & 1 != 0 => "fence.i".into(),
        SfenceVma => "sfence.vma".into(),
        Fload => format!("fl{size}"),
        Fstore => format!("fs{size}"),
        FcvtFloat => format!("fcvt.{format}.{other}"),
        FcvtToInt => format!("fcvt.{integer}.{format}"),
        FcvtFromInt => format!("fcvt.{format}.{integer}"),
        FmvToInt => format!("fmv.x.{size}"),
        FmvFromInt => format!("fmv.{size}.x"),
        Fence => name,
        _ if name.starts_with('f') => format!("{name}.{format}"),
        _ if matches!(op, Lr | Sc) || name.starts_with("amo") => {
            format!("{name}.{size}{}", ["", ".rl", ".aq", ".aqrl"][(bits >> 25 & 3) as usize])
        }
        _ => name,
    }
}

fn operands(instruction: &Instruction, bits: u32) -> Vec<String> {
    use Op::*;
    let &Instruction { op, rd, rs1, rs2, imm, .. } = instruction;
    let name = |names, register: u8| nth(names, register).unwrap_or_default().to_owned();
    let [xd, x1, x2] = [rd, rs1, rs2].map(|register| name(INTEGER_REGISTERS, register));
    let [fd, f1, f2] = [rd, rs1, rs2].map(|register| name(FLOAT_REGISTERS, register));
    let memory = format!("{imm}({x1})");
    let target = format!("pc{imm:+}");
    let csr = CSRS.iter().find_map(|(first, names)| nth(names, imm.checked_sub(*first)?));
    let csr = csr.map_or(format!("{imm:#x}"), str::to_owned);
    let rounded = |mut operands: Vec<String>| {
        let mode = nth("rne rtz rdn rup rmm reserved reserved", instruction.rounding());
        operands.extend(mode.map(str::to_owned));
        operands
    };
    match op {
        Lui | Auipc => vec![xd, format!("{:#x}", imm as u32 >> 12)],
        Jal => vec![xd, target],
        Beq | Bne | Blt | Bge | Bltu | Bgeu => vec![x1, x2, target],
        Jalr | Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu => vec![xd, memory],
        Sb | Sh | Sw | Sd => vec![x2, memory],
        Addi | Slti | Sltiu | Xori | Ori | Andi | Slli | Srli | Srai | Addiw | Slliw | Srliw
        | Sraiw => vec![xd, x1, imm.to_string()],
        Lr => vec![xd, format!("({x1})")],
        Sc | Amoswap | Amoadd | Amoxor | Amoand | Amoor | Amomin | Amomax | Amominu | Amomaxu => {
            vec![xd, x2, format!("({x1})")]
        }
        Fload => vec![fd, memory],
        Fstore => vec![f2, memory],
        Fmadd | Fmsub | Fnmsub | Fnmadd => {
            rounded(vec![fd, f1, f2, name(FLOAT_REGISTERS, instruction.rs3())])
        }
        Fadd | Fsub | Fmul | Fdiv => rounded(vec![fd, f1, f2]),
        Fsqrt | FcvtFloat => rounded(vec![fd, f1]),
        FcvtToInt => rounded(vec![xd, f1]),
        FcvtFromInt => rounded(vec![fd, x1]),
        Fsgnj | Fsgnjn | Fsgnjx | Fmin | Fmax => vec![fd, f1, f2],
        Feq | Flt | Fle => vec![xd, f1, f2],
        Fclass | FmvToInt => vec![xd, f1],
        FmvFromInt => vec![fd, x1],
        Csrrw | Csrrs | Csrrc => vec![xd, csr, x1],
        Csrrwi | Csrrsi | Csrrci => vec![xd, csr, rs1.to_string()],
        SfenceVma => vec![x1, x2],
        Fence | Ecall | Ebreak | Mret | Sret | Wfi => vec![],
        Illegal if instruction.length == 2 => vec![format!("{:#06x}", bits as u16)],
        Illegal => vec![format!("{bits:#010x}")],
        _ => vec![xd, x1, x2],
    }
}

#[cfg(test)]
mod tests {
    use super::disassemble;

    /// The bits are the GNU assembler's.
    #[test]
    fn each_form_reads_as_it_was_written() {
        for (bits, text) in [
            (0xffff_ffb7, "lui t6, 0xfffff"),
            (0x8000_0537, "lui a0, 0x80000"),
            (0x801f_f0ef, "jal ra, pc-2048"),
            (0x000d_f863, "bgeu s11, zero, pc+16"),
            (0xffc1_6503, "lwu a0, -4(sp)"),
            (0x7e32_3fa3, "sd gp, 2047(tp)"),
            (0x41f3_529b, "sraiw t0, t1, 31"),
            (0x0324_a433, "mulhsu s0, s1, s2"),
            (0x1405_a52f, "lr.w.aq a0, (a1)"),
            (0xe6c5_b52f, "amomaxu.d.aqrl a0, a2, (a1)"),
            (0x0085_2f87, "flw ft11, 8(a0)"),
            (0xffb5_3c27, "fsd fs11, -8(a0)"),
            (0xe2c5_f54f, "fnmadd.d fa0, fa1, fa2, ft8"),
            (0x1924_1053, "fdiv.s ft0, fs0, fs2, rtz"),
            (0x4015_f553, "fcvt.s.d fa0, fa1"),
            (0xc238_c553, "fcvt.lu.d a0, fa7, rmm"),
            (0xd018_f553, "fcvt.s.wu fa0, a7"),
            (0xa2b5_0553, "fle.d a0, fa0, fa1"),
            (0xe005_0553, "fmv.x.w a0, fa0"),
            (0xf205_0553, "fmv.d.x fa0, a0"),
            (0xf140_2573, "csrrs a0, mhartid, zero"),
            (0x1441_7073, "csrrci zero, sip, 2"),
            (0x7c05_9573, "csrrw a0, 0x7c0, a1"),
            (0x1205_0073, "sfence.vma a0, zero"),
            (0x0000_100f, "fence.i"),
            (0x3020_0073, "mret"),
            (0x1101, "addi sp, sp, -32"),
            (0x0000, "illegal 0x0000"),
            (0xffff_ffff, "illegal 0xffffffff"),
        ] {
            assert_eq!(disassemble(bits), text);
        }
    }
}
