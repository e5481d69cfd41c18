//! Responses, made once the batch is on disk, so that none tells of a record that could be lost.

use super::Service;
use prt_audit::internal::NotRecorded;
use prt_network::{
    PeerId, Reply,
    runtime::now,
    wire::{Contact, MAX_PARTIES_ASKED, Request, Response, Status},
};
use prt_protocol::{Hash, Outcome, PartyId, Refusal, Rules, Standing};
use prt_records::{Receipt, Signed, Summary, party_of, peer_of, transcript::Record};
use prt_storage::StoreError;
use std::time::Duration;

/// The most finished disputes in a list.
const LISTED: usize = 32;
const CONTACTS: usize = 7;
/// Contacts are drawn from at most this many of the parties that have signed up and not yet entered.
const AT_WORK: usize = 1024;
/// One page of a transcript may go out this often, to all peers together. Without a limit, readers
/// could take all the referee's time.
const PAGE_INTERVAL: Duration = Duration::from_millis(25);
const PAGE_BURST: Duration = Duration::from_secs(1);

pub(super) enum Question {
    Answered(Result<Response, StoreError>),
    Moved(Hash, Result<Signed<Receipt>, NotRecorded>),
    Reading(Request),
}

pub(super) struct Pending {
    pub from: PeerId,
    pub question: Question,
    pub reply: Reply,
}

impl Service {
    pub(super) fn answer(&mut self, Pending { from, question, reply }: Pending) {
        let party = party_of(&from);
        if party.is_some_and(|party| self.takes_part(&party)) {
            self.network.prioritise(from);
        }
        let response = match question {
            Question::Answered(response) => response.map(Some),
            Question::Moved(dispute, result) => self.moved(party, dispute, result),
            Question::Reading(Request::Watch(watch)) => return self.watch(from, watch, reply),
            Question::Reading(request) => self.read(party, request),
        };
        // One old transcript that cannot be read must not end the disputes under way.
        let unreadable = |error: StoreError| {
            tracing::error!("{error}");
            Some(Response::Declined("the referee cannot read that part of its store".into()))
        };
        reply.send(response.unwrap_or_else(unreadable).unwrap_or(Response::Unknown));
    }

    /// Whether a dispute under way counts on `party`, to play or to serve the initial state.
    fn takes_part(&self, party: &PartyId) -> bool {
        self.live()
            .any(|(_, held)| held.sender == Some(*party) || held.ledger.rules().takes_part(party))
    }

    /// The disputes under way. The oldest comes first, so that all nodes queue them in one order.
    pub(super) fn live_ids(&self) -> Vec<Hash> {
        let mut live: Vec<_> = self.live().map(|(id, held)| (held.number, *id)).collect();
        live.sort_unstable();
        live.into_iter().map(|(_, id)| id).collect()
    }

    fn moved(
        &self,
        from: Option<PartyId>,
        dispute: Hash,
        result: Result<Signed<Receipt>, NotRecorded>,
    ) -> Result<Option<Response>, StoreError> {
        let first = result.is_ok();
        let result = match result {
            Ok(receipt) => Ok(receipt),
            Err(NotRecorded::Repeated(index)) => {
                let original = self.archive.records(dispute, index, 1)?.pop();
                original.map(|record| record.receipt).ok_or(Refusal::Over)
            }
            Err(NotRecorded::Refused(refusal)) => Err(refusal),
            Err(NotRecorded::Misplaced(_)) => Err(Refusal::Over),
        };
        Ok(self.status(from, dispute)?.map(|status| Response::Moved { result, first, status }))
    }

    fn read(
        &self,
        from: Option<PartyId>,
        request: Request,
    ) -> Result<Option<Response>, StoreError> {
        Ok(match request {
            Request::Status(dispute) => self.status(from, dispute)?.map(Response::Status),
            Request::Live => Some(Response::Live(self.live_ids())),
            Request::Parties(parties) => {
                let asked = parties.iter().take(MAX_PARTIES_ASKED);
                Some(Response::Parties(asked.map(|party| self.takes_part(party)).collect()))
            }
            Request::Details { dispute, required } => self.details(dispute, &required)?,
            Request::SignedOutcome { dispute, required } => {
                self.statement_for_release_2(dispute, &required)?
            }
            Request::SignedEvidence { dispute, required } => self.statement(dispute, &required)?,
            Request::Summaries(Some(id)) => {
                self.summary(id)?.map(|one| Response::Summaries(vec![one]))
            }
            Request::Summaries(None) => {
                let live = self.live().map(|(_, held)| held.ledger.summary(held.time()));
                let mut summaries: Vec<_> = live.collect();
                summaries.sort_by_key(|summary| summary.now);
                let stored = self.archive.listings(LISTED + summaries.len())?.into_iter();
                summaries.extend(stored.map(|row| row.summary).filter(|one| one.outcome.is_some()));
                Some(Response::Summaries(summaries))
            }
            // A party needs the challenge to play. All the rest is for onlookers, who can wait.
            Request::Records { limit: 2.., .. }
            | Request::RecordsV2 { limit: 2.., .. }
            | Request::RecordsV3 { limit: 2.., .. }
                if !self.may_serve_page() =>
            {
                Some(Response::Busy)
            }
            Request::Records { dispute, from, limit } => {
                self.page_for_release_1(dispute, from, limit)?
            }
            Request::RecordsV2 { dispute, from, limit } => {
                self.page(dispute, from, limit)?.map(|page| self.page_for_release_2(page))
            }
            Request::RecordsV3 { dispute, from, limit } => {
                self.page(dispute, from, limit)?.map(Response::RecordsV2)
            }
            Request::Providers(dispute) => {
                self.rules(dispute).zip(self.archive.sender(dispute)?).map(|(rules, sender)| {
                    let submitter = self.contact(&sender);
                    // Parties that are still fetching can pass chunks among themselves.
                    let at_work: Vec<_> = rules.awaited().take(AT_WORK).copied().collect();
                    let party = |at: usize| {
                        at_work
                            .get(at)
                            .copied()
                            .or_else(|| rules.party((at - at_work.len()) as u32))
                    };
                    let others = |at| party(at).filter(|other| Some(*other) != from);
                    let parties = self.sample(at_work.len() + rules.parties() as usize, others);
                    Response::Contacts(submitter.into_iter().chain(parties).collect())
                })
            }
            Request::Winners(dispute) => Some(Response::Contacts(self.winners(dispute)?)),
            Request::Teammates(dispute) => self.rules(dispute).map(|rules| {
                Response::Contacts(from.map_or(Vec::new(), |me| self.teammates(rules, &me)))
            }),
            _ => Some(Response::Declined("a referee holds no states".into())),
        })
    }

    pub(super) fn page(
        &self,
        id: Hash,
        from: u64,
        limit: u32,
    ) -> Result<Option<Vec<Record>>, StoreError> {
        let records = self.archive.records(id, from, limit as usize)?;
        if records.len() > 1 {
            self.next_page.set(self.next_page.get().max(now()) + PAGE_INTERVAL);
        }
        Ok((!records.is_empty() || self.summary(id)?.is_some()).then_some(records))
    }

    fn may_serve_page(&self) -> bool {
        self.next_page.get() < now() + PAGE_BURST
    }

    pub(super) fn rules(&self, dispute: Hash) -> Option<&Rules> {
        self.disputes.get(&dispute).map(|held| held.ledger.rules())
    }

    fn summary(&self, dispute: Hash) -> Result<Option<Summary>, StoreError> {
        Ok(match self.disputes.get(&dispute) {
            Some(held) => Some(held.ledger.summary(held.time())),
            None => self.archive.listing(dispute)?.map(|listing| listing.summary),
        })
    }

    pub(super) fn status(
        &self,
        from: Option<PartyId>,
        dispute: Hash,
    ) -> Result<Option<Box<Status>>, StoreError> {
        let standing = match (from, self.rules(dispute)) {
            (Some(party), Some(rules)) => rules.standing(&party),
            (Some(party), None) if self.archive.has_won(dispute, &party)? => Standing::Won,
            _ => Standing::Absent,
        };
        Ok(self.summary(dispute)?.map(|Summary { records, now, outcome, .. }| {
            Box::new(Status { records, now, standing, outcome })
        }))
    }

    fn contact(&self, party: &PartyId) -> Option<Contact> {
        self.network.contact(&peer_of(party)?)
    }

    /// A few connected parties out of `count`, at random, so that whoever asks again meets others.
    fn sample(&self, count: usize, party: impl Fn(usize) -> Option<PartyId>) -> Vec<Contact> {
        let drawn = rand::seq::index::sample(
            &mut self.network.runtime().rng(),
            count,
            count.min(4 * CONTACTS),
        );
        drawn.into_iter().filter_map(|at| self.contact(&party(at)?)).take(CONTACTS).collect()
    }

    fn winners(&self, dispute: Hash) -> Result<Vec<Contact>, StoreError> {
        Ok(match self.rules(dispute).map(|rules| (rules, rules.outcome())) {
            Some((rules, Some(Outcome::Settled { team, .. }))) => self
                .sample(rules.members(team).len(), |rank| rules.members(team).nth(rank).copied()),
            Some(_) => Vec::new(),
            None => {
                let winners = self.archive.result(dispute)?.map_or(Vec::new(), |over| over.winners);
                self.sample(winners.len(), |rank| winners.get(rank).copied())
            }
        })
    }

    /// The member before `party`, and its parent in a binary tree by rank. That joins the whole
    /// team with at most five links for each member, and reveals no roster.
    fn teammates(&self, rules: &Rules, party: &PartyId) -> Vec<Contact> {
        let Standing::Playing { seat, .. } = rules.standing(party) else { return Vec::new() };
        let (Some(team), Some(before)) = (seat.teams.last(), seat.rank.checked_sub(1)) else {
            return Vec::new();
        };
        let mut ranks = vec![before / 2, before];
        ranks.dedup();
        let members = ranks.into_iter().filter_map(|rank| rules.members(*team).nth(rank as usize));
        members.filter_map(|member| self.contact(member)).collect()
    }
}
