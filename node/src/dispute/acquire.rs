//! Getting a dispute's initial state, and the disk space and memory to run it.

use super::{Dispute, log_error};
use crate::{
    admission::{Demand, Resource, Wait},
    blocking,
    chunks::{ChunkSource, MemoryChunks},
    fetch::{Fetch, FetchError},
    job_store::JobStore,
    lock,
};
use prt_emulator::Snapshot;
use prt_network::wire::Request;
use prt_protocol::{Progress, Step};
use std::{sync::Arc, time::Duration};

const RETRY_ADMISSION: Duration = Duration::from_millis(250);

/// Gets the initial state and the job's store, or says why the node cannot play. Nothing is written
/// before disk space is granted. A job that waits for memory is fetched meanwhile, so that its
/// submitter may leave.
pub(super) async fn acquire(
    dispute: &Dispute,
    entered: bool,
) -> Result<(Snapshot, Option<Arc<JobStore>>), String> {
    let (context, challenge, job) = (&dispute.context, &dispute.challenge, &dispute.job);
    let (state, ticket) = (challenge.initial_hash, &dispute.ticket);
    let given = context.settings.machines.iter().find(|machine| machine.state_hash() == state);
    lock(&job.provider_requests).insert(context.settings.referee, Request::Providers(dispute.id));
    let into_memory = || {
        let known = context.store_dir.clone().map(|store_dir| store_dir as Arc<dyn ChunkSource>);
        let (network, provider_requests) = (context.network.clone(), job.provider_requests.clone());
        let sink = Arc::new(MemoryChunks::default());
        let mut fetch = Fetch::new(network, provider_requests, state, sink, known);
        fetch.quota = context.fetch_quota.clone();
        fetch
    };
    // If a step is cancelled halfway, its `Fetch` is dropped, and the job's next dispute starts a
    // new one.
    let resume = || lock(&job.fetch).take().unwrap_or_else(into_memory);
    let pause = |fetch| *lock(&job.fetch) = Some(fetch);
    // A party that has entered skips admission. With a panel, the referee's word for that is not
    // enough: one referee could take the whole node by saying that we entered all its disputes.
    let is_committed = entered && (!context.has_panel || dispute.was_admitted);
    if !is_committed {
        context.admission.check_alone(challenge, 0)?;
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
        ticket.set_demand(context.admission.check_alone(challenge, size)?);
    }
    wait_for(dispute, Resource::Disk, || ()).await;
    let (store_dir, terms) = (context.store_dir.clone(), challenge.clone());
    let store =
        blocking(move || store_dir.map(|store_dir| store_dir.begin(&terms)).transpose()).await;
    let store = store.inspect_err(|error| tracing::error!("{error}")).unwrap_or(None);
    let record_queued = async |is_queued| {
        if let Some(store) = store.clone() {
            let referee = challenge.referee;
            log_error(blocking(move || store.set_queued(referee, is_queued)).await);
        }
    };
    record_queued(context.has_panel && !is_committed).await;

    let queued = || dispute.set_progress(Progress::Queued);
    if let Some(machine) = given {
        if let Some((store, machine)) = store.clone().zip(Some(machine.clone())) {
            // Whoever collects the result checks its size against this.
            log_error(blocking(move || store.put_root_chunk(&machine)).await);
        }
        wait_for(dispute, Resource::Memory, queued).await;
        record_queued(false).await;
        return Ok((machine.at_step(Step(0)), store));
    }
    let download = async {
        let Some(store) = &store else { return Ok(false) };
        let mut fetch = resume();
        fetch.listed = Some(context.downloads.begin(state));
        let downloaded = async {
            fetch.redirect(store.clone()).await?;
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
    let is_stored = *job.is_stored.get_or_try_init(|| download).await?;
    wait_for(dispute, Resource::Memory, || is_stored.then(queued).unwrap_or_default()).await;
    record_queued(false).await;
    let load = async {
        let mut fetch = resume();
        let initial = fetch.snapshot().await.map_err(|error| error.to_string())?;
        tracing::info!(state = %state.short(), chunks_fetched = fetch.fetched, "has the initial state");
        context.metrics.chunks.inc_by(fetch.fetched);
        Ok::<_, String>(initial)
    };
    Ok((job.initial.get_or_try_init(|| load).await?.clone(), store))
}

/// Waits until `resource` is granted, and calls `queued` once if other disputes hold too much of
/// it. The dispute's task drops this future when entry closes.
pub(super) async fn wait_for(dispute: &Dispute, resource: Resource, queued: impl FnOnce()) {
    let mut queued = Some(queued);
    loop {
        let (context, store_dir) = (
            &dispute.context,
            dispute.context.store_dir.as_ref().filter(|_| resource == Resource::Disk),
        );
        let share = context.has_panel.then_some((dispute.challenge.referee, context.settings.keep));
        match dispute
            .ticket
            .take(resource, store_dir.map_or(0, |store_dir| store_dir.finished_bytes(share)))
        {
            Ok(()) => return,
            Err(Wait::EarlierDispute) => {}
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
