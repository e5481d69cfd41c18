//! What a node stores and offers when a dispute is over.

use super::{
    Table,
    bench::{Bench, complain},
};
use crate::blocking;
use prt_emulator::Snapshot;
use prt_network::wire::{Request, Response, Status};
use prt_protocol::Standing;
use std::sync::Arc;

/// Marks the dispute as finished in the store, and offers the final state if it is ours.
pub(super) async fn close(
    table: &Arc<Table>,
    mut bench: Option<Arc<Bench>>,
    status: Option<Status>,
) {
    let network = &table.context.network;
    let Some(shelf) = &table.context.shelf else { return };
    let own = table.challenge.referee;
    if shelf.existing(&table.challenge).is_some_and(|vault| vault.is_over(&own) == Some(true)) {
        return;
    }
    if bench.is_none() && status.as_ref().is_some_and(|status| status.standing == Standing::Won) {
        // We won while we were down, and may be the only one who has the result. If our store is lost
        // too, it may be that nobody serves the initial state any more.
        let longest = table.challenge.max_wait.unwrap_or(table.challenge.entry_window);
        let prepared = Bench::prepare(table.clone(), true);
        bench = tokio::time::timeout(longest.into(), prepared).await.ok().and_then(Result::ok);
    }
    let vault = shelf.existing(&table.challenge).filter(|vault| vault.is_over(&own).is_some());
    let Some(vault) = vault else { return };
    let settled = status.and_then(|status| status.outcome?.final_state_hash());
    let snapshot = match bench.zip(settled) {
        Some((bench, settled)) => bench.final_state(settled).await,
        None => None,
    };
    let final_state = snapshot.as_ref().map(Snapshot::state_hash);
    let store = move || {
        snapshot
            .map_or(Ok(()), |last| vault.put_snapshot(&last))
            .and_then(|()| vault.end(own, final_state))
    };
    complain(blocking(store).await);
    let Some(state) = final_state else { return };
    network.provide(state, true);
    // The submitter may be unable to dial us.
    let referee = table.context.settings.referee;
    if let Ok(Response::Contacts(contacts)) =
        network.request(referee, Request::Providers(table.id)).await
    {
        contacts.into_iter().take(1).for_each(|submitter| network.connect_for(referee, submitter));
    }
}
