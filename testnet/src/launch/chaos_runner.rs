//! Injects the faults of chaos into the testnet's processes.
//!
//! For a fault that is timed by a phase, the parties concerned hold back their first move of that
//! phase, and print that they do. The honest parties briefly hold theirs too, so that they cannot
//! end the match before the fault is injected.

use super::{
    Error, Progress,
    fleet::{BOOTSTRAP, FIRST_REFEREE, Fleet},
};
use crate::{
    Phase,
    chaos::{Action, Fault, Moment, Target},
};
use std::{
    collections::HashMap,
    ops::Range,
    time::{Duration, Instant},
};

/// The longest that an honest party holds its move for a fault in another process.
const MAX_HOLD: Duration = Duration::from_millis(1500);

/// A fault that is still to be injected into one process.
struct PendingFault {
    fault: Fault,
    victim: usize,
    /// The process whose move triggers the fault, if its moment is a phase.
    trigger: usize,
}

/// A party that holds back its move until the launcher releases it.
struct HeldMove {
    process: usize,
    phase: Phase,
    until: Instant,
}

pub(super) struct ChaosRunner {
    began: Instant,
    honest: Range<usize>,
    pending: Vec<PendingFault>,
    /// When each process that is down or frozen comes back. One that was killed never does.
    absent: HashMap<usize, Option<Instant>>,
    /// The honest parties that wait for a fault in another process.
    held_moves: Vec<HeldMove>,
    /// The faults injected so far, each written as a chaos spec.
    pub injected: Vec<String>,
}

impl ChaosRunner {
    pub fn new(faults: &[Fault], honest: usize, fleet: &Fleet) -> Self {
        let first = fleet.first_party;
        let processes = fleet.processes.len();
        let (honest, liars) = (first..first + honest, first + honest..processes);
        let per_victim = |fault: &Fault| {
            let one = |index| index..index + 1;
            let victims = match fault.target {
                Target::Honest => honest.start..honest.end.min(first + 1),
                Target::Liar(number) => one(liars.start + number - 1),
                Target::Liars => liars.clone(),
                Target::Parties => first..processes,
                Target::Referee(number) => one(FIRST_REFEREE + number - 1),
                Target::Referees => FIRST_REFEREE..first,
                Target::Bootstrap => one(BOOTSTRAP),
            };
            let fault = *fault;
            victims.map(move |victim| PendingFault { fault, victim, trigger: victim.max(first) })
        };
        let pending = faults.iter().flat_map(per_victim).collect();
        Self {
            began: Instant::now(),
            honest,
            pending,
            absent: HashMap::new(),
            held_moves: Vec::new(),
            injected: Vec::new(),
        }
    }

    /// Makes moments such as `@2s` count from now.
    pub fn start_clock(&mut self) {
        self.began = Instant::now();
    }

    /// The phases in which `process` must hold back its first move.
    pub fn holds(&self, process: usize) -> Vec<Phase> {
        let concerns = |pending: &&PendingFault| {
            process >= self.honest.start
                && (pending.trigger == process || self.honest.contains(&process))
        };
        let phase = |pending: &PendingFault| match pending.fault.moment {
            Moment::In(phase) => Some(phase),
            Moment::After(_) => None,
        };
        self.pending.iter().filter(concerns).filter_map(phase).collect()
    }

    /// Whether `process` was killed, and will not be back.
    pub fn is_killed(&self, process: usize) -> bool {
        self.absent.get(&process) == Some(&None)
    }

    fn time_of(&self, pending: &PendingFault) -> Option<Instant> {
        match pending.fault.moment {
            Moment::After(time) => Some(self.began + time),
            Moment::In(_) => None,
        }
    }

    /// Waits for `work`, or else for the next thing that chaos must do, and does that.
    pub async fn run_beside<T>(
        &mut self,
        work: impl Future<Output = T>,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<Option<T>, Error> {
        let due = self.next_due();
        tokio::select! {
            done = work => return Ok(Some(done)),
            output = fleet.next_line() => {
                let (process, line) = output?;
                if let Some(Ok(phase)) = line.strip_prefix("holding ").map(str::parse) {
                    self.on_hold(process, phase, fleet, progress).await;
                }
            }
            () = tokio::time::sleep_until(due.unwrap_or(self.began).into()), if due.is_some() => {
                self.on_time(fleet, progress).await?;
            }
        }
        Ok(None)
    }

    /// When [`on_time`](Self::on_time) next has work.
    fn next_due(&self) -> Option<Instant> {
        let faults = self.pending.iter().filter_map(|pending| self.time_of(pending));
        let returns = self.absent.values().flatten().copied();
        faults.chain(returns).chain(self.held_moves.iter().map(|held| held.until)).min()
    }

    /// Injects the timed faults that are due, brings back the processes whose outage is over, and
    /// releases the moves that were held for long enough.
    async fn on_time(
        &mut self,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Error> {
        let now = Instant::now();
        while let Some(at) = self
            .pending
            .iter()
            .position(|pending| self.time_of(pending).is_some_and(|time| time <= now))
        {
            let pending = self.pending.remove(at);
            self.inject(pending, fleet, progress).await;
        }
        for (index, _) in self
            .absent
            .extract_if(|_, back| back.is_some_and(|back| back <= now))
            .collect::<Vec<_>>()
        {
            match fleet.processes[index].pid() {
                Some(_) => fleet.processes[index].freeze(false),
                None => fleet.start(index, &self.holds(index))?,
            }
            progress(Progress::Line(format!("chaos: {} is back", fleet.processes[index].name)));
        }
        self.release(fleet, |held| held.until <= now).await;
        Ok(())
    }

    /// Called when `process` starts to hold its move in `phase`. Injects the faults that this
    /// triggers, and releases each party that has nothing more to wait for.
    async fn on_hold(
        &mut self,
        process: usize,
        phase: Phase,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) {
        let in_phase = |pending: &PendingFault| pending.fault.moment == Moment::In(phase);
        for pending in self
            .pending
            .extract_if(.., |pending| in_phase(pending) && pending.trigger == process)
            .collect::<Vec<_>>()
        {
            self.inject(pending, fleet, progress).await;
        }
        self.held_moves.push(HeldMove { process, phase, until: Instant::now() + MAX_HOLD });
        let done = !self.pending.iter().any(in_phase);
        let honest = self.honest.clone();
        self.release(fleet, |held| {
            held.phase == phase && (done || !honest.contains(&held.process))
        })
        .await;
    }

    async fn release(&mut self, fleet: &mut Fleet, may_go: impl Fn(&HeldMove) -> bool) {
        for HeldMove { process, phase, .. } in
            self.held_moves.extract_if(.., |held| may_go(held)).collect::<Vec<_>>()
        {
            fleet.processes[process].write_line(&format!("release {phase}")).await;
        }
    }

    async fn inject(
        &mut self,
        PendingFault { fault, victim, .. }: PendingFault,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) {
        let process = &mut fleet.processes[victim];
        match fault.action {
            Action::Freeze => process.freeze(true),
            Action::Kill | Action::Restart => process.reap(Duration::ZERO).await,
        }
        let back = (fault.action != Action::Kill).then(|| Instant::now() + fault.length);
        let later =
            |due: &mut Option<Instant>| *due = due.zip(back).map(|(due, back)| due.max(back));
        self.absent.entry(victim).and_modify(later).or_insert(back);
        progress(Progress::Line(format!("chaos: {fault} hits {}", process.name)));
        self.injected.push(fault.to_string());
    }
}
