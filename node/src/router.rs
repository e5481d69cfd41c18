//! A node's loop for one referee: it hears of disputes, and starts a task for each.

use crate::{
    dispute,
    node::Context,
    referee::{JobNews, Referee},
    store_dir::StoreDir,
};
use prt_network::runtime::now;
use prt_protocol::{Challenge, Hash};
use std::{collections::BTreeMap, sync::Arc};
use tokio::task::JoinSet;
use tracing::Instrument;

/// The most disputes that one router follows or queues, however many its referee announces.
const MAX_DISPUTES: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Followed {
    Playing,
    /// It is over for us, but under way for others.
    Left,
}

struct Router<R> {
    context: Arc<Context>,
    referee: R,
    disputes: BTreeMap<Hash, Followed>,
    tasks: JoinSet<Hash>,
}

/// Plays the disputes of `referee`, first those that the store has, until its news end.
pub(crate) async fn run(context: Arc<Context>, referee: impl Referee) {
    let stored = context.store_dir.as_deref().map(StoreDir::unfinished).unwrap_or_default();
    let mut router = Router { context, referee, disputes: BTreeMap::new(), tasks: JoinSet::new() };
    for challenge in stored {
        if let Some(id) = router.referee.dispute_of(&challenge) {
            router.follow(id, Some(challenge));
        }
    }
    loop {
        tokio::select! {
            biased;
            Some(ended) = router.tasks.join_next() => match ended {
                Ok(id) => drop(router.disputes.insert(id, Followed::Left)),
                Err(error) => tracing::error!(%error, "a dispute's task failed"),
            },
            news = router.referee.next_news() => match news {
                Some(JobNews::Opened(id, challenge)) => router.follow(id, challenge.map(|terms| *terms)),
                Some(JobNews::Live { live, reopened }) => router.on_live(&live, &reopened),
                None => return,
            },
        }
    }
}

impl<R: Referee> Router<R> {
    fn on_live(&mut self, live: &[Hash], reopened: &[Hash]) {
        self.disputes.retain(|id, followed| {
            let is_kept =
                *followed == Followed::Playing || live.contains(id) && !reopened.contains(id);
            if !is_kept {
                self.referee.forget(*id);
            }
            is_kept
        });
        for id in live {
            self.follow(*id, None);
        }
        self.context.admission.with(|queue| queue.set_order(live, now()));
    }

    fn follow(&mut self, id: Hash, known: Option<Challenge>) {
        if self.disputes.contains_key(&id) || self.disputes.len() >= MAX_DISPUTES {
            return;
        }
        self.disputes.insert(id, Followed::Playing);
        let context = self.context.clone();
        let ticket = context.admission.enqueue(id);
        let joined = self.referee.join(id, known);
        let referee = context.has_panel().then(|| tracing::field::display(&self.referee));
        let span = tracing::info_span!("dispute", id = %id.short(), referee);
        let task = async move {
            dispute::play(context, id, ticket, joined.await).await;
            id
        };
        self.tasks.spawn(task.instrument(span));
    }
}
