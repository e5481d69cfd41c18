//! A party's answers in one dispute, whether its machine is in memory or parked.
//!
//! An opening needs only a commitment, which the store has. So a parked dispute loads its machine again only
//! for an inner commitment or an access log.

use super::{Dispute, acquire::Acquired, log_error, runner::Runner};
use crate::{
    admission::{Changes, Demand, Queue},
    job_store::JobStore,
    run_profile::{PromptTimes, RunProfile},
    worker_pool::Urgency,
};
use parking_lot::Mutex;
use prt_emulator_core::Verifier;
use prt_network::runtime::now;
use prt_protocol::{
    Answer, Hash, Interval, Millis, Party, Progress, Prompt, Step, StepVerifier, Task,
};
use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tokio::task::JoinSet;
use tracing::Instrument;

/// How long to be idle before rebuilding snapshots. Prompts often follow each other closely, and should not
/// have to wait for the rebuilding to pause.
const REBUILD_AFTER: Duration = Duration::from_secs(1);
/// A result has no deadline, but its submitter waits for it.
const RESULT_DUE: Duration = Duration::from_secs(60);

/// Computes the answers to one dispute's prompts.
pub(super) struct Solver {
    dispute: Arc<Dispute>,
    store: Option<Arc<JobStore>>,
    memory: Mutex<Memory>,
    _parking: JoinSet<()>,
}

#[derive(Default)]
struct Memory {
    /// `None` while the dispute is parked.
    runner: Option<Arc<Runner>>,
    /// By stage, the interval of the latest prompt.
    intervals: BTreeMap<usize, Interval>,
    /// Whether the store may have a commitment that the runner lacks.
    was_parked: bool,
    /// Whether the runner came from the store after a restart, and has yet to rebuild its snapshots.
    has_gaps: bool,
}

/// While this lives, the dispute is not parked.
struct Busy<'a>(&'a Dispute);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.ticket.with(|queue, number| queue.rest(number, now()));
    }
}

/// What a dispute needs after its run, apart from how far its allowances have grown.
struct Needs {
    sizes: Demand,
    in_memory: PromptTimes,
    /// `None` if the dispute cannot be parked.
    parked: Option<PromptTimes>,
}

impl Solver {
    /// Gets the machine, and runs it to make the outermost commitment. `entered` says that the party has
    /// entered already, as after a restart. The error says why the node cannot play.
    pub async fn prepare(dispute: Arc<Dispute>, entered: bool) -> Result<Arc<Self>, String> {
        let Acquired { store, is_at_hand, is_committed } = dispute.acquire(entered).await?;
        dispute.set_progress(Progress::Running(Step(0)));
        let solver = Self::new(dispute.clone(), store);
        let stored_profile = solver.store.as_ref().and_then(|store| store.run().profile);
        if is_committed && let Some(profile) = stored_profile {
            let demand =
                solver.needs(profile, is_at_hand).await.demand(&dispute, profile.time.into());
            let may_stay_parked = dispute.ticket.with(|queue, number| {
                queue.set_demand(number, demand);
                demand.parked_load.is_some() && !queue.has_spare_memory(number)
            });
            if may_stay_parked {
                solver.memory.lock().was_parked = true;
                return Ok(solver);
            }
        }

        let (runner, busy) = if is_committed {
            solver.wake(now()).await?
        } else {
            (solver.load().await?, Busy(&dispute))
        };
        solver.memory.lock().has_gaps = runner.has_gaps();
        let urgency = if entered { Urgency::Prompt(now()) } else { Urgency::Background };
        let final_state_hash = runner.run_to_limit(urgency).await?;
        tracing::info!(%final_state_hash, "committed");
        let can_park = is_at_hand && runner.is_timed();
        let profile = dispute.runtime().blocking(move || runner.profile()).await;
        if let Some(store) = solver.store.clone() {
            dispute.runtime().spawn_blocking(move || log_error(store.put_run()));
        }
        let needs = solver.needs(profile, can_park).await;
        let entry_time = if entered { profile.time.into() } else { dispute.clock() };
        let demand = needs.demand(&dispute, entry_time);
        dispute.ticket.with(|queue, number| queue.set_demand(number, demand));
        drop(busy);
        if !is_committed {
            solver.wait_until_prompts_fit(&needs, entered).await?;
        }
        Ok(solver)
    }

    fn new(dispute: Arc<Dispute>, store: Option<Arc<JobStore>>) -> Arc<Self> {
        Arc::new_cyclic(|solver| {
            let mut parking = JoinSet::new();
            let changes = dispute.context.admission.changes();
            parking.spawn(park_when_asked(solver.clone(), changes).in_current_span());
            let memory = Memory { intervals: [(0, dispute.outermost)].into(), ..Memory::default() };
            Self { dispute, store, memory: Mutex::new(memory), _parking: parking }
        })
    }

    async fn needs(&self, profile: RunProfile, can_park: bool) -> Needs {
        let challenge = &self.dispute.challenge;
        let model = self.dispute.context.settings.pace;
        let store = self.store.clone();
        let measure = move || {
            let store = store?;
            let seek = store.longest_seek(Step(profile.steps)).ok()?;
            Some((store.bytes().ok()?, seek))
        };
        let stored = self.dispute.runtime().blocking(measure).await;
        let stored_bytes = stored.map_or(0, |(bytes, _)| bytes);
        Needs {
            sizes: Demand::after_run(challenge, profile.state_bytes, profile.steps, stored_bytes),
            in_memory: profile.in_memory(challenge, model),
            parked: match stored {
                Some((_, seek)) if can_park => Some(profile.parked(seek, challenge, model)),
                _ => None,
            },
        }
    }

    /// Waits until the node can answer each prompt of this dispute, and of the others, in time. A party that
    /// enters without that may be timed out, and the submitter would see no sign of it.
    async fn wait_until_prompts_fit(&self, needs: &Needs, entered: bool) -> Result<(), String> {
        let dispute = &self.dispute;
        let earliest = if entered { Millis(0) } else { self.earliest_entry(needs.in_memory)? };
        if dispute.clock() < earliest {
            dispute.set_progress(Progress::Queued);
        }
        while dispute.clock() < earliest {
            tokio::time::sleep((earliest - dispute.clock()).into()).await;
        }
        let take = |queue: &mut Queue, number| {
            queue.set_demand(number, needs.demand(dispute, dispute.clock()));
            queue.take_thread_time(number)
        };
        dispute.wait_for_room(Progress::Queued, take).await;
        Ok(())
    }

    /// The time from which the allowances are enough for prompts that take `times`. The error says that
    /// they never will be.
    fn earliest_entry(&self, times: PromptTimes) -> Result<Millis, String> {
        let context = &self.dispute.context;
        let challenge = &self.dispute.challenge;
        let earliest = times.earliest_entry(challenge);
        if earliest.is_some_and(|earliest| earliest <= self.dispute.clock()) {
            return Ok(Millis(0));
        }
        let seconds = times.slowest().as_secs_f64();
        let budget = context.network.setting_names().of("snapshot_budget");
        let cause = format!("a move could take {seconds:.1} s, which is more than its allowance");
        // If the submitter requires this node or admits no other, a timeout cannot give it a false result.
        let party = context.identity.party();
        let is_harmless =
            challenge.required.contains(&party) || challenge.roster == Some(vec![party]);
        match earliest {
            _ if is_harmless || challenge.version() < 3 => {
                tracing::warn!("{cause}, and may draw on the reserve; a larger {budget} may help");
                Ok(Millis(0))
            }
            Some(earliest) => {
                let wait = Duration::from(earliest - self.dispute.clock()).as_secs();
                tracing::warn!(
                    "{cause}, so the node enters in {wait} s, when that has grown; a larger {budget} may help"
                );
                Ok(earliest)
            }
            None => Err(format!(
                "{cause}; raise the job's allowances or their growth, or the node's {budget}"
            )),
        }
    }

    fn runner(&self) -> Option<Arc<Runner>> {
        self.memory.lock().runner.clone()
    }

    async fn load(&self) -> Result<Arc<Runner>, String> {
        if let Some(runner) = self.runner() {
            return Ok(runner);
        }
        let runner = Runner::load(self.dispute.clone(), self.store.clone()).await?;
        self.memory.lock().runner = Some(runner.clone());
        Ok(runner)
    }

    /// Gets memory for work that is `due` then, and the machine in it.
    async fn wake(&self, due: Instant) -> Result<(Arc<Runner>, Busy<'_>), String> {
        let busy = Busy(&self.dispute);
        self.dispute.wait_for_room(Progress::Queued, |queue, number| queue.wake(number, due)).await;
        Ok((self.load().await?, busy))
    }

    /// The answer to a prompt that is `due` then. It is never an access log that the step verifier rejects.
    pub async fn answer(self: Arc<Self>, prompt: Prompt, due: Instant) -> Result<Answer, String> {
        if let Some(stage) = self.dispute.challenge.stage_of(&prompt.interval) {
            self.memory.lock().intervals.insert(stage, prompt.interval);
        }
        let mut known = None;
        if let Some(runner) = self.runner() {
            known = runner.answer_from_memory(&prompt)?;
        }
        if known.is_none() {
            known = self.answer_from_store(prompt).await?;
        }
        let answer = match known {
            Some(answer) => answer,
            None => {
                let (runner, _busy) = self.wake(due).await?;
                runner.compute(prompt, Urgency::Prompt(due)).await?
            }
        };
        if let (Task::Prove { agreed, step, .. }, Answer::Prove(access_log)) =
            (prompt.task, &answer)
        {
            Verifier
                .next_hash(&agreed, access_log)
                .map_err(|error| format!("at step {}: {error}", step.0))?;
        }
        Ok(answer)
    }

    async fn answer_from_store(&self, prompt: Prompt) -> Result<Option<Answer>, String> {
        let needs_machine = matches!(prompt.task, Task::Prove { .. });
        let Some(store) = self.store.clone() else { return Ok(None) };
        if needs_machine || !self.memory.lock().was_parked {
            return Ok(None);
        }
        let _permit = self.dispute.context.store_readers.acquire().await;
        let owner = self.dispute.leaves_owner(prompt.interval);
        let mut party = Party::new(self.dispute.challenge.clone(), (), 0);
        let read = move || {
            let stored = store.whole_leaves(owner, prompt.interval);
            match stored.inspect_err(|error| tracing::error!("{error}")) {
                Ok(Some(leaves)) => party.recall_leaves(prompt.interval, leaves)?,
                Ok(None) | Err(_) => return Ok(None),
            }
            party.answer_from_memory(&prompt)
        };
        self.dispute.runtime().blocking(read).await.map_err(|error| error.to_string())
    }

    /// Stores what later prompts need, and drops the machine, unless one of them has come meanwhile.
    async fn park(&self) {
        let ticket = &self.dispute.ticket;
        let runner = self.runner();
        let intervals = self.memory.lock().intervals.values().copied().collect();
        if let Some(runner) = runner
            && let Err(error) = runner.store_for_parking(intervals).await
        {
            tracing::error!("{error}");
            return ticket.with(|queue, number| queue.refuse_to_park(number, now()));
        }
        let dropped = {
            let mut memory = self.memory.lock();
            if !ticket.with(Queue::park) {
                return;
            }
            memory.was_parked = true;
            memory.has_gaps = false;
            memory.runner.take()
        };
        self.dispute.context.metrics.parked.inc();
        tracing::info!("parked, to make room for another dispute");
        self.dispute.runtime().blocking(move || drop(dropped)).await;
    }

    /// After a restart, rebuilds the snapshots while the dispute stays in memory. Dropping the future pauses
    /// the work.
    pub async fn rebuild_snapshots(self: Arc<Self>) {
        if !self.memory.lock().has_gaps {
            return;
        }
        tokio::time::sleep(REBUILD_AFTER).await;
        let mut changes = self.dispute.context.admission.changes();
        let Some(runner) = self.runner() else { return };
        let is_parked = async {
            while self.runner().is_some() {
                changes.next().await;
            }
        };
        tokio::select! {
            biased;
            () = is_parked => {}
            () = runner.rebuild_snapshots() => self.memory.lock().has_gaps = false,
        }
    }

    /// Puts the `settled` state into `store` if it is our own final state, and returns whether it is there.
    pub async fn store_final_state(&self, store: Arc<JobStore>, settled: Hash) -> bool {
        let outermost = self.dispute.outermost;
        if self.memory.lock().was_parked {
            let store = store.clone();
            let stored = self
                .dispute
                .runtime()
                .blocking(move || store.snapshots().unwrap_or_default())
                .await;
            if let Some((_, state)) = stored.iter().find(|(step, _)| *step == outermost.end()) {
                return *state == settled;
            }
        }
        let Ok((runner, _busy)) = self.wake(now() + RESULT_DUE).await else { return false };
        // A restart may have come before the run's leaves were stored.
        if runner.run_to_limit(Urgency::Background).await.is_err() {
            return false;
        }
        let Some(last) = runner.final_state(settled).await else { return false };
        let stored = self.dispute.runtime().blocking(move || store.put_snapshot(&last)).await;
        stored.inspect_err(|error| tracing::error!("{error}")).is_ok()
    }
}

impl Needs {
    /// The demand if the last party enters at `entry_time` or later.
    fn demand(&self, dispute: &Dispute, entry_time: Millis) -> Demand {
        let allowances = dispute.challenge.grown_allowances(entry_time);
        let parked_load = self.parked.map(|times| times.load(allowances));
        Demand {
            load: self.in_memory.load(allowances),
            parked_load: parked_load.filter(|load| *load <= 1.0),
            ..self.sizes
        }
    }
}

async fn park_when_asked(solver: Weak<Solver>, mut changes: Changes) {
    loop {
        changes.next().await;
        // The first change can come before the solver is whole. Its end aborts this task.
        if let Some(solver) = solver.upgrade()
            && solver.dispute.ticket.with(Queue::is_asked_to_park)
        {
            solver.park().await;
        }
    }
}
