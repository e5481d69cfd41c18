//! What changes a dispute: challenges, moves, updates and the passing of time.

use super::{
    Dispute, Service,
    responses::{Pending, Question},
};
use prt_audit::internal::{Ledger, NotRecorded};
use prt_network::{
    Event, PeerId, Verdict,
    wire::{Gossip, Notice, Request, Response, TRY_AGAIN_LATER},
};
use prt_protocol::{self as protocol, Answer, Challenge, Hash, Millis, Move, Update, UpdateKind};
use prt_records::{
    Receipt, Signed, party_of, peer_of,
    transcript::{Input, Record},
};
use prt_storage::StoreError;

impl Service {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::Tick { at, .. } => {
                self.advance(at);
                // Deadlines are checked only on a tick. By then, every move that arrived earlier has
                // been applied.
                for id in self.live().map(|(id, _)| *id).collect::<Vec<_>>() {
                    let _ = self.record(id, Input::Timeout);
                }
            }
            Event::Shed { whom, at, .. } => self.shed(whom, at),
            Event::Flushed { flush, at, .. } => {
                self.advance(at);
                self.flushes_done = flush;
            }
            Event::Request { from, request, arrived, reply } => {
                self.advance(arrived);
                let question = match *request {
                    Request::Submit(challenge) => Question::Answered(self.submit(from, challenge)),
                    Request::Move(mv) => self.handle_move(from, mv),
                    Request::Update(update) => self.handle_update(from, update),
                    other => Question::Reading(other),
                };
                self.batch.replies.push(Pending { from, question, reply });
            }
            Event::Gossip(_, pending) => self.network.validate_gossip(pending, Verdict::Ignore),
            _ => {}
        }
    }

    /// Applies `input` to a dispute in memory, and queues the record and all that follows from it.
    pub(super) fn record(
        &mut self,
        id: Hash,
        input: Input,
    ) -> Result<Signed<Receipt>, NotRecorded> {
        let dispute =
            self.disputes.get_mut(&id).ok_or(NotRecorded::Misplaced("no such dispute"))?;
        let receipt = self.identity.sign(dispute.ledger.extend(dispute.time(), &input)?);
        self.batch.records.push(Record { input, receipt: receipt.clone() });
        for event in dispute.ledger.events() {
            self.on_event(id, event);
        }
        Ok(receipt)
    }

    fn on_event(&mut self, dispute: Hash, event: protocol::Event) {
        self.batch.standings_changed |= !matches!(event, protocol::Event::Entered { .. });
        let notices = &mut self.batch.notices;
        match event {
            protocol::Event::Prompted { team, prompt } => {
                notices.insert((dispute, team), Notice::Prompted(prompt));
            }
            protocol::Event::Answered { team, .. } => {
                notices.insert((dispute, team), Notice::Waiting);
            }
            protocol::Event::MatchEnded { teams, winner, .. } => {
                for team in teams {
                    let notice = if Some(team) == winner { Notice::Waiting } else { Notice::Out };
                    notices.insert((dispute, team), notice);
                }
            }
            protocol::Event::MatchDrawn { teams, .. } => {
                notices.extend(teams.map(|team| ((dispute, team), Notice::Waiting)));
            }
            protocol::Event::Finished(outcome) => {
                let details = self.disputes[&dispute].ledger.details(Millis(0));
                let name = details.outcome_name();
                let text = details.outcome_text();
                tracing::info!(dispute = %dispute.short(), "{}", text.unwrap_or_default());
                self.metrics.outcomes.get_or_create(&[("outcome", name.unwrap_or_default())]).inc();
                self.batch.announcements.push(Gossip::Outcome { dispute, outcome });
                self.record(dispute, Input::Outcome(outcome)).expect("the rules just gave it");
            }
            _ => {}
        }
    }

    fn submit(&mut self, from: PeerId, signed: Signed<Challenge>) -> Result<Response, StoreError> {
        let challenge = &signed.body;
        let own = self.identity.party();
        let declined = |reason: String| Ok(Response::Declined(reason));
        let signer = peer_of(&challenge.submitter).filter(|_| signed.is_by(&challenge.submitter));
        let (Some(submitter), Some(sender)) = (signer, party_of(&from)) else {
            return declined("a challenge must be signed by its submitter".into());
        };
        if challenge.submitter != own && !self.settings.allow.contains(&challenge.submitter) {
            let allow = self.network.setting_names().of("allow");
            return declined(format!(
                "this key may not submit; start the referee with {allow} {submitter}"
            ));
        }
        if challenge.referee != own {
            return declined("the challenge names another referee".into());
        }
        let id = challenge.id();
        if let Some(first) = self.archive.records(id, 0, 1)?.pop() {
            return Ok(Response::Opened(first.receipt));
        }
        // A challenge is public, so anybody could send it again.
        if self.archive.sender(id)?.is_some() {
            return declined("this challenge was played and pruned; give it another nonce".into());
        }
        // It has come twice before its first record is stored.
        if self.disputes.contains_key(&id) {
            return Ok(Response::Busy);
        }
        if self.live().count() >= self.settings.max_disputes {
            let most = self.settings.max_disputes;
            return declined(format!(
                "the referee has {most} disputes under way; {TRY_AGAIN_LATER}"
            ));
        }
        if challenge.entry_limit > Challenge::ENTRY_LIMIT {
            return declined(format!(
                "this referee takes at most {} entries",
                Challenge::ENTRY_LIMIT
            ));
        }
        if challenge.machine_version != Challenge::MACHINE_VERSION {
            let asked = challenge.machine_version;
            let known = Challenge::MACHINE_VERSION;
            return declined(format!(
                "this referee verifies version {known} of the machine, and not {asked}"
            ));
        }
        let ledger = match Ledger::new(challenge.clone()) {
            Ok(ledger) => ledger,
            Err(error) => return declined(error.to_string()),
        };
        tracing::info!(dispute = %id.short(), %submitter, "opened");
        self.batch.senders.push((id, sender));
        self.batch.standings_changed = true;
        self.archive.set_aside_transcript(id);
        let number = self.disputes.values().map(|held| held.number + 1).max().unwrap_or(0);
        let clock = self.clock.fork(Millis(0));
        self.disputes.insert(id, Dispute { number, ledger, clock, sender: Some(sender) });
        self.batch.announcements.push(Gossip::Challenge(signed.clone()));
        self.batch.announcements.extend(self.for_release_1(challenge).map(Gossip::Challenge));
        Ok(Response::Opened(self.record(id, Input::Challenge(signed)).expect("the ledger is new")))
    }

    fn handle_move(&mut self, from: PeerId, mv: Signed<Move>) -> Question {
        let kind = if matches!(mv.body.answer, Answer::Commit { .. }) { "entry" } else { "answer" };
        let is_signed = party_of(&from).is_some_and(|sender| mv.is_by(&sender));
        self.record_and_count(mv.body.dispute, kind, is_signed.then_some(Input::Move(mv)))
    }

    fn handle_update(&mut self, from: PeerId, update: Signed<Update>) -> Question {
        // A party must send its updates over its own connection. Otherwise anyone who had read the
        // transcript could repeat its withdrawal, or keep entry waiting in its name. A submitter
        // connects under another key than it signs with, so a cancellation is exempt.
        let (kind, signer) = match update.body.kind {
            UpdateKind::Cancel => ("cancellation", Some(update.signer)),
            UpdateKind::SignUp { .. } => ("sign-up", party_of(&from)),
            UpdateKind::Withdraw { .. } => ("withdrawal", party_of(&from)),
            _ => ("progress", party_of(&from)),
        };
        let is_signed = signer.is_some_and(|signer| update.is_by(&signer));
        self.record_and_count(update.body.dispute, kind, is_signed.then_some(Input::Update(update)))
    }

    /// Records what a peer sent, and counts it in the metrics. `signed` is `None` if its signature does
    /// not hold.
    fn record_and_count(
        &mut self,
        dispute: Hash,
        kind: &'static str,
        signed: Option<Input>,
    ) -> Question {
        let result = match signed {
            Some(input) => self.record(dispute, input),
            None => {
                let reason = "a move must be signed by its sender".into();
                Err(NotRecorded::Refused(protocol::Refusal::Invalid(reason)))
            }
        };
        let name = match &result {
            Ok(_) => "logged",
            Err(NotRecorded::Repeated(_)) => "repeated",
            Err(_) => "refused",
        };
        self.metrics.moves.get_or_create(&[("kind", kind), ("result", name)]).inc();
        Question::Moved(dispute, result)
    }
}
