//! Getting a dispute's initial state, and room on the node to run it.

use super::Table;
use crate::{
    admission::{Demand, Room, Ticket, Wait},
    blocking,
    chunks::{Heap, Source},
    fetch::{Fetch, FetchError},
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
    ticket: &Ticket,
    entered: bool,
) -> Result<(Snapshot, Option<Arc<Vault>>), String> {
    let (context, challenge) = (&table.context, &table.challenge);
    let state = challenge.initial_hash;
    let given = context.settings.machines.iter().find(|machine| machine.state_hash() == state);
    let into_memory = || {
        let known = context.shelf.clone().map(|shelf| shelf as Arc<dyn Source>);
        let (network, referee) = (context.network.clone(), context.settings.referee);
        let search = Request::Providers(table.id);
        Fetch::new(network, referee, search, state, Arc::new(Heap::default()), known)
    };
    let mut fetch = into_memory();
    if !entered {
        context.admission.screen(challenge, 0)?;
    }
    let size = match given {
        Some(machine) => machine.memory_size(),
        None => fetch.summary().await.map_err(|error| error.to_string())?.memory_size,
    };
    if entered {
        ticket.set_demand(Demand::new(challenge, size, u64::MAX, 0.0));
        ticket.take_all();
    } else {
        ticket.set_demand(context.admission.screen(challenge, size)?);
    }
    wait_for(table, ticket, Room::Disk, || ()).await;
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
        wait_for(table, ticket, Room::Memory, queued).await;
        return Ok((machine.at_step(Step(0)), vault));
    }
    let stored = async {
        let Some(vault) = &vault else { return Ok(false) };
        fetch.redirect(vault.clone()).await?;
        fetch.listed = Some(context.downloads.begin(state));
        let downloaded = fetch.download().await;
        fetch.listed = None;
        downloaded.map(|()| true)
    };
    let is_stored = match stored.await {
        Err(FetchError::Store(error)) => {
            tracing::error!("{error}");
            fetch = into_memory();
            false
        }
        other => other.map_err(|error| error.to_string())?,
    };
    if is_stored {
        context.network.provide(state, true);
    }
    wait_for(table, ticket, Room::Memory, || is_stored.then(queued).unwrap_or_default()).await;
    let initial = fetch.snapshot().await.map_err(|error| error.to_string())?;
    tracing::info!(state = %state.short(), chunks_fetched = fetch.fetched, "has the initial state");
    context.meters.chunks.inc_by(fetch.fetched);
    Ok((initial, vault))
}

/// Waits for `room`, and calls `queued` if others have it. The dispute's task drops this when entry
/// closes.
pub(super) async fn wait_for(table: &Table, ticket: &Ticket, room: Room, queued: impl FnOnce()) {
    let mut queued = Some(queued);
    loop {
        let shelf = table.context.shelf.as_ref().filter(|_| room == Room::Disk);
        match ticket.take(room, shelf.map_or(0, |shelf| shelf.finished_bytes())) {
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
