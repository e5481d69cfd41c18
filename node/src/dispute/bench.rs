//! A party's computation for one dispute: running its machine in the workshop, and storing what
//! should outlive the process.
//!
//! No failure of the store stops a party: it says so, and goes on defending its claim from memory.

use super::{
    Table,
    acquire::{acquire, wait_for},
};
use crate::{
    CostModel,
    admission::{Demand, Room},
    blocking,
    job::{Run, SharedParty},
    lock,
    vault::Vault,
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

/// A crash costs this much of a run, or an eighth of it if that is more.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// Moves often follow each other closely, and should not have to wait for the rebuilding to pause.
const REBUILD_AFTER: Duration = Duration::from_secs(1);
/// Loading a snapshot hashes all of it, so a restart loads only a few.
const RECALLED_SNAPSHOTS: usize = 4;

/// Each may hold a snapshot budget of its own.
const RECENT_COMMITMENTS: usize = 2;

pub(super) struct Bench {
    table: Arc<Table>,
    initial: Snapshot,
    run: Arc<Run>,
    /// The run's party, unless the node has a panel. Then each dispute has its own, which adopts what the
    /// job has computed, so that no referee's prompts displace what another's need.
    party: SharedParty,
    /// The latest inner commitments, held for the job's other disputes.
    recent: Mutex<VecDeque<SharedParty>>,
    /// Whether `party` has only the few snapshots that a restart loads.
    has_gaps: AtomicBool,
    vault: Option<Arc<Vault>>,
}

pub(super) fn complain(result: Result<(), StoreError>) {
    result.unwrap_or_else(|error| tracing::error!("{error}"));
}

fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

impl Bench {
    /// Gets ready to play, up to the outermost commitment. `entered` says that the party is in already.
    pub async fn prepare(table: Arc<Table>, entered: bool) -> Result<Arc<Self>, String> {
        let (context, challenge) = (&table.context, &table.challenge);
        let began = now();
        let urgency = if entered { Urgency::Prompt(began) } else { Urgency::Background };
        let (initial, vault) = acquire(&table, entered).await?;
        table.set_progress(Progress::Running(Step(0)));
        let interval = challenge.interval(0, Step(0)).ok_or("it has no stages")?;
        let resume = || resume_run(table.clone(), initial.clone(), vault.clone(), interval);
        let run = table.job.run.get_or_init(resume).await.clone();
        let party = match context.has_panel {
            true => Arc::new(Mutex::new(new_party(&table, &initial))),
            false => run.party.clone(),
        };
        let (recent, has_gaps) = (Mutex::default(), (!lock(&run.gaps).is_empty()).into());
        let bench = Arc::new(Self { table, initial, run, party, recent, has_gaps, vault });
        let (id, task, never) =
            (PromptId::entry(TournamentId::ROOT), Task::Commit { claim: None }, Millis(0));
        let entry = Prompt { id, interval, task, issued: never, due: never, deadline: never };
        if let Answer::Commit { proof, .. } = bench.clone().answer(entry, urgency).await? {
            tracing::info!(final_state_hash = %proof.leaf, "committed");
        }
        if !entered {
            bench.table.ticket.set_demand(bench.measured_demand(now() - began));
            let queued = || bench.table.set_progress(Progress::Queued);
            wait_for(&bench.table, Room::Prompts, queued).await;
        }
        Ok(bench)
    }

    /// What the dispute needs from here on, by what the guest used in a run that ended `waited`
    /// after we began.
    fn measured_demand(&self, waited: Duration) -> Demand {
        let (challenge, party) = (&self.table.challenge, lock(&self.party));
        let last = party.snapshots().last().map_or(&self.initial, |(_, snapshot)| snapshot);
        let used = [&self.initial, last].map(Snapshot::image_bytes);
        let (bytes, steps) = (used[0].max(used[1]).min(last.memory_size()), last.steps_run());
        let growth = if challenge.max_wait.is_some() { waited } else { Duration::ZERO };
        let share = |work: Duration, allowance: Millis| {
            (party.longest_seek() + work).div_duration_f64(growth + allowance.into())
        };
        let inner = self.table.context.settings.pace.inner_stage(challenge, steps);
        let load = inner
            .map_or(0.0, |work| share(work, challenge.allowances.commitment))
            .max(share(Duration::ZERO, challenge.allowances.log));
        if load > 1.0 {
            tracing::warn!(
                "a prompt could take {load:.1} times its allowance, and draw on the reserve; \
                 a larger --snapshot-budget may help"
            );
        }
        Demand::new(challenge, bytes, steps, load)
    }

    pub async fn answer(
        self: Arc<Self>,
        prompt: Prompt,
        urgency: Urgency,
    ) -> Result<Answer, String> {
        let remembered = self
            .party
            .try_lock()
            .ok()
            .and_then(|party| party.answer_from_memory(&prompt).transpose());
        let mut answer = match remembered {
            Some(answer) => answer.map_err(|error| error.to_string())?,
            None => self.compute(prompt, urgency).await?,
        };
        if let Answer::Commit { work, .. } = &mut answer {
            *work = self.table.work.load(Ordering::Relaxed);
        }
        Ok(answer)
    }

    fn priority(&self, urgency: Urgency, party: &SharedParty) -> Priority {
        Priority {
            urgency,
            referee: self.table.challenge.referee,
            locks: Arc::as_ptr(party).addr(),
        }
    }

    /// The party that works on `prompt`: our own, or one that the job's disputes share.
    fn worker(&self, prompt: &Prompt) -> SharedParty {
        let table = &self.table;
        match table.challenge.stage_of(&prompt.interval) {
            _ if !table.context.has_panel || matches!(prompt.task, Task::Prove { .. }) => {
                self.party.clone()
            }
            Some(0) => self.run.party.clone(),
            _ => {
                let new = || Mutex::new(new_party(table, &self.initial));
                let shared = table.job.inner_commitments.get_or_insert(prompt.interval, new);
                let mut recent = lock(&self.recent);
                recent.retain(|held| !Arc::ptr_eq(held, &shared));
                recent.push_front(shared.clone());
                recent.truncate(RECENT_COMMITMENTS);
                shared
            }
        }
    }

    /// Says whether a checkpoint is due in work that `began` then, and if so takes the turn to write it.
    fn begin_checkpoint(&self, began: Instant) -> Option<OwnedSemaphorePermit> {
        let mut checkpointed = lock(&self.run.checkpointed);
        let is_due = now() - began.max(*checkpointed) > CHECKPOINT_EVERY.max((now() - began) / 8);
        let writing =
            is_due.then(|| self.run.writing.clone().try_acquire_owned().ok()).flatten()?;
        *checkpointed = now();
        Some(writing)
    }

    async fn compute(self: &Arc<Self>, prompt: Prompt, urgency: Urgency) -> Result<Answer, String> {
        let (bench, runtime, began) = (self.clone(), tokio::runtime::Handle::current(), now());
        let worker = self.worker(&prompt);
        let priority = self.priority(urgency, &worker);
        let [is_own, is_run] =
            [&self.party, &self.run.party].map(|party| Arc::ptr_eq(party, &worker));
        let mut lent = self.table.challenge.interval(0, Step(0)).filter(|_| !is_own && !is_run);
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let (context, mut party) = (&bench.table.context, lock(&worker));
            for interval in lent.take().into_iter().flat_map(|whole| [whole, prompt.interval]) {
                party.adopt::<Machine>(&lock(&bench.party), interval);
            }
            let count = |party: &Party<_>| party.leaves(prompt.interval).map_or(0, Leaves::len);
            let before = count(&party);
            let worked = context.settings.conduct.work(&mut party, machine, &prompt, keep_going);
            let made = count(&party).saturating_sub(before);
            if urgency == Urgency::Background {
                bench.table.set_progress(Progress::Running(Step(machine.steps_run())));
            }
            context.meters.computed_leaves.inc_by(made);
            let is_stored = is_run && bench.vault.is_some();
            let leaves =
                || party.leaves(prompt.interval).filter(|_| made > 0 && is_stored).cloned();
            if matches!(worked, Ok(Some(_))) && !is_own {
                lock(&bench.party).adopt::<Machine>(&party, prompt.interval);
            } else if matches!(worked, Ok(None))
                && is_stored
                && let Some(writing) = bench.begin_checkpoint(began)
            {
                let (bench, leaves, snapshot) = (bench.clone(), leaves(), machine.snapshot());
                runtime.spawn_blocking(move || {
                    complain(bench.checkpoint(prompt.interval, leaves, &snapshot, writing))
                });
            }
            worked.transpose().map(|answer| (answer, leaves()))
        };
        let workshop = &self.table.context.settings.workshop;
        let (answer, leaves) = workshop
            .run(priority, self.initial.clone(), slice)
            .await
            .ok_or("the machine failed")?;
        if let (Some(vault), Some(leaves)) = (self.vault.clone(), leaves) {
            let writing = self.run.writing.clone();
            let stored = tokio::spawn(async move {
                let _writing = writing.acquire().await;
                complain(blocking(move || vault.put_leaves(prompt.interval, &leaves)).await);
            });
            // A slow disk must not draw on the reserve.
            let patience = Duration::from(self.table.challenge.allowances.opening) / 8;
            let _ = tokio::time::timeout(patience, stored).await;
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
        let Some(vault) = &self.vault else { return Ok(()) };
        leaves.map_or(Ok(()), |leaves| vault.put_leaves(interval, &leaves))?;
        drop(writing);
        vault.put_checkpoint(snapshot)?;
        tracing::debug!(step = snapshot.step().0, "stored a checkpoint");
        Ok(())
    }

    /// Runs the program again between the checkpoints that a restart began with, so that later prompts
    /// find a snapshot nearby. Dropping it pauses the work.
    pub async fn rebuild_snapshots(self: Arc<Self>) {
        let Some(interval) = self.table.challenge.interval(0, Step(0)) else { return };
        if !self.has_gaps.load(Ordering::Relaxed) {
            return;
        }
        tokio::time::sleep(REBUILD_AFTER).await;
        let bench = self.clone();
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let mut party = lock(&bench.run.party);
            if !Arc::ptr_eq(&bench.party, &bench.run.party) {
                lock(&bench.party).adopt::<Machine>(&party, interval);
            }
            let Some(end) = lock(&bench.run.gaps).front().copied() else {
                bench.has_gaps.store(false, Ordering::Relaxed);
                return Some(party.snapshots().count());
            };
            // The conduct decides how the machine runs, so this goes through it, as a prompt for a log.
            let (any, never) = (bench.initial.state_hash(), Millis(0));
            let task = Task::Prove { step: Step(end.0 - 1), agreed: any, claim: any, rival: any };
            let prompt = Prompt {
                id: PromptId::entry(TournamentId::ROOT),
                interval,
                task,
                issued: never,
                due: never,
                deadline: never,
            };
            let conduct = &bench.table.context.settings.conduct;
            if !matches!(conduct.work(&mut party, machine, &prompt, keep_going), Ok(None)) {
                lock(&bench.run.gaps).pop_front();
            }
            None
        };
        let (workshop, like) = (&self.table.context.settings.workshop, self.initial.clone());
        let snapshots =
            workshop.run(self.priority(Urgency::Background, &self.run.party), like, slice).await;
        tracing::info!(snapshots, "rebuilt its snapshots");
    }

    /// Our final state, if it is the settled one.
    pub async fn final_state(self: Arc<Self>, settled: Hash) -> Option<Snapshot> {
        let (bench, interval) = (self.clone(), self.table.challenge.interval(0, Step(0))?);
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let mut party = lock(&bench.run.party);
            if party.commitment(interval).is_none_or(|own| own.final_hash() != settled) {
                return Some(None);
            }
            let arrived = party.reach(machine, interval.end(), keep_going).unwrap_or(true);
            arrived.then(|| Some(machine.snapshot()))
        };
        let workshop = &self.table.context.settings.workshop;
        let priority = self.priority(Urgency::Background, &self.run.party);
        let snapshot = workshop.run(priority, self.initial.clone(), slice).await;
        snapshot.flatten().filter(|snapshot| snapshot.state_hash() == settled)
    }
}

fn new_party(table: &Table, initial: &Snapshot) -> Party<Snapshot> {
    let budget =
        later_snapshot_bytes(table.context.settings.snapshot_budget, &table.challenge, initial);
    Party::new(table.challenge.clone(), initial.clone(), budget).with_clock(uptime)
}

/// The run over `interval`, as far as the store has it.
async fn resume_run(
    table: Arc<Table>,
    initial: Snapshot,
    vault: Option<Arc<Vault>>,
    interval: Interval,
) -> Arc<Run> {
    let mut party = new_party(&table, &initial);
    if let Some(vault) = vault {
        party = blocking(move || {
            complain(recall(&table, &vault, &mut party));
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

/// What `budget` leaves for the snapshots after `initial`. It also covers the commitments, up to a
/// quarter of it, and a sixteenth is for the pages that change before old snapshots are dropped.
fn later_snapshot_bytes(budget: u64, challenge: &Challenge, initial: &Snapshot) -> u64 {
    let others = CostModel::commitment_bytes(challenge).min(budget / 4) + budget / 16;
    (budget - others).saturating_sub(initial.unshared_bytes(None) as u64)
}

fn recall(table: &Table, vault: &Vault, party: &mut Party<Snapshot>) -> Result<(), StoreError> {
    for (interval, leaves) in vault.leaves()? {
        table.context.meters.stored_leaves.inc_by(leaves.len());
        tracing::info!(
            stride = interval.stride.0,
            leaves = leaves.len(),
            "resumed a commitment from the store"
        );
        // The store holds this very challenge, so its intervals fit.
        let _ = party.recall_leaves(interval, leaves);
    }
    let stored = vault.snapshots()?;
    let apart = stored.len().div_ceil(RECALLED_SNAPSHOTS).max(1);
    for (step, state) in stored.iter().rev().step_by(apart).rev() {
        let (_, before) = party.snapshots().last().expect("the initial state is always kept");
        party.recall_snapshot(*step, vault.snapshot(*step, *state, before)?);
        tracing::info!(step = step.0, "resumed a snapshot from the store");
    }
    Ok(())
}
