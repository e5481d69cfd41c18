//! A party's computation for one dispute: getting the initial state, running it in the workshop,
//! and storing what should outlive the process.
//!
//! No failure of the store stops a party: it says so, and goes on defending its claim from memory.

use super::Table;
use crate::{
    admission::{DISK_PER_STATE_BYTE, Share, Unfit},
    blocking,
    chunks::{Heap, Source},
    fetch::{Fetch, FetchError},
    lock,
    vault::Vault,
    workshop::Urgency,
};
use prt_emulator::{Machine, Snapshot};
use prt_network::{
    StoreError,
    wire::{Request, Response, Status},
};
use prt_protocol::{
    Answer, Hash, Interval, Leaves, Machine as _, Millis, Party, Prompt, PromptId, Standing, Step,
    Task, TournamentId,
};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::sync::Semaphore;

/// A crash costs about this much of a run, until the checkpoints have filled their share of the disk.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// Loading a snapshot hashes all of it, so a restart loads only a few.
const RECALLED_SNAPSHOTS: usize = 4;
const RETRY_ADMISSION: Duration = Duration::from_millis(250);
const WORK_BATCH: u64 = 1 << 14;

pub(super) struct Bench {
    table: Arc<Table>,
    initial: Snapshot,
    party: Mutex<Party<Snapshot>>,
    vault: Option<Arc<Vault>>,
    /// Held while leaves are written, so that an old checkpoint never lands on a whole commitment.
    writing: Arc<Semaphore>,
    /// The entry's proof of work.
    work: u64,
    share: Share,
}

fn complain(result: Result<(), StoreError>) {
    result.unwrap_or_else(|error| tracing::error!("{error}"));
}

impl Bench {
    /// Gets ready to play, up to the outermost commitment. `entry_closes` is `None` for a party
    /// that has entered before.
    pub async fn prepare(
        table: Arc<Table>,
        entry_closes: Option<Instant>,
    ) -> Result<Arc<Self>, String> {
        let (context, challenge) = (&table.context, &table.challenge);
        let urgency = match entry_closes {
            None => Urgency::Prompt(Instant::now()),
            Some(closes) if Instant::now() + context.settings.pace.entry(challenge, 0) < closes => {
                Urgency::Background(closes)
            }
            Some(closes) => Urgency::Hopeful(closes),
        };
        let entered = entry_closes.is_none();
        if !entered {
            context.admission.screen(challenge)?;
        }
        let (initial, vault, share) = acquire(&table, entered).await?;
        let budget =
            context.settings.snapshot_budget.saturating_sub(initial.unshared_bytes(None) as u64);
        let mut party = Party::new(challenge.clone(), initial.clone(), budget);
        if let Some(vault) = vault.clone() {
            let table = table.clone();
            party = blocking(move || {
                complain(recall(&table, &vault, &mut party));
                party
            })
            .await;
        }
        let work = if entered { 0 } else { find_work(&table).await };
        let writing = Arc::new(Semaphore::new(1));
        let interval = challenge.interval(0, Step(0)).ok_or("it has no stages")?;
        let bench = Arc::new(Self {
            table,
            initial,
            party: Mutex::new(party),
            vault,
            writing,
            work,
            share,
        });
        let (id, task, never) =
            (PromptId::entry(TournamentId::ROOT), Task::Commit { claim: None }, Millis(0));
        let entry = Prompt { id, interval, task, issued: never, due: never, deadline: never };
        if let Answer::Commit { proof, .. } = bench.clone().answer(entry, urgency).await? {
            tracing::info!(final_state_hash = %proof.leaf, "committed");
        }
        if !entered {
            let steps: Vec<_> = lock(&bench.party)
                .snapshots()
                .map(|(step, held)| (step.0, held.steps_run()))
                .collect();
            // Steps after a halt take no time.
            let gap =
                steps.windows(2).map(|pair| pair[1].1.saturating_sub(pair[0].0)).max().unwrap_or(0);
            bench.table.context.admission.revise(&bench.share, &bench.table.challenge, gap)?;
        }
        Ok(bench)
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
            *work = self.work;
        }
        Ok(answer)
    }

    async fn compute(self: &Arc<Self>, prompt: Prompt, urgency: Urgency) -> Result<Answer, String> {
        let (bench, runtime) = (self.clone(), tokio::runtime::Handle::current());
        let mut checkpointed = Instant::now();
        let slice = move |machine: &mut Machine, keep_going: &mut dyn FnMut() -> bool| {
            let context = &bench.table.context;
            let mut party = lock(&bench.party);
            let count = |party: &Party<_>| party.leaves(prompt.interval).map_or(0, Leaves::len);
            let before = count(&party);
            let worked = context.settings.conduct.work(&mut party, machine, &prompt, keep_going);
            let made = count(&party).saturating_sub(before);
            context.meters.leaves.get_or_create(&[("source", "computed")]).inc_by(made);
            let leaves = || {
                party.leaves(prompt.interval).filter(|_| made > 0 && bench.vault.is_some()).cloned()
            };
            if matches!(worked, Ok(None))
                && checkpointed.elapsed() > CHECKPOINT_EVERY
                && let Ok(writing) = bench.writing.clone().try_acquire_owned()
            {
                checkpointed = Instant::now();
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
        if vault.bytes() < 2 * DISK_PER_STATE_BYTE * snapshot.memory_size() {
            vault.put_snapshot(snapshot)?;
            tracing::debug!(step = snapshot.step().0, "stored a checkpoint");
        }
        Ok(())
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
        let snapshot =
            workshop.run(Urgency::Background(Instant::now()), self.initial.clone(), slice).await;
        snapshot.flatten().filter(|snapshot| snapshot.state_hash() == settled)
    }
}

/// Gets the initial state and a share of the node. Nothing is written before the share is ours.
async fn acquire(
    table: &Arc<Table>,
    entered: bool,
) -> Result<(Snapshot, Option<Arc<Vault>>, Share), String> {
    let (context, state) = (&table.context, table.challenge.initial_hash);
    let given = context.settings.machines.iter().find(|machine| machine.state_hash() == state);
    let into_memory = || {
        let known = context.shelf.clone().map(|shelf| shelf as Arc<dyn Source>);
        let (network, search) = (context.network.clone(), Request::Providers(table.id));
        Fetch::new(
            network,
            context.settings.referee,
            search,
            state,
            Arc::new(Heap::default()),
            known,
        )
    };
    let mut fetch = into_memory();
    let size = match given {
        Some(machine) => machine.memory_size(),
        None => fetch.summary().await.map_err(|error| error.to_string())?.memory_size,
    };
    let share = admit(table, size, entered).await?;
    let (shelf, challenge) = (context.shelf.clone(), table.challenge.clone());
    let vault = blocking(move || shelf.map(|shelf| shelf.vault(&challenge)).transpose()).await;
    let vault = vault.inspect_err(|error| tracing::error!("{error}")).unwrap_or(None);
    if let Some(machine) = given {
        return Ok((machine.at_step(Step(0)), vault, share));
    }
    let fetched = async {
        if let Some(vault) = &vault {
            fetch.redirect(vault.clone()).await?;
        }
        fetch.snapshot().await
    };
    let initial = match fetched.await {
        Err(FetchError::Store(error)) => {
            tracing::error!("{error}");
            fetch = into_memory();
            fetch.snapshot().await
        }
        other => other,
    };
    let initial = initial.map_err(|error| error.to_string())?;
    tracing::info!(state = %state.short(), chunks_fetched = fetch.fetched, "has the initial state");
    context.meters.chunks.inc_by(fetch.fetched);
    context.network.provide(state, vault.is_some());
    Ok((initial, vault, share))
}

/// Waits for room. The dispute's task drops this when entry closes.
async fn admit(table: &Table, size: u64, entered: bool) -> Result<Share, String> {
    let mut said = false;
    loop {
        let vaults = table.context.shelf.iter().flat_map(|shelf| shelf.vaults());
        let kept = vaults
            .filter(|vault| !matches!(vault.ending(), Ok(None)))
            .map(|vault| vault.bytes())
            .sum();
        match table.context.admission.admit(&table.challenge, size, kept, entered) {
            Ok(share) => return Ok(share),
            Err(Unfit::Ever(reason)) => return Err(reason),
            Err(Unfit::Now(_)) if said => {}
            Err(Unfit::Now(reason)) => {
                tracing::warn!("waiting for room: with the other disputes, {reason}")
            }
        }
        said = true;
        tokio::time::sleep(RETRY_ADMISSION).await;
    }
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
    for (step, state) in
        stored.iter().rev().step_by(stored.len().div_ceil(RECALLED_SNAPSHOTS).max(1))
    {
        party.recall_snapshot(*step, vault.snapshot(*step, *state)?);
        tracing::info!(step = step.0, "resumed a snapshot from the store");
    }
    Ok(())
}

async fn find_work(table: &Arc<Table>) -> u64 {
    let mut from = 0;
    loop {
        let table = table.clone();
        let party = table.context.identity.party();
        let search = move || {
            (from..from + WORK_BATCH)
                .find(|work| table.challenge.accepts_work(&table.id, &party, *work))
        };
        if let Some(work) = blocking(search).await {
            return work;
        }
        from += WORK_BATCH;
    }
}

/// Marks the dispute as finished in the store, and offers the final state if it is ours.
pub(super) async fn close(
    table: &Arc<Table>,
    mut bench: Option<Arc<Bench>>,
    status: Option<Status>,
) {
    let network = &table.context.network;
    let vault = table.context.shelf.as_ref().and_then(|shelf| shelf.existing(table.id));
    let Some(vault) = vault.filter(|vault| matches!(vault.ending(), Ok(None))) else { return };
    if bench.is_none() && status.as_ref().is_some_and(|status| status.standing == Standing::Won) {
        // We won while we were down, and may be the only one who has the result.
        bench = Bench::prepare(table.clone(), None).await.ok();
    }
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
