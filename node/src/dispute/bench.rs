//! A party's computation for one dispute: running its machine in the workshop, and storing what
//! should outlive the process.
//!
//! No failure of the store stops a party: it says so, and goes on defending its claim from memory.

use super::{
    Table,
    acquire::{acquire, wait_for},
};
use crate::{
    Pace,
    admission::{Demand, Room, Ticket},
    blocking, lock,
    vault::Vault,
    workshop::Urgency,
};
use prt_emulator::{Machine, Snapshot};
use prt_network::{
    StoreError,
    runtime::now,
    wire::{Request, Response, Status},
};
use prt_protocol::{
    Answer, Challenge, Hash, Interval, Leaves, Machine as _, Millis, Party, Progress, Prompt,
    PromptId, Standing, Step, Task, TournamentId,
};
use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock, Mutex, atomic::Ordering},
    time::{Duration, Instant},
};
use tokio::sync::Semaphore;

/// A crash costs this much of a run, or an eighth of it if that is more.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// Moves often follow each other closely, and should not have to wait for the rebuilding to pause.
const REBUILD_AFTER: Duration = Duration::from_secs(1);
/// Loading a snapshot hashes all of it, so a restart loads only a few.
const RECALLED_SNAPSHOTS: usize = 4;

pub(super) struct Bench {
    table: Arc<Table>,
    initial: Snapshot,
    party: Mutex<Party<Snapshot>>,
    vault: Option<Arc<Vault>>,
    /// Held while leaves are written, so that an old checkpoint never lands on a whole commitment.
    writing: Arc<Semaphore>,
    /// After a restart: the ends of the stretches of the run that have no snapshots in memory yet.
    gaps: Mutex<VecDeque<Step>>,
    ticket: Ticket,
}

fn complain(result: Result<(), StoreError>) {
    result.unwrap_or_else(|error| tracing::error!("{error}"));
}

fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

impl Bench {
    /// Gets ready to play, up to the outermost commitment. `entered` says that the party is in already.
    pub async fn prepare(
        table: Arc<Table>,
        ticket: Ticket,
        entered: bool,
    ) -> Result<Arc<Self>, String> {
        let (context, challenge) = (&table.context, &table.challenge);
        let began = now();
        let urgency = if entered { Urgency::Prompt(began) } else { Urgency::Background };
        let (initial, vault) = acquire(&table, &ticket, entered).await?;
        table.set_progress(Progress::Running(Step(0)));
        let budget = later_snapshot_bytes(context.settings.snapshot_budget, challenge, &initial);
        let mut party = Party::new(challenge.clone(), initial.clone(), budget).with_clock(uptime);
        if let Some(vault) = vault.clone() {
            let table = table.clone();
            party = blocking(move || {
                complain(recall(&table, &vault, &mut party));
                party
            })
            .await;
        }
        let writing = Arc::new(Semaphore::new(1));
        let interval = challenge.interval(0, Step(0)).ok_or("it has no stages")?;
        let mut gaps: VecDeque<_> = party.snapshots().skip(1).map(|(step, _)| step).collect();
        gaps.extend(party.commitment(interval).map(|_| interval.end()));
        let bench = Arc::new(Self {
            table,
            initial,
            party: Mutex::new(party),
            vault,
            writing,
            gaps: Mutex::new(gaps),
            ticket,
        });
        let (id, task, never) =
            (PromptId::entry(TournamentId::ROOT), Task::Commit { claim: None }, Millis(0));
        let entry = Prompt { id, interval, task, issued: never, due: never, deadline: never };
        if let Answer::Commit { proof, .. } = bench.clone().answer(entry, urgency).await? {
            tracing::info!(final_state_hash = %proof.leaf, "committed");
        }
        if !entered {
            bench.ticket.set_demand(bench.measured_demand(now() - began));
            let queued = || bench.table.set_progress(Progress::Queued);
            wait_for(&bench.table, &bench.ticket, Room::Prompts, queued).await;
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

    async fn compute(self: &Arc<Self>, prompt: Prompt, urgency: Urgency) -> Result<Answer, String> {
        let (bench, runtime) = (self.clone(), tokio::runtime::Handle::current());
        let (began, mut checkpointed) = (now(), now());
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let context = &bench.table.context;
            let mut party = lock(&bench.party);
            let count = |party: &Party<_>| party.leaves(prompt.interval).map_or(0, Leaves::len);
            let before = count(&party);
            let worked = context.settings.conduct.work(&mut party, machine, &prompt, keep_going);
            if urgency == Urgency::Background {
                bench.table.set_progress(Progress::Running(Step(machine.steps_run())));
            }
            let made = count(&party).saturating_sub(before);
            context.meters.leaves.get_or_create(&[("source", "computed")]).inc_by(made);
            let leaves = || {
                party.leaves(prompt.interval).filter(|_| made > 0 && bench.vault.is_some()).cloned()
            };
            if matches!(worked, Ok(None))
                && now() - checkpointed > CHECKPOINT_EVERY.max((now() - began) / 8)
                && let Ok(writing) = bench.writing.clone().try_acquire_owned()
            {
                checkpointed = now();
                let (bench, leaves, snapshot) = (bench.clone(), leaves(), machine.snapshot());
                runtime.spawn_blocking(move || {
                    complain(bench.checkpoint(prompt.interval, leaves, &snapshot, writing))
                });
            }
            worked.transpose().map(|answer| (answer, leaves()))
        };
        let workshop = &self.table.context.settings.workshop;
        let (answer, leaves) =
            workshop.run(urgency, self.initial.clone(), slice).await.ok_or("the machine failed")?;
        if let (Some(vault), Some(leaves)) = (self.vault.clone(), leaves) {
            let writing = self.writing.clone();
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
        if lock(&self.gaps).is_empty() {
            return;
        }
        tokio::time::sleep(REBUILD_AFTER).await;
        let bench = self.clone();
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let Some(end) = lock(&bench.gaps).front().copied() else { return Some(()) };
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
            if !matches!(
                conduct.work(&mut lock(&bench.party), machine, &prompt, keep_going),
                Ok(None)
            ) {
                lock(&bench.gaps).pop_front();
            }
            None
        };
        self.table
            .context
            .settings
            .workshop
            .run(Urgency::Background, self.initial.clone(), slice)
            .await;
        tracing::info!(snapshots = lock(&self.party).snapshots().count(), "rebuilt its snapshots");
    }

    /// Our final state, if it is the settled one.
    async fn final_state(self: Arc<Self>, settled: Hash) -> Option<Snapshot> {
        let (bench, interval) = (self.clone(), self.table.challenge.interval(0, Step(0))?);
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let mut party = lock(&bench.party);
            if party.commitment(interval).is_none_or(|own| own.final_hash() != settled) {
                return Some(None);
            }
            let arrived = party.reach(machine, interval.end(), keep_going).unwrap_or(true);
            arrived.then(|| Some(machine.snapshot()))
        };
        let workshop = &self.table.context.settings.workshop;
        let snapshot = workshop.run(Urgency::Background, self.initial.clone(), slice).await;
        snapshot.flatten().filter(|snapshot| snapshot.state_hash() == settled)
    }
}

/// What `budget` leaves for the snapshots after `initial`. It also covers the commitments, up to a
/// quarter of it, and a sixteenth is for the pages that change before old snapshots are dropped.
fn later_snapshot_bytes(budget: u64, challenge: &Challenge, initial: &Snapshot) -> u64 {
    let others = Pace::commitment_bytes(challenge).min(budget / 4) + budget / 16;
    (budget - others).saturating_sub(initial.unshared_bytes(None) as u64)
}

fn recall(table: &Table, vault: &Vault, party: &mut Party<Snapshot>) -> Result<(), StoreError> {
    for (interval, leaves) in vault.leaves()? {
        table.context.meters.leaves.get_or_create(&[("source", "stored")]).inc_by(leaves.len());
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

/// Marks the dispute as finished in the store, and offers the final state if it is ours.
pub(super) async fn close(
    table: &Arc<Table>,
    mut bench: Option<Arc<Bench>>,
    status: Option<Status>,
) {
    let network = &table.context.network;
    let Some(shelf) = &table.context.shelf else { return };
    if shelf.existing(table.id).is_some_and(|vault| !matches!(vault.ending(), Ok(None))) {
        return;
    }
    if bench.is_none() && status.as_ref().is_some_and(|status| status.standing == Standing::Won) {
        // We won while we were down, and may be the only one who has the result. If our store is lost
        // too, it may be that nobody serves the initial state any more.
        let longest = table.challenge.max_wait.unwrap_or(table.challenge.entry_window);
        let prepared = Bench::prepare(table.clone(), table.context.admission.enqueue(), true);
        bench = tokio::time::timeout(longest.into(), prepared).await.ok().and_then(Result::ok);
    }
    let Some(vault) = shelf.existing(table.id) else { return };
    let settled = status.and_then(|status| status.outcome?.final_state_hash());
    let snapshot = match bench.zip(settled) {
        Some((bench, settled)) => bench.final_state(settled).await,
        None => None,
    };
    let final_state = snapshot.as_ref().map(Snapshot::state_hash);
    let store = move || {
        snapshot
            .map_or(Ok(()), |last| vault.put_snapshot(&last))
            .and_then(|()| vault.end(final_state))
    };
    complain(blocking(store).await);
    let Some(state) = final_state else { return };
    network.provide(state, true);
    // The submitter may be unable to dial us.
    let referee = table.context.settings.referee;
    if let Ok(Response::Contacts(contacts)) =
        network.request(referee, Request::Providers(table.id)).await
    {
        contacts.into_iter().take(1).for_each(|submitter| network.connect(submitter));
    }
}
