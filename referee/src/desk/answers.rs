//! Responses, made once the batch is on disk, so that none tells of a record that could be lost.

use super::Desk;
use crate::ledger::Unlogged;
use prt_network::{
    PeerId, Receipt, Reply, Signed, StoreError, party_of, peer_of,
    wire::{Contact, Request, Response, Status, Summary},
};
use prt_protocol::{Hash, Outcome, PartyId, Refusal, Rules, Standing};
use std::time::{Duration, Instant};

/// The most finished disputes in a list.
const LISTED: usize = 32;
const CONTACTS: usize = 6;
/// Pages of logs go out this often, to all peers together, or reading could take all the desk's time.
const PAGE_INTERVAL: Duration = Duration::from_millis(25);
const PAGE_BURST: Duration = Duration::from_secs(1);

pub(super) enum Question {
    Settled(Response),
    Moved(Hash, Result<Signed<Receipt>, Unlogged>),
    Reading(Request),
}

pub(super) struct Pending {
    pub from: PeerId,
    pub question: Question,
    pub reply: Reply,
}

impl Desk {
    pub(super) fn answer(
        &self,
        Pending { from, question, reply }: Pending,
    ) -> Result<(), StoreError> {
        let response = match question {
            Question::Settled(response) => Some(response),
            Question::Moved(dispute, result) => self.moved(from, dispute, result)?,
            Question::Reading(request) => self.read(from, request)?,
        };
        reply.send(response.unwrap_or(Response::Unknown));
        Ok(())
    }

    fn moved(
        &self,
        from: PeerId,
        dispute: Hash,
        result: Result<Signed<Receipt>, Unlogged>,
    ) -> Result<Option<Response>, StoreError> {
        let first = result.is_ok();
        let result = match result {
            Ok(receipt) => Ok(receipt),
            Err(Unlogged::Repeated(index)) => {
                let original = self.archive.records(dispute, index, 1)?.pop();
                original.map(|record| record.receipt).ok_or(Refusal::Over)
            }
            Err(Unlogged::Refused(refusal)) => Err(refusal),
            Err(Unlogged::Misplaced(_)) => Err(Refusal::Over),
        };
        Ok(self.status(from, dispute)?.map(|status| Response::Moved { result, first, status }))
    }

    fn read(&self, from: PeerId, request: Request) -> Result<Option<Response>, StoreError> {
        Ok(match request {
            Request::Status(dispute) => self.status(from, dispute)?.map(Response::Status),
            Request::Live => Some(Response::Live(self.live().map(|(id, _)| *id).collect())),
            Request::Summaries(Some(id)) => {
                self.summary(id)?.map(|one| Response::Summaries(vec![one]))
            }
            Request::Summaries(None) => {
                let live = self.live().map(|(_, held)| held.ledger.summary(held.time(&self.clock)));
                let mut summaries: Vec<_> = live.collect();
                summaries.sort_by_key(|summary| summary.now);
                let stored = self.archive.listings(LISTED + summaries.len())?.into_iter();
                summaries.extend(stored.map(|row| row.summary).filter(|one| one.outcome.is_some()));
                Some(Response::Summaries(summaries))
            }
            // A party needs the challenge to play. All the rest is for onlookers, who can wait.
            Request::Records { limit: 2.., .. } if !self.may_serve_page() => Some(Response::Busy),
            Request::Records { dispute, from, limit } => {
                let records = self.archive.records(dispute, from, limit as usize)?;
                if records.len() > 1 {
                    self.next_page.set(self.next_page.get().max(Instant::now()) + PAGE_INTERVAL);
                }
                (!records.is_empty() || self.summary(dispute)?.is_some())
                    .then_some(Response::Records(records))
            }
            Request::Providers(dispute) => {
                self.rules(dispute).zip(self.archive.sender(dispute)?).map(|(rules, sender)| {
                    let submitter = self.contact(&sender);
                    let parties =
                        self.sample(rules.parties() as usize, |at| rules.party(at as u32));
                    Response::Contacts(submitter.into_iter().chain(parties).collect())
                })
            }
            Request::Winners(dispute) => Some(Response::Contacts(self.winners(dispute))),
            Request::Teammates(dispute) => self.rules(dispute).map(|rules| {
                Response::Contacts(
                    party_of(&from).map_or(Vec::new(), |me| self.teammates(rules, &me)),
                )
            }),
            _ => Some(Response::Declined("a referee holds no states".into())),
        })
    }

    fn may_serve_page(&self) -> bool {
        self.next_page.get() < Instant::now() + PAGE_BURST
    }

    fn rules(&self, dispute: Hash) -> Option<&Rules> {
        self.disputes.get(&dispute).map(|held| held.ledger.rules())
    }

    fn summary(&self, dispute: Hash) -> Result<Option<Summary>, StoreError> {
        Ok(match self.disputes.get(&dispute) {
            Some(held) => Some(held.ledger.summary(held.time(&self.clock))),
            None => self.archive.listing(dispute)?.map(|listing| listing.summary),
        })
    }

    fn status(&self, from: PeerId, dispute: Hash) -> Result<Option<Box<Status>>, StoreError> {
        let standing =
            self.rules(dispute).zip(party_of(&from)).map(|(rules, me)| rules.standing(&me));
        Ok(self.summary(dispute)?.map(|Summary { records, now, outcome, .. }| {
            Box::new(Status {
                records,
                now,
                standing: standing.unwrap_or(Standing::Absent),
                outcome,
            })
        }))
    }

    fn contact(&self, party: &PartyId) -> Option<Contact> {
        self.network.contact(&peer_of(party)?)
    }

    /// A few connected parties out of `count`, at random, so that whoever asks again meets others.
    fn sample(&self, count: usize, party: impl Fn(usize) -> Option<PartyId>) -> Vec<Contact> {
        let drawn = rand::seq::index::sample(&mut rand::rng(), count, count.min(4 * CONTACTS));
        drawn.into_iter().filter_map(|at| self.contact(&party(at)?)).take(CONTACTS).collect()
    }

    fn winners(&self, dispute: Hash) -> Vec<Contact> {
        match self.rules(dispute).map(|rules| (rules, rules.outcome())) {
            Some((rules, Some(Outcome::Settled { team, .. }))) => self
                .sample(rules.members(team).len(), |rank| rules.members(team).nth(rank).copied()),
            Some(_) => Vec::new(),
            // The dispute has left memory. Whoever is connected may have played in it.
            None => {
                let neighbours = self.network.neighbours();
                self.sample(neighbours.len(), |at| party_of(&neighbours[at]))
            }
        }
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
