//! A dispute's machine while it is in memory: running it in the worker pool, and storing what a restart
//! needs.
//!
//! A failure of the store never stops a party. It logs the error, and goes on defending its claim from
//! memory.

use super::{Dispute, log_error};
use crate::{
    CostModel,
    conduct::OwnWork,
    job::{Run, SharedParty},
    job_store::JobStore,
    run_profile::RunProfile,
    worker_pool::{Priority, Urgency},
};
use parking_lot::Mutex;
use prt_emulator_core::{Machine, Snapshot};
use prt_network::runtime::now;
use prt_protocol::{
    Answer, Challenge, Hash, Interval, Leaves, Machine as _, Party, Position, Progress, Prompt,
    Step, Task,
};
use prt_storage::StoreError;
use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The time between two checkpoints, and so the work that a crash loses. In a long run it grows to
/// one part in [`CHECKPOINTS_IN_RUN`] of the time so far.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
const CHECKPOINTS_IN_RUN: u32 = 16;

/// How many inner commitments a dispute keeps for the job's other disputes. Each may take a whole
/// snapshot budget.
const RECENT_COMMITMENTS: usize = 2;

/// Runs one dispute's machine. Dropping it frees the snapshots and the commitments.
pub(super) struct Runner {
    dispute: Arc<Dispute>,
    run: Arc<Run>,
    /// With one referee, this is the run's party. With a panel, each dispute has its own, which
    /// copies what the job has computed, so that one referee's prompts never evict what another's
    /// need.
    party: SharedParty,
    /// The latest inner commitments, held for the job's other disputes.
    recent: Mutex<VecDeque<SharedParty>>,
    store: Option<Arc<JobStore>>,
}

fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(now);
    now().saturating_duration_since(*START)
}

impl Runner {
    /// Loads the initial state, and the run as far as the store has it. Another dispute of the job may have
    /// both in memory already.
    pub async fn load(
        dispute: Arc<Dispute>,
        store: Option<Arc<JobStore>>,
    ) -> Result<Arc<Self>, String> {
        let runtime = dispute.runtime();
        let mut shared = dispute.job.run.lock().await;
        let run = match shared.upgrade() {
            Some(run) => run,
            None => {
                let initial = dispute.load_initial(store.clone()).await?;
                let dispute = dispute.clone();
                let store = store.clone();
                Arc::new(
                    runtime.blocking(move || resume_run(&dispute, initial, store.as_deref())).await,
                )
            }
        };
        *shared = Arc::downgrade(&run);
        drop(shared);
        let mut party = run.party.clone();
        if dispute.context.has_panel() {
            let mut own = new_party(&dispute, &run.initial);
            let outermost = dispute.outermost;
            party = runtime
                .blocking(move || {
                    own.adopt::<Machine>(&party.lock(), outermost);
                    Arc::new(Mutex::new(own))
                })
                .await;
        }
        Ok(Arc::new(Self { dispute, run, party, recent: Mutex::default(), store }))
    }

    /// The answer to `prompt`, if that needs neither the machine nor a wait.
    pub fn answer_from_memory(&self, prompt: &Prompt) -> Result<Option<Answer>, String> {
        match self.party.try_lock() {
            Some(party) => party.answer_from_memory(prompt).map_err(|error| error.to_string()),
            None => Ok(None),
        }
    }

    /// Whether the [`profile`](Self::profile) is measured. If not, it is a guess, and is not stored.
    pub fn is_timed(&self) -> bool {
        self.run.is_timed
    }

    /// What the run took. Call it once the outermost commitment is complete. It may block.
    pub fn profile(&self) -> RunProfile {
        if let Some(profile) = self.store.as_ref().and_then(|store| store.run().profile) {
            return profile;
        }
        let party = self.party.lock();
        let initial = &self.run.initial;
        let last = party.snapshots().last().map_or(initial, |(_, snapshot)| snapshot);
        let time = *self.run.time.lock();
        let mut profile = RunProfile {
            steps: last.steps_run(),
            time,
            state_bytes: initial.image_bytes().max(last.image_bytes()).min(last.memory_size()),
            seek: party.longest_seek(),
        };
        if last.step() < self.dispute.outermost.end() {
            // The run ended in an earlier process, which stored no profile.
            profile.steps = self.dispute.outermost.end().0;
            profile.state_bytes = last.memory_size();
        }
        let (Some(store), true) = (&self.store, self.run.is_timed) else { return profile };
        let end = Step(profile.steps);
        store.note_run(|run| run.times.insert(end, time));
        if self.run.is_resumed
            && let Ok(seek) = store.longest_seek(end)
        {
            // The snapshots from before the restart are gone, but a prompt can load a checkpoint.
            profile.seek = profile.seek.min(seek + profile.load_time());
        }
        store.note_run(|run| run.profile = Some(profile));
        profile
    }

    /// Stores what answering needs without this runner: the commitments to `intervals`, and the final state.
    pub async fn store_for_parking(
        self: Arc<Self>,
        intervals: Vec<Interval>,
    ) -> Result<(), StoreError> {
        let writing = self.run.writing.clone().acquire_owned().await;
        self.dispute
            .runtime()
            .blocking(move || {
                let Some(store) = &self.store else { return Ok(()) };
                let party = self.party.lock().clone();
                for interval in intervals {
                    let owner = self.dispute.leaves_owner(interval);
                    if let Some(commitment) = party.commitment(interval)
                        && store.whole_leaves(owner, interval)?.is_none()
                    {
                        store.put_leaves(owner, interval, commitment.leaves())?;
                    }
                }
                drop(writing);
                let end = self.dispute.outermost.end();
                match party.snapshots().last() {
                    Some((step, last))
                        if step == end && !store.has_snapshot(end, last.state_hash())? =>
                    {
                        store.put_snapshot(last)
                    }
                    _ => Ok(()),
                }
            })
            .await
    }

    fn priority(&self, urgency: Urgency, party: &SharedParty) -> Priority {
        Priority {
            urgency,
            referee: self.dispute.challenge.referee,
            lock_address: Arc::as_ptr(party).addr(),
        }
    }

    /// The party that works on `prompt`: our own, or one that the job's disputes share.
    fn party_for(&self, prompt: &Prompt) -> SharedParty {
        let dispute = &self.dispute;
        match dispute.challenge.stage_of(&prompt.interval) {
            _ if !dispute.context.has_panel() || matches!(prompt.task, Task::Prove { .. }) => {
                self.party.clone()
            }
            Some(0) => self.run.party.clone(),
            _ => {
                let new = || Mutex::new(new_party(dispute, &self.run.initial));
                let shared = dispute.job.inner_commitments.get_or_insert(prompt.interval, new);
                let mut recent = self.recent.lock();
                recent.retain(|held| !Arc::ptr_eq(held, &shared));
                recent.push_front(shared.clone());
                recent.truncate(RECENT_COMMITMENTS);
                shared
            }
        }
    }

    /// Returns the permit to write a checkpoint, if one is due and no other write is under way.
    /// `began` is when the current computation started.
    fn begin_checkpoint(&self, began: Instant) -> Option<OwnedSemaphorePermit> {
        let mut checkpointed = self.run.checkpointed.lock();
        let is_due = now() - began.max(*checkpointed)
            > CHECKPOINT_EVERY.max((now() - began) / CHECKPOINTS_IN_RUN);
        if !is_due {
            return None;
        }
        let writing = self.run.writing.clone().try_acquire_owned().ok()?;
        *checkpointed = now();
        Some(writing)
    }

    /// Gives `party` the stored checkpoint that is nearest before `step`, unless it has a nearer snapshot.
    fn recall_checkpoint(&self, party: &mut Party<Snapshot>, step: Step) -> Result<(), StoreError> {
        let Some(store) = &self.store else { return Ok(()) };
        if !self.run.is_resumed {
            return Ok(());
        }
        let held = party.snapshots().take_while(|(at, _)| *at <= step).last();
        let (held_step, held) = held.expect("the initial state is always kept");
        let stored = store.snapshots()?.into_iter().rfind(|(at, _)| *at <= step);
        if let Some((at, state)) = stored.filter(|(at, _)| *at > held_step) {
            party.recall_snapshot(at, store.snapshot(at, state, held)?);
            tracing::info!(step = at.0, "resumed a snapshot from the store");
        }
        Ok(())
    }

    /// Runs the machine to the step limit, unless that is done, and returns our final state hash.
    pub async fn run_to_limit(self: &Arc<Self>, urgency: Urgency) -> Result<Hash, String> {
        match self.compute(OwnWork::Run.as_prompt(self.dispute.outermost), urgency).await? {
            Answer::Commit { proof, .. } => Ok(proof.leaf),
            Answer::Open(_) | Answer::Seal(_) | Answer::Prove(_) => {
                Err("the conduct made no commitment".into())
            }
        }
    }

    /// Runs the machine until it has the answer to `prompt`. Dropping the future pauses the work.
    pub async fn compute(
        self: &Arc<Self>,
        prompt: Prompt,
        urgency: Urgency,
    ) -> Result<Answer, String> {
        let runner = self.clone();
        let runtime = self.dispute.runtime();
        let began = now();
        let shared_party = self.party_for(&prompt);
        let priority = self.priority(urgency, &shared_party);
        let is_own = Arc::ptr_eq(&self.party, &shared_party);
        let is_run = Arc::ptr_eq(&self.run.party, &shared_party);
        let is_stored = is_run && self.store.is_some();
        let mut is_first_slice = true;
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let dispute = &runner.dispute;
            let mut party = shared_party.lock();
            if std::mem::take(&mut is_first_slice) {
                if !is_own && !is_run {
                    for interval in [dispute.outermost, prompt.interval] {
                        party.adopt::<Machine>(&runner.party.lock(), interval);
                    }
                }
                if let Some(step) = first_step_needed(&party, &prompt) {
                    log_error(runner.recall_checkpoint(&mut party, step));
                }
            }
            let count = |party: &Party<_>| party.leaves(prompt.interval).map_or(0, Leaves::len);
            let before = count(&party);
            let is_first_run =
                is_run && prompt.interval == dispute.outermost && before < prompt.interval.leaves();
            let slice_began = now();
            let worked =
                dispute.context.settings.conduct.work(&mut party, machine, &prompt, keep_going);
            if is_first_run {
                *runner.run.time.lock() += now() - slice_began;
                dispute.set_progress(Progress::Running(Step(machine.steps_run())));
            }
            let made = count(&party).saturating_sub(before);
            dispute.context.metrics.computed_leaves.inc_by(made);
            let leaves = || {
                if made > 0 && is_stored { party.leaves(prompt.interval).cloned() } else { None }
            };
            if matches!(worked, Ok(Some(_))) && !is_own {
                runner.party.lock().adopt::<Machine>(&party, prompt.interval);
            } else if matches!(worked, Ok(None))
                && is_stored
                && let Some(writing) = runner.begin_checkpoint(began)
            {
                // A later prompt's checkpoint could push out those that parking counts on.
                let snapshot = is_first_run.then(|| machine.snapshot());
                if let (Some(snapshot), Some(store)) = (&snapshot, &runner.store)
                    && runner.run.is_timed
                {
                    store
                        .note_run(|run| run.times.insert(snapshot.step(), *runner.run.time.lock()));
                }
                let runner = runner.clone();
                let leaves = leaves();
                runtime.spawn_blocking(move || {
                    log_error(runner.checkpoint(prompt.interval, leaves, snapshot, writing))
                });
            }
            worked.transpose().map(|answer| (answer, leaves()))
        };
        let pool = &self.dispute.context.settings.workshop;
        let (answer, leaves) = pool
            .run(priority, self.run.initial.clone(), slice)
            .await
            .ok_or("the machine failed")?;
        if let (Some(store), Some(leaves)) = (self.store.clone(), leaves) {
            let writing = self.run.writing.clone();
            let runtime = self.dispute.runtime();
            let stored = tokio::spawn(async move {
                let _writing = writing.acquire().await;
                log_error(
                    runtime
                        .blocking(move || store.put_leaves(None, prompt.interval, &leaves))
                        .await,
                );
            });
            // Wait for the write only briefly, so that a slow disk does not use up the reserve.
            let max_store_wait = Duration::from(self.dispute.challenge.allowances.opening) / 8;
            let _ = tokio::time::timeout(max_store_wait, stored).await;
        }
        answer.map_err(|error| error.to_string())
    }

    fn checkpoint(
        &self,
        interval: Interval,
        leaves: Option<Leaves>,
        snapshot: Option<Snapshot>,
        writing: impl Sized,
    ) -> Result<(), StoreError> {
        let Some(store) = &self.store else { return Ok(()) };
        if let Some(leaves) = leaves {
            store.put_leaves(None, interval, &leaves)?;
        }
        drop(writing);
        let Some(snapshot) = snapshot else { return Ok(()) };
        store.put_checkpoint(&snapshot)?;
        tracing::debug!(step = snapshot.step().0, "stored a checkpoint");
        Ok(())
    }

    /// Whether the run lacks the snapshots that it had before a restart.
    pub fn has_gaps(&self) -> bool {
        !self.run.gaps.lock().is_empty()
    }

    /// Reruns the program between the stored checkpoints, so that later prompts find a snapshot nearby.
    /// Dropping the future pauses the work.
    pub async fn rebuild_snapshots(self: Arc<Self>) {
        let runner = self.clone();
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let interval = runner.dispute.outermost;
            let mut party = runner.run.party.lock();
            if !Arc::ptr_eq(&runner.party, &runner.run.party) {
                runner.party.lock().adopt::<Machine>(&party, interval);
            }
            let Some(end) = runner.run.gaps.lock().front().copied() else {
                return Some(party.snapshots().count());
            };
            let prompt = OwnWork::Reach(Step(end.0 - 1)).as_prompt(interval);
            let conduct = &runner.dispute.context.settings.conduct;
            let worked = conduct.work(&mut party, machine, &prompt, keep_going);
            if !matches!(worked, Ok(None)) {
                runner.run.gaps.lock().pop_front();
            }
            None
        };
        let pool = &self.dispute.context.settings.workshop;
        let priority = self.priority(Urgency::Background, &self.run.party);
        let snapshots = pool.run(priority, self.run.initial.clone(), slice).await;
        tracing::info!(snapshots, "rebuilt its snapshots");
    }

    /// Our final state, if it is the settled one.
    pub async fn final_state(self: Arc<Self>, settled: Hash) -> Option<Snapshot> {
        let runner = self.clone();
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let interval = runner.dispute.outermost;
            let mut party = runner.run.party.lock();
            if party.commitment(interval).is_none_or(|own| own.final_hash() != settled) {
                return Some(None);
            }
            log_error(runner.recall_checkpoint(&mut party, interval.end()));
            let arrived = party.reach(machine, interval.end(), keep_going).unwrap_or(true);
            arrived.then(|| Some(machine.snapshot()))
        };
        let pool = &self.dispute.context.settings.workshop;
        let priority = self.priority(Urgency::Background, &self.run.party);
        let snapshot = pool.run(priority, self.run.initial.clone(), slice).await;
        snapshot.flatten().filter(|snapshot| snapshot.state_hash() == settled)
    }
}

/// The latest step from which `party` can go on towards the answer to `prompt`. `None` if it has the answer.
fn first_step_needed(party: &Party<Snapshot>, prompt: &Prompt) -> Option<Step> {
    if let Task::Prove { step, .. } = prompt.task {
        return Some(step);
    }
    party.challenge().stage_of(&prompt.interval)?;
    let done = party.leaves(prompt.interval).map_or(0, Leaves::len);
    let next_leaf = prompt.interval.before(Position(done + 1));
    (done < prompt.interval.leaves()).then(|| Step(next_leaf.0 - 1))
}

fn new_party(dispute: &Dispute, initial: &Snapshot) -> Party<Snapshot> {
    let budget =
        later_snapshot_bytes(dispute.context.settings.snapshot_budget, &dispute.challenge, initial);
    Party::new(dispute.challenge.clone(), initial.clone(), budget).with_clock(uptime)
}

/// The run, as far as the store has it. Its checkpoints are loaded only when a prompt needs one.
fn resume_run(dispute: &Dispute, initial: Snapshot, store: Option<&JobStore>) -> Run {
    let mut party = new_party(dispute, &initial);
    let mut gaps = VecDeque::new();
    let mut time = Duration::ZERO;
    if let Some(store) = store {
        log_error(recall_leaves(dispute, store, &mut party));
        gaps.extend(store.snapshots().unwrap_or_default().into_iter().map(|(step, _)| step));
        gaps.retain(|step| (Step(1)..dispute.outermost.end()).contains(step));
        time = gaps.back().map_or(time, |latest| store.run().times.at(*latest));
    }
    gaps.extend(party.commitment(dispute.outermost).map(|_| dispute.outermost.end()));
    let has_times = store.is_some_and(|store| !store.run().times.is_empty());
    Run {
        initial,
        is_resumed: !gaps.is_empty(),
        is_timed: gaps.is_empty() || has_times || dispute.challenge.version() >= 3,
        time: Mutex::new(time),
        party: Arc::new(Mutex::new(party)),
        writing: Arc::new(Semaphore::new(1)),
        checkpointed: Mutex::new(now()),
        gaps: Mutex::new(gaps),
    }
}

/// The part of `budget` that is left for the snapshots after `initial`. The commitments take up to
/// a quarter of the budget, and an eighth is set aside for the pages that change before old
/// snapshots are dropped.
fn later_snapshot_bytes(budget: u64, challenge: &Challenge, initial: &Snapshot) -> u64 {
    let others = CostModel::commitment_bytes(challenge).min(budget / 4) + budget / 8;
    (budget - others).saturating_sub(initial.unshared_bytes(None) as u64)
}

fn recall_leaves(
    dispute: &Dispute,
    store: &JobStore,
    party: &mut Party<Snapshot>,
) -> Result<(), StoreError> {
    for (interval, leaves) in store.leaves()? {
        dispute.context.metrics.stored_leaves.inc_by(leaves.len());
        tracing::info!(
            stride = interval.stride.0,
            leaves = leaves.len(),
            "resumed a commitment from the store"
        );
        // This cannot fail: the store holds the same challenge, so its intervals are valid.
        let _ = party.recall_leaves(interval, leaves);
    }
    Ok(())
}
