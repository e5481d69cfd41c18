//! When each dispute's clock runs, and when it stands still.

use super::{Dispute, Service};
use crate::clock::{Clock, QUICK_TICK, SLOW_TICK};
use prt_network::{Network, Shed};
use prt_protocol::{Millis, Pause};
use prt_records::transcript::Input;
use std::time::Instant;

/// While no allowance ends this soon, the clocks may tick slowly.
const SOON: Millis = Millis(5000);

impl Dispute {
    fn has_something_due_soon(&self) -> bool {
        let rules = self.ledger.rules();
        let reserve = if rules.is_entry_open() { Millis(0) } else { rules.challenge().reserve };
        rules.next_deadline().is_some_and(|deadline| deadline < self.time() + reserve + SOON)
    }

    /// Whether `whom`, who was turned away, may be a party that this dispute needs.
    fn may_need(&self, whom: Shed, network: &Network) -> bool {
        let rules = self.ledger.rules();
        let is_away = |party| !network.is_connected(party);
        let roster = rules.challenge().roster.as_ref();
        whom == Shed::Party
            || rules.is_entry_open()
                && (whom == Shed::Entrant || roster.is_none_or(|all| all.iter().any(is_away)))
            || whom == Shed::Newcomer && rules.playing().any(is_away)
    }
}

impl Service {
    /// Applies `change` to the clock of each live dispute, and records the pauses that it returns.
    pub(super) fn change_clocks(
        &mut self,
        cause: Pause,
        change: impl Fn(&mut Clock) -> Option<Millis>,
    ) {
        change(&mut self.clock);
        self.change_some_clocks(cause, |dispute, _| change(&mut dispute.clock));
    }

    fn change_some_clocks(
        &mut self,
        cause: Pause,
        change: impl Fn(&mut Dispute, &Network) -> Option<Millis>,
    ) {
        let live = self.disputes.iter_mut().filter(|(_, dispute)| !dispute.ledger.is_closed());
        let pauses: Vec<_> =
            live.filter_map(|(id, dispute)| Some((*id, change(dispute, &self.network)?))).collect();
        if let Some((_, length)) = pauses.first() {
            let name = self.metrics.count_pause(cause);
            tracing::info!(
                cause = name,
                millis = length.0,
                disputes = pauses.len(),
                "the clocks stand still"
            );
        }
        for (id, length) in pauses {
            let _ = self.record(id, Input::Pause { cause, length });
        }
    }

    /// Moves the clocks on to `at`, when an event arrived. They stay stopped while replies or prompts
    /// wait to be sent.
    pub(super) fn advance(&mut self, at: Instant) {
        let is_sending = self.flushes_asked > self.flushes_done;
        self.change_clocks(Pause::Freeze, |clock| {
            if is_sending {
                clock.stop_until(at);
            }
            clock.advance(at)
        });
    }

    pub(super) fn set_tick(&mut self) {
        let is_urgent = self.live().any(|(_, dispute)| dispute.has_something_due_soon());
        let tick = if is_urgent { QUICK_TICK } else { SLOW_TICK };
        if std::mem::replace(&mut self.clock.tick, tick) != tick {
            self.disputes.values_mut().for_each(|dispute| dispute.clock.tick = tick);
            self.network.tick_every(tick);
        }
    }

    pub(super) fn shed(&mut self, whom: Shed, at: Instant) {
        self.change_some_clocks(Pause::Shedding, |dispute, network| {
            let is_affected = dispute.clock.is_renewal_due(at) && dispute.may_need(whom, network);
            is_affected.then(|| dispute.clock.pause(Pause::Shedding, at)).flatten()
        });
    }
}
