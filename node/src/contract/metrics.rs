//! The metrics of the node's account and its chain.

use super::limits::Exposure;
use prometheus_client::metrics::{counter::Counter, gauge::Gauge};
use prt_chain::U256;
use prt_monitoring::Metrics;
use std::sync::atomic::AtomicU64;

type Ether = Gauge<f64, AtomicU64>;

pub(super) struct ChainMetrics {
    all: Metrics,
    connected: Gauge,
    pub block_time: Gauge,
    pub stuck_calls: Gauge,
    pub waiting_disputes: Gauge,
    pub transactions: Counter,
    balance: Ether,
    stake: Ether,
    needed: Ether,
}

impl ChainMetrics {
    pub fn new(all: &Metrics) -> Self {
        let gauge = |name, help| all.register(name, help, Gauge::default());
        let ether = |name, help| all.register(name, help, Ether::default());
        all.set_chain_trouble(Some("the chain has not been read yet".into()));
        Self {
            all: all.clone(),
            connected: gauge("chain_connected", "1 while the chain can be read"),
            block_time: gauge(
                "chain_block_timestamp_seconds",
                "The time of the latest block that was read",
            ),
            stuck_calls: gauge(
                "chain_stuck_calls",
                "Calls that cannot be sent, or get into no block",
            ),
            waiting_disputes: gauge(
                "chain_waiting_disputes",
                "Open disputes that the node has no room to look at",
            ),
            transactions: all.register(
                "chain_transactions",
                "Transactions signed",
                Counter::default(),
            ),
            balance: ether("chain_balance_ether", "The account's balance"),
            stake: ether("chain_stake_ether", "The bonds in disputes under way"),
            needed: ether(
                "chain_needed_ether",
                "The balance that those disputes need, with one that waits to be entered",
            ),
        }
    }

    pub fn set_trouble(&self, cause: Option<String>) {
        self.connected.set(cause.is_none().into());
        self.all.set_chain_trouble(cause);
    }

    pub fn set_money(&self, balance: U256, exposure: Exposure) {
        for (gauge, wei) in [
            (&self.balance, balance),
            (&self.stake, exposure.stake),
            (&self.needed, exposure.needed),
        ] {
            gauge.set(f64::from(wei) / 1e18);
        }
    }
}
