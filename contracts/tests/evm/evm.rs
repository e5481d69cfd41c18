//! A chain in memory, with Ethereum's current rules and its limits on code.

use revm::{
    Context, ExecuteCommitEvm, ExecuteEvm, InspectEvm, Inspector, MainBuilder, MainContext,
    bytecode::opcode::JUMPI,
    context::{TxEnv, result::ExecutionResult},
    database::InMemoryDB,
    handler::{MainnetContext, MainnetEvm},
    interpreter::{
        Interpreter,
        interpreter_types::{Jumps, LegacyBytecode},
    },
    primitives::{Address, Bytes, TxKind},
};
use std::collections::HashMap;

const GAS_LIMIT: u64 = 1 << 24;

/// For the code of each length, a byte for each of its positions. At a conditional jump, bit 0 says that it has been
/// passed, and bit 1 that it has been taken.
#[derive(Default)]
pub struct Branches(pub HashMap<usize, Vec<u8>>);

impl<C> Inspector<C> for Branches {
    fn step(&mut self, interpreter: &mut Interpreter, _: &mut C) {
        if interpreter.bytecode.opcode() == JUMPI {
            let length = interpreter.bytecode.bytecode_len();
            let is_taken = !interpreter.stack.peek(1).unwrap().is_zero();
            let seen = self.0.entry(length).or_insert_with(|| vec![0; length]);
            seen[interpreter.bytecode.pc()] |= 1 << u8::from(is_taken);
        }
    }
}

/// One deployed contract.
pub struct Contract {
    evm: MainnetEvm<MainnetContext<InMemoryDB>, Branches>,
    pub address: Address,
    #[allow(dead_code, reason = "the benchmark prints it")]
    pub deployment_gas: u64,
    pub records_branches: bool,
}

/// What a transaction has returned, or else the data of its revert, and its whole gas.
pub struct Called {
    pub output: Result<Bytes, Bytes>,
    pub gas: u64,
}

fn transaction(kind: TxKind, nonce: u64, data: Vec<u8>) -> TxEnv {
    TxEnv { kind, nonce, data: data.into(), gas_limit: GAS_LIMIT, ..TxEnv::default() }
}

impl Contract {
    pub fn deploy(code: Vec<u8>) -> Self {
        let context = Context::mainnet().with_db(InMemoryDB::default());
        let mut evm = context.build_mainnet_with_inspector(Branches::default());
        let created = evm.transact_commit(transaction(TxKind::Create, 0, code)).unwrap();
        let address = created.created_address().unwrap_or_else(|| panic!("{created:?}"));
        Self { evm, address, deployment_gas: created.tx_gas_used(), records_branches: false }
    }

    /// Sends `data` as a transaction of its own. It must not run out of gas.
    pub fn call(&mut self, data: Vec<u8>) -> Called {
        let transaction = transaction(TxKind::Call(self.address), 1, data);
        let executed = match self.records_branches {
            true => self.evm.inspect_tx(transaction),
            false => self.evm.transact(transaction),
        };
        let result = executed.unwrap().result;
        let gas = result.tx_gas_used();
        let output = match result {
            ExecutionResult::Success { output, .. } => Ok(output.into_data()),
            ExecutionResult::Revert { output, .. } => Err(output),
            ExecutionResult::Halt { reason, .. } => panic!("{reason:?}"),
        };
        Called { output, gas }
    }

    pub fn take_branches(&mut self) -> Branches {
        std::mem::take(&mut self.evm.inspector)
    }

    /// The code at `address`.
    pub fn code(&self, address: Address) -> Vec<u8> {
        let cache = &self.evm.ctx.journaled_state.database.cache;
        cache.contracts[&cache.accounts[&address].info.code_hash].original_bytes().into()
    }
}
