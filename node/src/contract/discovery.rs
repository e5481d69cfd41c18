//! Finding the disputes that concern the node. It reads the contract's list, and needs no events.

use prt_chain::{Address, Block, Error, RefereeContract};
use prt_protocol::Hash;
use std::collections::{HashSet, VecDeque};

/// The most disputes of others that wait to be looked at. Past that, the search goes no further for now.
const MAX_QUEUED: usize = 4096;

#[derive(Default)]
pub(super) struct Discovery {
    /// How many disputes have been searched in a final block. The rest are searched again in each block, since a
    /// reorganisation may replace them.
    searched: u64,
    /// The others that have been queued, and may be found again.
    seen: HashSet<Hash>,
    own: VecDeque<Hash>,
    others: VecDeque<Hash>,
}

impl Discovery {
    /// `is_followed` says which disputes the node knows already.
    pub fn search(
        &mut self,
        contract: &RefereeContract,
        account: Address,
        head: &Block,
        finalized: Option<&Block>,
        is_followed: impl Fn(&Hash) -> bool,
    ) -> Result<(), Error> {
        let mut found = HashSet::new();
        let mut from = self.searched;
        for (block, is_final) in
            finalized.map(|block| (block, true)).into_iter().chain([(head, false)])
        {
            let count = contract.dispute_count(block)?;
            while from < count {
                let to = count.min(from + RefereeContract::SEARCH_PAGE);
                let page = contract.search(account, from..to, block)?;
                let new =
                    page.own.into_iter().filter(|id| !is_followed(id) && !self.own.contains(id));
                self.own.extend(new.collect::<Vec<_>>());
                let is_full = self.others.len() >= MAX_QUEUED;
                for id in page.others {
                    if !is_full && self.seen.insert(id) {
                        self.others.push_back(id);
                    }
                    found.insert(id);
                }
                if is_final && !is_full && self.searched == from {
                    self.searched = to;
                }
                from = to;
            }
        }
        self.seen.retain(|id| found.contains(id));
        Ok(())
    }

    /// The next dispute to look at. Those that the node has entered come first, and others only if it `has_room`.
    pub fn peek(&self, has_room: bool) -> Option<Hash> {
        self.own.front().or(self.others.front().filter(|_| has_room)).copied()
    }

    pub fn pop(&mut self) {
        self.own.pop_front().or_else(|| self.others.pop_front());
    }

    pub fn waiting(&self) -> usize {
        self.others.len()
    }

    /// Has a dispute that a reorganisation took away be found again if it comes back.
    pub fn forget(&mut self, id: &Hash) {
        self.seen.remove(id);
    }
}
