//! A chain in memory with the referee on it, and a clock that the test sets.

use alloy::sol_types::{SolCall, SolInterface};
use prt_chain::{Address, Call, U256, abi};
use revm::{
    Context, DatabaseRef, ExecuteCommitEvm, ExecuteEvm, MainBuilder, MainContext,
    context::{TxEnv, result::ExecutionResult},
    database::InMemoryDB,
    handler::{MainnetContext, MainnetEvm},
    primitives::{Log, TxKind},
    state::AccountInfo,
};

pub const ETHER: u128 = 1_000_000_000_000_000_000;
pub const FUNDS: u128 = 1000 * ETHER;
pub const GWEI: u128 = 1_000_000_000;

pub struct Chain {
    evm: MainnetEvm<MainnetContext<InMemoryDB>>,
    pub referee: Address,
    accounts: u64,
}

#[derive(Debug)]
pub struct Receipt {
    pub gas: u64,
    /// Its events, or the name of the referee's error.
    pub logs: Result<Vec<Log>, String>,
}

impl Chain {
    pub fn new() -> Self {
        let mut context = Context::mainnet().with_db(InMemoryDB::default());
        context.cfg.disable_nonce_check = true;
        let mut chain = Self { evm: context.build_mainnet(), referee: Address::ZERO, accounts: 0 };
        chain.set_time(1_000_000);
        let verifier = chain.create(prt_contracts::step_verifier());
        chain.referee = chain.create(prt_contracts::referee(verifier.into()));
        chain
    }

    fn create(&mut self, code: Vec<u8>) -> Address {
        let creation = TxEnv {
            kind: TxKind::Create,
            data: code.into(),
            gas_limit: 1 << 24,
            ..TxEnv::default()
        };
        self.evm.transact_commit(creation).unwrap().created_address().unwrap()
    }

    pub fn time(&self) -> u64 {
        self.evm.ctx.block.timestamp.to()
    }

    pub fn set_time(&mut self, time: u64) {
        self.evm.ctx.block.timestamp = U256::from(time);
    }

    /// A new account with `FUNDS`.
    pub fn account(&mut self) -> Address {
        self.accounts += 1;
        let address = Address::from_word(U256::from(self.accounts << 32).into());
        let database = &mut self.evm.ctx.journaled_state.database;
        database.insert_account_info(address, AccountInfo::from_balance(U256::from(FUNDS)));
        address
    }

    pub fn balance(&self, account: Address) -> u128 {
        let info = self.evm.ctx.journaled_state.database.basic_ref(account).unwrap();
        info.map_or(0, |info| info.balance.to())
    }

    fn transaction(&self, call: &Call) -> TxEnv {
        let kind = TxKind::Call(self.referee);
        TxEnv {
            kind,
            data: call.data.clone().into(),
            value: call.value,
            gas_limit: 1 << 24,
            ..TxEnv::default()
        }
    }

    /// A transaction may be refused, but must never fail on an overflow, an index or gas.
    pub fn send(&mut self, caller: Address, call: &Call, gas_price: u128) -> Receipt {
        let result = self
            .evm
            .transact_commit(TxEnv { caller, gas_price, ..self.transaction(call) })
            .unwrap();
        let gas = result.tx_gas_used();
        let logs = match result {
            ExecutionResult::Success { logs, .. } => Ok(logs),
            ExecutionResult::Revert { output, .. } => {
                assert!(!output.starts_with(&[0x4e, 0x48, 0x7b, 0x71]), "a panic: {output}");
                let error =
                    abi::IRefereeErrors::abi_decode(&output).map(|error| format!("{error:?}"));
                Err(error
                    .map_or("the verifier's".into(), |text| text.split('(').next().unwrap().into()))
            }
            ExecutionResult::Halt { reason, .. } => panic!("{reason:?}"),
        };
        Receipt { gas, logs }
    }

    pub fn view<C: SolCall>(&mut self, call: C) -> C::Return {
        let result = self.evm.transact(self.transaction(&Call::new(&call))).unwrap().result;
        assert!(result.is_success(), "{}: {result:?}", C::SIGNATURE);
        C::abi_decode_returns_validate(result.output().unwrap()).unwrap()
    }
}
