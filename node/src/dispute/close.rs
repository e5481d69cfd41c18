//! What a node stores and offers when a dispute is over.

use super::{Dispute, log_error, solver::Solver};
use prt_protocol::{Standing, party_state::Stop};
use std::{collections::BTreeSet, sync::Arc};

/// Marks the dispute as finished in the store. If our final state is the settled one, stores it, offers it to
/// peers, and returns true.
pub(super) async fn store_result(
    dispute: &Arc<Dispute>,
    mut solver: Option<Arc<Solver>>,
    stop: &Stop,
) -> bool {
    let Some(store_dir) = &dispute.context.store_dir else { return false };
    let referee = dispute.challenge.referee;
    dispute.until_store_has_begun().await;
    if store_dir
        .existing(&dispute.challenge)
        .is_some_and(|store| store.is_over(&referee) == Some(true))
    {
        return false;
    }
    let status = match stop {
        Stop::Ended(ended) => Some(&ended.status),
        Stop::Unknown | Stop::CannotPlay { .. } => None,
    };
    let settled = status.and_then(|status| status.outcome?.final_state_hash());
    // Until the result is stored, whoever asks is told that it is coming.
    let _storing = settled.map(|state| dispute.context.downloads.begin(state));
    if solver.is_none() && status.is_some_and(|status| status.standing == Standing::Won) {
        // We won while we were down, and may be the only party that has the result. The wait has a
        // limit because, if our store is lost too, perhaps nobody serves the initial state any
        // more.
        let longest = dispute.challenge.max_wait.unwrap_or(dispute.challenge.entry_window);
        let prepared = Solver::prepare(dispute.clone(), true);
        solver = tokio::time::timeout(longest.into(), prepared).await.ok().and_then(Result::ok);
        dispute.until_store_has_begun().await;
    }
    let store =
        store_dir.existing(&dispute.challenge).filter(|store| store.is_over(&referee).is_some());
    let Some(store) = store else { return false };
    let mut final_state = None;
    if let (Some(solver), Some(settled)) = (solver, settled)
        && solver.store_final_state(store.clone(), settled).await
    {
        final_state = Some(settled);
    }
    let ending = store.clone();
    log_error(dispute.runtime().blocking(move || ending.end(referee, final_state)).await);
    for offer in store.offers().into_iter().chain(final_state).collect::<BTreeSet<_>>() {
        dispute.context.network.provide(offer, true);
    }
    final_state.is_some()
}
