//! The signal that has ended a job, from its exit code and the kernel's messages.

use std::fmt;

const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT CHLD CONT STOP TSTP \
    TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
/// The causes of a trap whose value is the address that a load or a store has tried.
const DATA_FAULTS: [u64; 4] = [5, 7, 13, 15];

/// The signal that a job's exit code stands for. A guest wrote all of it, so it may be untrue.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FatalSignal {
    /// Linux's number, from 1 to 31.
    pub number: u8,
    /// The first 15 bytes of the name of the program that it killed. The kernel reports only the signals that dump
    /// core, so this is `None` for others, such as SIGTERM, and for a program that chose that exit code itself.
    pub program: Option<String>,
    /// The address of that program's instruction.
    pub pc: Option<u64>,
    /// The address that the instruction could not read or write.
    pub address: Option<u64>,
}

/// The number in hex after the first `label`.
fn hex_after(text: &str, label: &str) -> Option<u64> {
    u64::from_str_radix(text.split_once(label)?.1.split_whitespace().next()?, 16).ok()
}

impl FatalSignal {
    /// `messages` are the kernel's last reports of fatal signals.
    pub(crate) fn of(exit_code: u64, messages: &[u8]) -> Option<Self> {
        let number = exit_code.checked_sub(128).filter(|number| (1..=31).contains(number))? as u8;
        let messages = String::from_utf8_lossy(messages);
        let report =
            messages.rsplit_once(&format!("fatal signal {number}.")).map_or("", |(_, rest)| rest);
        let report = report.split("fatal signal").next().unwrap_or_default();
        let name = |line: &str| {
            let (_, rest) = line.split_once(" Comm: ")?;
            let (name, _) =
                rest.rsplit_once(" Not tainted").or_else(|| rest.rsplit_once(" Tainted: "))?;
            Some(name.replace(char::is_control, " "))
        };
        let is_data_fault =
            hex_after(report, " cause: ").is_some_and(|cause| DATA_FAULTS.contains(&cause));
        Some(Self {
            number,
            program: report.lines().find_map(name),
            pc: hex_after(report, " epc : "),
            address: if is_data_fault { hex_after(report, " badaddr: ") } else { None },
        })
    }

    /// Such as `SIGSEGV`.
    pub fn name(&self) -> String {
        let index = usize::from(self.number).wrapping_sub(1);
        format!("SIG{}", NAMES.split(' ').nth(index).unwrap_or_default())
    }
}

impl fmt::Display for FatalSignal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name();
        let (Some(program), Some(pc)) = (&self.program, self.pc) else {
            return write!(
                f,
                "exit code {} usually means that {name} killed the job's command",
                128 + u32::from(self.number)
            );
        };
        write!(f, "{name} killed the program `{program}` at pc {pc:#x}")?;
        self.address
            .iter()
            .try_for_each(|address| write!(f, ", which tried to use the address {address:#x}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(signal: u8, program: &str, cause: u64) -> String {
        format!(
            "[ 1.0] {program}: potentially unexpected fatal signal {signal}.\n\
             [ 1.0] CPU: 0 UID: 0 PID: 9 Comm: {program} Not tainted 6.12.0 #1\n\
             [ 1.0] epc : 0000002aaaaaa6f0 ra : 0000003ff7ebd91c sp : 0000003ffffffd60\n\
             [ 1.0] status: 0000000200004020 badaddr: 0000000000000010 cause: {cause:016x}\n"
        )
    }

    #[test]
    fn the_last_report_of_the_exit_codes_signal_counts() {
        let messages =
            [report(11, "early", 13), report(11, "a b\x1b", 15), report(6, "other", 8)].concat();
        let said =
            |code| FatalSignal::of(code, messages.as_bytes()).map(|signal| signal.to_string());
        assert_eq!(
            said(139).unwrap(),
            "SIGSEGV killed the program `a b ` at pc 0x2aaaaaa6f0, which tried to use the address 0x10"
        );
        assert_eq!(said(134).unwrap(), "SIGABRT killed the program `other` at pc 0x2aaaaaa6f0");
        assert_eq!(
            said(143).unwrap(),
            "exit code 143 usually means that SIGTERM killed the job's command"
        );
        assert_eq!([0, 1, 128, 160, 395].map(said), [const { None }; 5]);
    }
}
