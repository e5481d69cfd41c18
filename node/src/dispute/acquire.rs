//! Getting a dispute's initial state, and room on the node to run it.

use super::Table;
use crate::{
    admission::{Demand, Room, Wait},
    blocking,
    chunks::{Heap, Source},
    fetch::{Fetch, FetchError},
    lock,
    vault::Vault,
};
use prt_emulator::Snapshot;
use prt_network::wire::Request;
use prt_protocol::{Progress, Step};
use std::{sync::Arc, time::Duration};

const RETRY_ADMISSION: Duration = Duration::from_millis(250);

/// Gets the initial state and the store. Nothing is written before there is room on disk. A job
/// that waits for memory is fetched meanwhile, so that its submitter may leave.
pub(super) async fn acquire(
    table: &Table,
    entered: bool,
) -> Result<(Snapshot, Option<Arc<Vault>>), String> {
    let (context, challenge, job) = (&table.context, &table.challenge, &table.job);
    let (state, ticket) = (challenge.initial_hash, &table.ticket);
    let given = context.settings.machines.iter().find(|machine| machine.state_hash() == state);
    lock(&job.searches).insert(context.settings.referee, Request::Providers(table.id));
    let into_memory = || {
        let known = context.shelf.clone().map(|shelf| shelf as Arc<dyn Source>);
        let (network, searches) = (context.network.clone(), job.searches.clone());
        Fetch::new(network, searches, state, Arc::new(Heap::default()), known)
    };
    // A step that is dropped halfway takes the download with it, and the next dispute begins a new one.
    let resume = || lock(&job.fetch).take().unwrap_or_else(into_memory);
    let pause = |fetch| *lock(&job.fetch) = Some(fetch);
    // One referee of a panel could take the whole node by saying that we are in all its disputes.
    let is_committed = entered && (!context.has_panel || table.is_resumed);
    if !is_committed {
        context.admission.screen(challenge, 0)?;
    }
    let measure = async {
        let mut fetch = resume();
        let summary = fetch.summary().await.map_err(|error| error.to_string())?;
        pause(fetch);
        Ok::<_, String>(summary.memory_size)
    };
    let size = match given {
        Some(machine) => machine.memory_size(),
        None => *job.machine_bytes.get_or_try_init(|| measure).await?,
    };
    if is_committed {
        ticket.set_demand(Demand::new(challenge, size, u64::MAX, 0.0));
        ticket.take_all();
    } else {
        ticket.set_demand(context.admission.screen(challenge, size)?);
    }
    wait_for(table, Room::Disk, || ()).await;
    let (shelf, terms) = (context.shelf.clone(), challenge.clone());
    let vault = blocking(move || shelf.map(|shelf| shelf.vault(&terms)).transpose()).await;
    let vault = vault.inspect_err(|error| tracing::error!("{error}")).unwrap_or(None);

    let queued = || table.set_progress(Progress::Queued);
    if let Some(machine) = given {
        if let Some((vault, machine)) = vault.clone().zip(Some(machine.clone())) {
            // Whoever collects the result checks its size against this.
            let stored = blocking(move || vault.put_root_chunk(&machine)).await;
            stored.unwrap_or_else(|error| tracing::error!("{error}"));
        }
        wait_for(table, Room::Memory, queued).await;
        return Ok((machine.at_step(Step(0)), vault));
    }
    let store = async {
        let Some(vault) = &vault else { return Ok(false) };
        let mut fetch = resume();
        fetch.listed = Some(context.downloads.begin(state));
        let downloaded = async {
            fetch.redirect(vault.clone()).await?;
            fetch.download().await
        };
        match downloaded.await {
            Err(FetchError::Store(error)) => {
                tracing::error!("{error}");
                return Ok(false);
            }
            other => other.map_err(|error| error.to_string())?,
        }
        fetch.listed = None;
        pause(fetch);
        context.network.provide(state, true);
        Ok::<_, String>(true)
    };
    let is_stored = *job.is_stored.get_or_try_init(|| store).await?;
    wait_for(table, Room::Memory, || is_stored.then(queued).unwrap_or_default()).await;
    let load = async {
        let mut fetch = resume();
        let initial = fetch.snapshot().await.map_err(|error| error.to_string())?;
        tracing::info!(state = %state.short(), chunks_fetched = fetch.fetched, "has the initial state");
        context.meters.chunks.inc_by(fetch.fetched);
        Ok::<_, String>(initial)
    };
    Ok((job.initial.get_or_try_init(|| load).await?.clone(), vault))
}

/// Waits for `room`, and calls `queued` if others have it. The dispute's task drops this when entry
/// closes.
pub(super) async fn wait_for(table: &Table, room: Room, queued: impl FnOnce()) {
    let mut queued = Some(queued);
    loop {
        let (context, shelf) =
            (&table.context, table.context.shelf.as_ref().filter(|_| room == Room::Disk));
        let share = context.has_panel.then_some((table.challenge.referee, context.settings.keep));
        match table.ticket.take(room, shelf.map_or(0, |shelf| shelf.finished_bytes(share))) {
            Ok(()) => return,
            Err(Wait::Turn) => {}
            Err(Wait::Full(reason)) => {
                if let Some(queued) = queued.take() {
                    tracing::warn!("waiting for room: with the other disputes, {reason}");
                    queued();
                }
            }
        }
        tokio::time::sleep(RETRY_ADMISSION).await;
    }
}
