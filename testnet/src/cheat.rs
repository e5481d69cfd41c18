//! How one party cheats: a lie in its machine, a dishonest conduct, or both.

use crate::{ParseError, lookup, name_of, parse_number};
use prt_protocol::Step;
use std::{fmt, str::FromStr};

/// What a lie changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    /// The low bit of an integer register.
    Register(u8),
    /// The low bit of the byte at a physical address.
    Memory(u64),
    /// One bit of the next instruction.
    Instruction,
}

/// A change to the state right after a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lie {
    pub change: Change,
    pub step: Step,
}

/// The ways in which a liar can play its prompts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConductKind {
    /// Sends false access logs when the true one would prove its rival right.
    ForgeLog,
    /// Enters, and then never answers.
    Silent,
    /// Answers just before each deadline.
    Stall,
    /// Sends false moves in outermost matches, and lies at once in inner tournaments.
    Throw,
    /// Floods its team and the referee with junk in place of each move of a match.
    Spam,
    /// Shares its team's outermost commitment, and makes inner commitments of its own.
    Split,
}

const CONDUCTS: [(&str, ConductKind); 6] = [
    ("forge-log", ConductKind::ForgeLog),
    ("silent", ConductKind::Silent),
    ("stall", ConductKind::Stall),
    ("throw", ConductKind::Throw),
    ("spam", ConductKind::Spam),
    ("split", ConductKind::Split),
];

/// How a liar cheats: with a lie in its machine, a dishonest conduct, or both.
///
/// Parse it from a lie, a conduct, or both with a comma between them, as in `reg:x10@100,stall`. A
/// lie flips one bit right after step S, and is written `reg:x10@S`, `mem:0x80001000@S` or
/// `insn@S`. The conducts are `forge-log`, `silent`, `stall`, `throw`, `spam` and `split`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cheat {
    pub(crate) lie: Option<Lie>,
    pub(crate) conduct: Option<ConductKind>,
}

fn fail<T>(message: &str) -> Result<T, ParseError> {
    Err(ParseError(message.into()))
}

impl FromStr for Lie {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.to_ascii_lowercase();
        let (what, step) = text.split_once('@').unwrap_or((&text, ""));
        let (kind, operand) = what.split_once(':').unwrap_or((what, ""));
        let change = match (kind.trim(), operand.trim()) {
            ("reg", name) => match name.strip_prefix('x').and_then(|index| index.parse().ok()) {
                Some(index @ 0..32) => Change::Register(index),
                _ => return fail("a register is x0 to x31, as in reg:x10@100"),
            },
            ("mem", address) => match parse_number(address) {
                Some(address) => Change::Memory(address),
                None => return fail("give a physical address, as in mem:0x80001000@100"),
            },
            ("insn", "") => Change::Instruction,
            _ => {
                return fail(
                    "a cheat is reg:x10@STEP, mem:ADDRESS@STEP or insn@STEP, with forge-log, silent, \
                     stall, throw, spam or split after a comma or alone",
                );
            }
        };
        match parse_number(step) {
            Some(step @ 1..) => Ok(Self { change, step: Step(step) }),
            _ => fail("a lie needs a step of at least 1 after the @, as in reg:x10@100"),
        }
    }
}

impl FromStr for Cheat {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if let Some(conduct) = lookup(&CONDUCTS, text) {
            return Ok(Self { lie: None, conduct: Some(conduct) });
        }
        let (lie, conduct) =
            text.split_once(',').map_or((text, None), |(lie, rest)| (lie, Some(rest)));
        let lie = Some(lie.parse()?);
        match conduct.map(|name| lookup(&CONDUCTS, name)) {
            Some(None) => {
                fail("after the comma comes one of forge-log, silent, stall, throw, spam and split")
            }
            conduct => Ok(Self { lie, conduct: conduct.flatten() }),
        }
    }
}

impl fmt::Display for Cheat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lie = self.lie.map(|Lie { change, step: Step(step) }| match change {
            Change::Register(index) => format!("reg:x{index}@{step}"),
            Change::Memory(address) => format!("mem:{address:#x}@{step}"),
            Change::Instruction => format!("insn@{step}"),
        });
        let conduct = self.conduct.map(|conduct| name_of(&CONDUCTS, &conduct).to_owned());
        f.write_str(&lie.into_iter().chain(conduct).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cheat_prints_as_it_was_parsed() {
        for text in [
            "reg:x10@5",
            "mem:0x80001000@7,forge-log",
            "insn@1,stall",
            "silent",
            "throw",
            "insn@3,split",
        ] {
            assert_eq!(text.parse::<Cheat>().unwrap().to_string(), text);
        }
        assert_eq!(" REG:X1 @ 2^4, Spam".parse::<Cheat>().unwrap().to_string(), "reg:x1@16,spam");
        for text in [
            "",
            "reg:x32@1",
            "reg:x1@0",
            "reg:x1",
            "mem:@1",
            "insn:1@1",
            "insn@1,loud",
            "silent,spam",
        ] {
            assert!(text.parse::<Cheat>().is_err(), "{text}");
        }
    }
}
