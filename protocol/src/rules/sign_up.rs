//! Who has signed up, and how long the outermost entry waits for them.

use super::Rules;
use crate::{
    Absence, Accepted, Millis, Outcome, PartyId, Progress, Refusal, TournamentId, Turnout, Update,
    UpdateKind, VoidCause,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    mem::discriminant,
};

/// How many times in all a party's change of activity is recorded before its next report is due.
/// With the report interval, this bounds the records that one sign-up can cause.
const EARLY_CHANGES: u8 = 8;

/// The last recorded update of a party that has not entered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct LastUpdate {
    time: Millis,
    record: u64,
    early_changes: u8,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct SignUps {
    /// The parties that have signed up, and neither entered nor withdrawn.
    at_work: BTreeMap<PartyId, (LastUpdate, Progress)>,
    withdrawn: BTreeMap<PartyId, (LastUpdate, String)>,
    /// The time and record of the last update of each party in `at_work`.
    update_times: BTreeSet<(Millis, u64)>,
    /// Only `fetching`, `queued` and `running` are maintained. [`Rules::turnout`] fills in the
    /// rest.
    turnout: Turnout,
    /// The required parties that have not entered.
    required: BTreeSet<PartyId>,
    /// When entry closed.
    closed: Option<Millis>,
}

impl SignUps {
    pub fn new(required: &[PartyId]) -> Self {
        Self { required: required.iter().copied().collect(), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.at_work.len() + self.withdrawn.len()
    }

    fn last_update(&self, party: &PartyId) -> Option<LastUpdate> {
        let at_work = self.at_work.get(party).map(|held| held.0);
        at_work.or_else(|| self.withdrawn.get(party).map(|held| held.0))
    }

    fn remove(&mut self, party: &PartyId) {
        self.withdrawn.remove(party);
        if let Some((last, progress)) = self.at_work.remove(party) {
            self.update_times.remove(&(last.time, last.record));
            *self.turnout.count_of(progress) -= 1;
        }
    }

    pub fn note_entry(&mut self, party: &PartyId) {
        self.remove(party);
        self.required.remove(party);
    }

    pub fn awaits(&self, party: &PartyId) -> bool {
        self.at_work.contains_key(party) || self.required.contains(party)
    }

    fn awaited_required(&self) -> impl Iterator<Item = &PartyId> {
        self.required.iter().filter(|party| !self.withdrawn.contains_key(party))
    }
}

impl Rules {
    /// Applies an update that arrived from `party` at `now`, as [`handle_move`](Self::handle_move)
    /// applies a move.
    ///
    /// To keep the transcript small, a report of progress is recorded only once in each [report
    /// interval](crate::Challenge::report_interval), and up to 8 more times in all when the party's
    /// activity changes. Any other report yields [`Accepted::Repeated`].
    ///
    /// # Errors
    ///
    /// A refused update changes nothing.
    ///
    /// - [`Refusal::OtherDispute`], [`Refusal::Over`]: it is not for a dispute in progress here.
    /// - [`Refusal::NotOnRoster`], [`Refusal::WeakWork`]: `party` may not sign up.
    /// - [`Refusal::NotPrompted`]: `party` has already entered.
    /// - [`Refusal::Late`]: entry has closed.
    /// - [`Refusal::Invalid`]: the challenge does not accept such an update, `party` has not signed
    ///   up, the reason for a withdrawal is too long, or someone other than the submitter cancels.
    pub fn handle_update(
        &mut self,
        now: Millis,
        party: PartyId,
        update: &Update,
    ) -> Result<Accepted, Refusal> {
        if update.dispute != self.id {
            return Err(Refusal::OtherDispute);
        }
        if self.challenge.version() == 1 {
            let reason = "a challenge of version 1 takes no sign-up and no cancellation";
            return Err(Refusal::Invalid(reason.into()));
        }
        let now = now.max(self.now);
        match &update.kind {
            UpdateKind::Cancel => self.cancel(now, party),
            UpdateKind::SignUp { work } => {
                self.check_may_sign_up(now, &party)?;
                if !self.challenge.accepts_work(&self.id, &party, *work) {
                    return Err(Refusal::WeakWork);
                }
                Ok(self.report(now, party, Progress::Fetching))
            }
            UpdateKind::Progress(progress) => {
                self.check_has_signed_up(now, &party)?;
                Ok(self.report(now, party, *progress))
            }
            UpdateKind::Withdraw { reason } => self.withdraw(now, party, reason),
        }
    }

    fn check_may_sign_up(&self, now: Millis, party: &PartyId) -> Result<(), Refusal> {
        if self.outcome.is_some() {
            Err(Refusal::Over)
        } else if self.challenge.max_wait.is_none() {
            Err(Refusal::Invalid("a challenge with no longest wait takes no sign-up".into()))
        } else if self.member_of.contains_key(party) {
            Err(Refusal::NotPrompted)
        } else if !self.may_enter(party) {
            Err(Refusal::NotOnRoster)
        } else if self.entry_closes().is_none_or(|closes| now >= closes) {
            Err(Refusal::Late)
        } else {
            Ok(())
        }
    }

    fn check_has_signed_up(&self, now: Millis, party: &PartyId) -> Result<LastUpdate, Refusal> {
        self.check_may_sign_up(now, party)?;
        let unknown = || Refusal::Invalid("the party has not signed up".into());
        self.sign_ups.last_update(party).ok_or_else(unknown)
    }

    fn report(&mut self, now: Millis, party: PartyId, progress: Progress) -> Accepted {
        let last = self.sign_ups.last_update(&party);
        let mut early_changes = last.map_or(0, |last| last.early_changes);
        if let Some(last) = last.filter(|last| now < last.time + self.challenge.report_interval()) {
            let before = self.sign_ups.at_work.get(&party).map(|held| discriminant(&held.1));
            if before == Some(discriminant(&progress)) || early_changes == EARLY_CHANGES {
                return Accepted::Repeated { record: last.record };
            }
            early_changes += 1;
        }
        let record = self.next_record(now);
        let sign_ups = &mut self.sign_ups;
        sign_ups.remove(&party);
        sign_ups.at_work.insert(party, (LastUpdate { time: now, record, early_changes }, progress));
        sign_ups.update_times.insert((now, record));
        *sign_ups.turnout.count_of(progress) += 1;
        self.review_entry();
        Accepted::New { record, pass: None }
    }

    fn withdraw(&mut self, now: Millis, party: PartyId, reason: &str) -> Result<Accepted, Refusal> {
        if let Some((last, _)) = self.sign_ups.withdrawn.get(&party) {
            return Ok(Accepted::Repeated { record: last.record });
        }
        let last = self.check_has_signed_up(now, &party)?;
        let most = Update::MAX_REASON_BYTES;
        if reason.len() > most {
            return Err(Refusal::Invalid(format!("a reason is at most {most} bytes")));
        }
        let record = self.next_record(now);
        self.sign_ups.remove(&party);
        self.sign_ups
            .withdrawn
            .insert(party, (LastUpdate { time: now, record, ..last }, reason.into()));
        self.review_entry();
        Ok(Accepted::New { record, pass: None })
    }

    fn cancel(&mut self, now: Millis, party: PartyId) -> Result<Accepted, Refusal> {
        if party != self.challenge.submitter {
            return Err(Refusal::Invalid("only its submitter may cancel a dispute".into()));
        }
        if let Some(record) = self.cancellation {
            return Ok(Accepted::Repeated { record });
        }
        if self.outcome.is_some() {
            return Err(Refusal::Over);
        }
        let record = self.next_record(now);
        self.cancellation = Some(record);
        self.finish(Outcome::NoWinner);
        Ok(Accepted::New { record, pass: None })
    }

    /// Whether the submitter named required parties, and all have entered.
    pub(super) fn has_all_required(&self) -> bool {
        !self.challenge.required.is_empty() && self.sign_ups.required.is_empty()
    }

    /// When entry will close if no further update or entry arrives.
    pub(super) fn planned_close(&self) -> Millis {
        let window = self.challenge.entry_window;
        let Some(max_wait) = self.challenge.max_wait.filter(|_| !self.has_all_required()) else {
            return window;
        };
        if self.sign_ups.awaited_required().next().is_some() {
            return max_wait;
        }
        let last_silent = self.sign_ups.update_times.last().map(|(time, _)| self.silent_at(*time));
        last_silent.unwrap_or(window).clamp(window, max_wait)
    }

    /// When a party counts as silent, if its last recorded update came at `time`. Reports are not
    /// recorded for a report interval after that, so its silence may have begun that much later.
    fn silent_at(&self, time: Millis) -> Millis {
        time + self.challenge.report_interval() + self.challenge.longest_silence()
    }

    /// Notes that the outermost entry closes now. The referee may enforce a deadline late, and that
    /// must not turn a party that was at work into a silent one.
    pub(super) fn note_close(&mut self) {
        self.sign_ups.closed = Some(self.now.min(self.planned_close()));
    }

    /// Acts on a change in who has signed up or entered: closes entry, voids the dispute, or moves
    /// the time at which entry closes.
    pub(super) fn review_entry(&mut self) {
        let entered = self.members.len();
        let limit = self.challenge.entry_limit as usize;
        let roster = self.roster.as_ref().map(|roster| roster.len());
        let is_full =
            entered + self.sign_ups.len() >= limit && roster.is_none_or(|all| all > limit);
        let closes = self.planned_close();
        if is_full && !self.has_all_required() {
            self.finish(Outcome::Void(VoidCause::EntryLimit));
        } else if is_full || roster == Some(entered) || closes <= self.now {
            self.close_entry(TournamentId::ROOT);
        } else {
            self.set_entry_timer(TournamentId::ROOT, Some(closes));
        }
    }

    /// How many parties are fetching, queued or running, and how many have entered or withdrawn.
    pub fn turnout(&self) -> Turnout {
        let entered = self.parties();
        let withdrawn = self.sign_ups.withdrawn.len() as u32;
        let is_absent = |party: &&PartyId| self.sign_ups.last_update(party).is_none();
        let absent = self.sign_ups.required.iter().filter(is_absent).count() as u32;
        Turnout { entered, withdrawn, absent, ..self.sign_ups.turnout }
    }

    /// What `party` last reported, if it has signed up and neither entered nor withdrawn.
    pub fn progress(&self, party: &PartyId) -> Option<Progress> {
        self.sign_ups.at_work.get(party).map(|held| held.1)
    }

    /// From when such a party counts as silent, unless it reports again.
    #[doc(hidden)]
    pub fn silent_from(&self, party: &PartyId) -> Option<Millis> {
        self.sign_ups.at_work.get(party).map(|(last, _)| self.silent_at(last.time))
    }

    /// The parties that are required or have signed up, and have neither entered nor withdrawn.
    /// Once entry has closed, these missed it. The required ones come first.
    pub fn awaited(&self) -> impl Iterator<Item = &PartyId> {
        let SignUps { at_work, required, .. } = &self.sign_ups;
        let others = at_work.keys().filter(|party| !required.contains(party));
        self.sign_ups.awaited_required().chain(others)
    }

    /// Once entry has closed, the parties that signed up and neither entered nor withdrew, each with
    /// the cause.
    pub fn absences(&self) -> impl Iterator<Item = (&PartyId, Absence)> {
        // The view asks at each poll, so this must not go through all sign-ups while entry is open.
        self.sign_ups.closed.into_iter().flat_map(move |closed| {
            self.sign_ups.at_work.iter().map(move |(party, (last, _))| {
                let absence = if self.silent_at(last.time) <= closed {
                    Absence::FellSilent
                } else if self.challenge.max_wait <= Some(closed) {
                    Absence::MissedEntry
                } else {
                    Absence::ClosedOut
                };
                (party, absence)
            })
        })
    }

    /// The parties that have withdrawn, each with its reason. The required ones come first.
    pub fn withdrawals(&self) -> impl Iterator<Item = (&PartyId, &str)> {
        let SignUps { withdrawn, required, .. } = &self.sign_ups;
        let first = required.iter().filter_map(|party| withdrawn.get_key_value(party));
        let others = withdrawn.iter().filter(|(party, _)| !required.contains(party));
        first.chain(others).map(|(party, held)| (party, held.1.as_str()))
    }

    /// Whether the submitter ended the dispute. Its outcome is then [`Outcome::NoWinner`].
    pub fn is_cancelled(&self) -> bool {
        self.cancellation.is_some()
    }
}
