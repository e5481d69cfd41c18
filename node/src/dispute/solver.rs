//! Computing a party's answers in one dispute: running its machine in the worker pool, and storing
//! what a restart needs.
//!
//! A failure of the store never stops a party. It logs the error, and goes on defending its claim
//! from memory.

use super::{
    Dispute,
    acquire::{acquire, wait_for},
    log_error,
};
use crate::{
    CostModel,
    admission::{Demand, Resource},
    blocking,
    job::{Run, SharedParty},
    job_store::JobStore,
    lock,
    worker_pool::{Priority, Urgency},
};
use prt_emulator::{Machine, Snapshot};
use prt_network::runtime::now;
use prt_protocol::{
    Answer, Challenge, Hash, Interval, Leaves, Machine as _, Millis, Party, Progress, Prompt,
    PromptId, Step, Task, TournamentId,
};
use prt_storage::StoreError;
use std::{
    collections::VecDeque,
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The time between two checkpoints, and so the work that a crash loses. In a long run it grows to
/// an eighth of the time so far.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// How long to be idle before rebuilding snapshots. Prompts often follow each other closely, and
/// should not have to wait for the rebuilding to pause.
const REBUILD_AFTER: Duration = Duration::from_secs(1);
/// Loading a snapshot hashes all of it, so a restart loads only a few.
const SNAPSHOTS_LOADED: usize = 4;

/// How many inner commitments a dispute keeps for the job's other disputes. Each may take a whole
/// snapshot budget.
const RECENT_COMMITMENTS: usize = 2;

/// Computes the answers to one dispute's prompts.
pub(super) struct Solver {
    dispute: Arc<Dispute>,
    initial: Snapshot,
    run: Arc<Run>,
    /// With one referee, this is the run's party. With a panel, each dispute has its own, which
    /// copies what the job has computed, so that one referee's prompts never evict what another's
    /// need.
    party: SharedParty,
    /// The latest inner commitments, held for the job's other disputes.
    recent: Mutex<VecDeque<SharedParty>>,
    /// Whether `party` has only the few snapshots that a restart loads.
    has_gaps: AtomicBool,
    store: Option<Arc<JobStore>>,
}

fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

impl Solver {
    /// Gets the machine, and runs it to make the outermost commitment. `entered` says that the
    /// party has entered already, as after a restart. The error says why the node cannot play.
    pub async fn prepare(dispute: Arc<Dispute>, entered: bool) -> Result<Arc<Self>, String> {
        let (context, challenge) = (&dispute.context, &dispute.challenge);
        let began = now();
        let urgency = if entered { Urgency::Prompt(began) } else { Urgency::Background };
        let (initial, store) = acquire(&dispute, entered).await?;
        dispute.set_progress(Progress::Running(Step(0)));
        let interval = challenge.interval(0, Step(0)).ok_or("it has no stages")?;
        let resume = || resume_run(dispute.clone(), initial.clone(), store.clone(), interval);
        let run = dispute.job.run.get_or_init(resume).await.clone();
        let party = match context.has_panel {
            true => Arc::new(Mutex::new(new_party(&dispute, &initial))),
            false => run.party.clone(),
        };
        let (recent, has_gaps) = (Mutex::default(), (!lock(&run.gaps).is_empty()).into());
        let solver = Arc::new(Self { dispute, initial, run, party, recent, has_gaps, store });
        let (id, task, never) =
            (PromptId::entry(TournamentId::ROOT), Task::Commit { claim: None }, Millis(0));
        let entry = Prompt { id, interval, task, issued: never, due: never, deadline: never };
        if let Answer::Commit { proof, .. } = solver.clone().answer(entry, urgency).await? {
            tracing::info!(final_state_hash = %proof.leaf, "committed");
        }
        if !entered {
            solver.dispute.ticket.set_demand(solver.measured_demand(now() - began));
            let queued = || solver.dispute.set_progress(Progress::Queued);
            wait_for(&solver.dispute, Resource::Prompts, queued).await;
        }
        Ok(solver)
    }

    /// What the dispute needs from now on, judged by what the guest used in its run. `waited` is
    /// the time that fetching and running took, by which the referee extends the allowances.
    fn measured_demand(&self, waited: Duration) -> Demand {
        let (challenge, party) = (&self.dispute.challenge, lock(&self.party));
        let last = party.snapshots().last().map_or(&self.initial, |(_, snapshot)| snapshot);
        let used = [&self.initial, last].map(Snapshot::image_bytes);
        let (bytes, steps) = (used[0].max(used[1]).min(last.memory_size()), last.steps_run());
        let growth = if challenge.max_wait.is_some() { waited } else { Duration::ZERO };
        let share = |work: Duration, allowance: Millis| {
            (party.longest_seek() + work).div_duration_f64(growth + allowance.into())
        };
        let inner = self.dispute.context.settings.pace.inner_stage(challenge, steps);
        let load = inner
            .map_or(0.0, |work| share(work, challenge.allowances.commitment))
            .max(share(Duration::ZERO, challenge.allowances.log));
        if load > 1.0 {
            let setting = self.dispute.context.network.setting_names().of("snapshot_budget");
            tracing::warn!(
                "a prompt could take {load:.1} times its allowance, and draw on the reserve; \
                 a larger {setting} may help"
            );
        }
        Demand::new(challenge, bytes, steps, load)
    }

    pub async fn answer(
        self: Arc<Self>,
        prompt: Prompt,
        urgency: Urgency,
    ) -> Result<Answer, String> {
        let cached = self
            .party
            .try_lock()
            .ok()
            .and_then(|party| party.answer_from_memory(&prompt).transpose());
        let mut answer = match cached {
            Some(answer) => answer.map_err(|error| error.to_string())?,
            None => self.compute(prompt, urgency).await?,
        };
        if let Answer::Commit { work, .. } = &mut answer {
            *work = self.dispute.proof_of_work.load(Ordering::Relaxed);
        }
        Ok(answer)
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
            _ if !dispute.context.has_panel || matches!(prompt.task, Task::Prove { .. }) => {
                self.party.clone()
            }
            Some(0) => self.run.party.clone(),
            _ => {
                let new = || Mutex::new(new_party(dispute, &self.initial));
                let shared = dispute.job.inner_commitments.get_or_insert(prompt.interval, new);
                let mut recent = lock(&self.recent);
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
        let mut checkpointed = lock(&self.run.checkpointed);
        let is_due = now() - began.max(*checkpointed) > CHECKPOINT_EVERY.max((now() - began) / 8);
        let writing =
            is_due.then(|| self.run.writing.clone().try_acquire_owned().ok()).flatten()?;
        *checkpointed = now();
        Some(writing)
    }

    async fn compute(self: &Arc<Self>, prompt: Prompt, urgency: Urgency) -> Result<Answer, String> {
        let (solver, runtime, began) = (self.clone(), tokio::runtime::Handle::current(), now());
        let shared_party = self.party_for(&prompt);
        let priority = self.priority(urgency, &shared_party);
        let [is_own, is_run] =
            [&self.party, &self.run.party].map(|party| Arc::ptr_eq(party, &shared_party));
        let mut to_copy =
            self.dispute.challenge.interval(0, Step(0)).filter(|_| !is_own && !is_run);
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let (context, mut party) = (&solver.dispute.context, lock(&shared_party));
            for interval in to_copy.take().into_iter().flat_map(|whole| [whole, prompt.interval]) {
                party.adopt::<Machine>(&lock(&solver.party), interval);
            }
            let count = |party: &Party<_>| party.leaves(prompt.interval).map_or(0, Leaves::len);
            let before = count(&party);
            let worked = context.settings.conduct.work(&mut party, machine, &prompt, keep_going);
            let made = count(&party).saturating_sub(before);
            if urgency == Urgency::Background {
                solver.dispute.set_progress(Progress::Running(Step(machine.steps_run())));
            }
            context.metrics.computed_leaves.inc_by(made);
            let is_stored = is_run && solver.store.is_some();
            let leaves =
                || party.leaves(prompt.interval).filter(|_| made > 0 && is_stored).cloned();
            if matches!(worked, Ok(Some(_))) && !is_own {
                lock(&solver.party).adopt::<Machine>(&party, prompt.interval);
            } else if matches!(worked, Ok(None))
                && is_stored
                && let Some(writing) = solver.begin_checkpoint(began)
            {
                let (solver, leaves, snapshot) = (solver.clone(), leaves(), machine.snapshot());
                runtime.spawn_blocking(move || {
                    log_error(solver.checkpoint(prompt.interval, leaves, &snapshot, writing))
                });
            }
            worked.transpose().map(|answer| (answer, leaves()))
        };
        let pool = &self.dispute.context.settings.workshop;
        let (answer, leaves) =
            pool.run(priority, self.initial.clone(), slice).await.ok_or("the machine failed")?;
        if let (Some(store), Some(leaves)) = (self.store.clone(), leaves) {
            let writing = self.run.writing.clone();
            let stored = tokio::spawn(async move {
                let _writing = writing.acquire().await;
                log_error(blocking(move || store.put_leaves(prompt.interval, &leaves)).await);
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
        snapshot: &Snapshot,
        writing: impl Sized,
    ) -> Result<(), StoreError> {
        let Some(store) = &self.store else { return Ok(()) };
        leaves.map_or(Ok(()), |leaves| store.put_leaves(interval, &leaves))?;
        drop(writing);
        store.put_checkpoint(snapshot)?;
        tracing::debug!(step = snapshot.step().0, "stored a checkpoint");
        Ok(())
    }

    /// After a restart, reruns the program between the loaded checkpoints, so that later prompts
    /// find a snapshot nearby. Dropping the future pauses the work.
    pub async fn rebuild_snapshots(self: Arc<Self>) {
        let Some(interval) = self.dispute.challenge.interval(0, Step(0)) else { return };
        if !self.has_gaps.load(Ordering::Relaxed) {
            return;
        }
        tokio::time::sleep(REBUILD_AFTER).await;
        let solver = self.clone();
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let mut party = lock(&solver.run.party);
            if !Arc::ptr_eq(&solver.party, &solver.run.party) {
                lock(&solver.party).adopt::<Machine>(&party, interval);
            }
            let Some(end) = lock(&solver.run.gaps).front().copied() else {
                solver.has_gaps.store(false, Ordering::Relaxed);
                return Some(party.snapshots().count());
            };
            // The conduct decides how the machine runs, so go through it: ask it for the access log
            // of the gap's last step.
            let (any, never) = (solver.initial.state_hash(), Millis(0));
            let task = Task::Prove { step: Step(end.0 - 1), agreed: any, claim: any, rival: any };
            let prompt = Prompt {
                id: PromptId::entry(TournamentId::ROOT),
                interval,
                task,
                issued: never,
                due: never,
                deadline: never,
            };
            let conduct = &solver.dispute.context.settings.conduct;
            if !matches!(conduct.work(&mut party, machine, &prompt, keep_going), Ok(None)) {
                lock(&solver.run.gaps).pop_front();
            }
            None
        };
        let (pool, template) = (&self.dispute.context.settings.workshop, self.initial.clone());
        let snapshots =
            pool.run(self.priority(Urgency::Background, &self.run.party), template, slice).await;
        tracing::info!(snapshots, "rebuilt its snapshots");
    }

    /// Our final state, if it is the settled one.
    pub async fn final_state(self: Arc<Self>, settled: Hash) -> Option<Snapshot> {
        let (solver, interval) = (self.clone(), self.dispute.challenge.interval(0, Step(0))?);
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let mut party = lock(&solver.run.party);
            if party.commitment(interval).is_none_or(|own| own.final_hash() != settled) {
                return Some(None);
            }
            let arrived = party.reach(machine, interval.end(), keep_going).unwrap_or(true);
            arrived.then(|| Some(machine.snapshot()))
        };
        let pool = &self.dispute.context.settings.workshop;
        let priority = self.priority(Urgency::Background, &self.run.party);
        let snapshot = pool.run(priority, self.initial.clone(), slice).await;
        snapshot.flatten().filter(|snapshot| snapshot.state_hash() == settled)
    }
}

fn new_party(dispute: &Dispute, initial: &Snapshot) -> Party<Snapshot> {
    let budget =
        later_snapshot_bytes(dispute.context.settings.snapshot_budget, &dispute.challenge, initial);
    Party::new(dispute.challenge.clone(), initial.clone(), budget).with_clock(uptime)
}

/// The run over `interval`, as far as the store has it.
async fn resume_run(
    dispute: Arc<Dispute>,
    initial: Snapshot,
    store: Option<Arc<JobStore>>,
    interval: Interval,
) -> Arc<Run> {
    let mut party = new_party(&dispute, &initial);
    if let Some(store) = store {
        party = blocking(move || {
            log_error(load_stored_run(&dispute, &store, &mut party));
            party
        })
        .await;
    }
    let mut gaps: VecDeque<_> = party.snapshots().skip(1).map(|(step, _)| step).collect();
    gaps.extend(party.commitment(interval).map(|_| interval.end()));
    Arc::new(Run {
        party: Arc::new(Mutex::new(party)),
        writing: Arc::new(Semaphore::new(1)),
        checkpointed: Mutex::new(now()),
        gaps: Mutex::new(gaps),
    })
}

/// The part of `budget` that is left for the snapshots after `initial`. The commitments take up to
/// a quarter of the budget, and an eighth is set aside for the pages that change before old
/// snapshots are dropped.
fn later_snapshot_bytes(budget: u64, challenge: &Challenge, initial: &Snapshot) -> u64 {
    let others = CostModel::commitment_bytes(challenge).min(budget / 4) + budget / 8;
    (budget - others).saturating_sub(initial.unshared_bytes(None) as u64)
}

fn load_stored_run(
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
    let stored = store.snapshots()?;
    let apart = stored.len().div_ceil(SNAPSHOTS_LOADED).max(1);
    for (step, state) in stored.iter().rev().step_by(apart).rev() {
        let (_, before) = party.snapshots().last().expect("the initial state is always kept");
        party.recall_snapshot(*step, store.snapshot(*step, *state, before)?);
        tracing::info!(step = step.0, "resumed a snapshot from the store");
    }
    Ok(())
}
