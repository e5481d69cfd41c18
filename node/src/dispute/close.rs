//! What a node stores and offers when a dispute is over.

use super::{Dispute, log_error, solver::Solver};
use crate::blocking;
use prt_network::wire::{Request, Response, Status};
use prt_protocol::Standing;
use std::sync::Arc;

/// Marks the dispute as finished in the store. If our final state is the settled one, stores it and
/// offers it to peers.
pub(super) async fn close(
    dispute: &Arc<Dispute>,
    mut solver: Option<Arc<Solver>>,
    status: Option<Status>,
) {
    let network = &dispute.context.network;
    let Some(store_dir) = &dispute.context.store_dir else { return };
    let own = dispute.challenge.referee;
    if store_dir.existing(&dispute.challenge).is_some_and(|store| store.is_over(&own) == Some(true))
    {
        return;
    }
    let settled = status.as_ref().and_then(|status| status.outcome?.final_state_hash());
    // Until the result is stored, whoever asks is told that it is coming.
    let _storing = settled.map(|state| dispute.context.downloads.begin(state));
    if solver.is_none() && status.as_ref().is_some_and(|status| status.standing == Standing::Won) {
        // We won while we were down, and may be the only party that has the result. The wait has a
        // limit because, if our store is lost too, perhaps nobody serves the initial state any
        // more.
        let longest = dispute.challenge.max_wait.unwrap_or(dispute.challenge.entry_window);
        let prepared = Solver::prepare(dispute.clone(), true);
        solver = tokio::time::timeout(longest.into(), prepared).await.ok().and_then(Result::ok);
    }
    let store =
        store_dir.existing(&dispute.challenge).filter(|store| store.is_over(&own).is_some());
    let Some(store) = store else { return };
    let mut final_state = None;
    if let (Some(solver), Some(settled)) = (solver, settled)
        && solver.store_final_state(store.clone(), settled).await
    {
        final_state = Some(settled);
    }
    log_error(blocking(move || store.end(own, final_state)).await);
    let Some(state) = final_state else { return };
    network.provide(state, true);
    // Dial the submitter, which may be unable to dial us.
    let referee = dispute.context.settings.referee;
    if let Ok(Response::Contacts(contacts)) =
        network.request(referee, Request::Providers(dispute.id)).await
    {
        contacts.into_iter().take(1).for_each(|submitter| network.connect_for(referee, submitter));
    }
}
