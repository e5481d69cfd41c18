//! The gossip topics of a party's teams. Anyone can join the honest team, so the party relies on
//! nothing that teammates send, and limits how much of it it reads.

use super::Peer;
use prt_emulator_core::Verifier;
use prt_network::{
    PendingGossip, Verdict,
    runtime::now,
    wire::{Request, Topic},
};
use prt_protocol::{Challenge, Hash, PartyId, Prompt, Seat, StepVerifier, Task, TeamId};
use prt_records::{Receipt, Signed, party_of};
use std::sync::Arc;

/// Past this many bytes from teammates, we leave the team's topic and ask the referee instead.
const GOSSIP_BUDGET_BYTES: usize = 32 << 10;
/// Peers that do not subscribe do not relay, so each member dials this many of lower rank.
const TEAMMATES_DIALLED: usize = 2;

struct Membership {
    team: TeamId,
    /// The bytes that teammates may still send. At zero we are not subscribed to the topic.
    budget: usize,
    /// Whether a notice from the referee has come on the topic, which shows that it has our
    /// subscription.
    confirmed: bool,
}

/// Our teams, outermost first.
pub(super) struct Teams {
    peer: Arc<Peer>,
    dispute: Hash,
    referee: PartyId,
    stages: usize,
    joined: Vec<Membership>,
    /// The prompt for which a teammate's access log has come. Further ones are not forwarded.
    answered: Option<Prompt>,
}

impl Teams {
    pub fn new(peer: Arc<Peer>, challenge: &Challenge) -> Self {
        Self {
            peer,
            dispute: challenge.id(),
            referee: challenge.referee,
            stages: challenge.strides.len(),
            joined: Vec::new(),
            answered: None,
        }
    }

    /// Subscribes to the topics of the teams in `seat`, and leaves all others.
    pub fn join_teams(&mut self, seat: &Seat) {
        let teams = &seat.teams[..seat.teams.len().min(Challenge::MAX_STAGES)];
        let same =
            self.joined.iter().zip(teams).take_while(|(held, team)| held.team == **team).count();
        self.leave_from(same);
        for &team in &teams[same..] {
            let has_quota = self.peer.topics.lock().take(now());
            if has_quota {
                self.peer.network().subscribe(Topic::Team(self.dispute, team));
            }
            let budget = if has_quota { GOSSIP_BUDGET_BYTES } else { 0 };
            self.joined.push(Membership { team, budget, confirmed: false });
        }
        // Only the last stage has access logs to share.
        if same < teams.len() && teams.len() == self.stages && seat.rank > 0 {
            tokio::spawn(
                self.peer.clone().dial(Request::Teammates(self.dispute), TEAMMATES_DIALLED),
            );
        }
    }

    fn leave_from(&mut self, depth: usize) {
        for left in self.joined.drain(depth..).filter(|left| left.budget > 0) {
            unsubscribe(&self.peer, self.dispute, left.team);
        }
    }

    pub fn confirm(&mut self, team: TeamId) {
        self.joined
            .iter_mut()
            .filter(|held| held.team == team)
            .for_each(|held| held.confirmed = true);
    }

    /// After a new connection, the referee must learn our subscriptions again.
    pub fn reset_confirmations(&mut self) {
        self.joined.iter_mut().for_each(|held| held.confirmed = false);
    }

    pub fn hears_referee(&self) -> bool {
        self.joined.last().is_some_and(|held| held.confirmed)
    }

    /// Tells the network whether to forward a teammate's access log, and returns whether it answers
    /// the `wanted` prompt.
    pub fn validate_access_log(
        &mut self,
        pass: &Signed<Receipt>,
        access_log: &[u8],
        wanted: Option<&Prompt>,
        pending: PendingGossip,
    ) -> bool {
        let network = self.peer.network();
        let bytes = pending.bytes;
        let member = pass.body.pass;
        let held =
            self.joined.iter_mut().find(|held| Some(held.team) == member.map(|pass| pass.team));
        let Some(held) = held.filter(|held| held.budget > 0) else {
            network.validate_gossip(pending, Verdict::Ignore);
            return false;
        };
        let is_member =
            member.map(|pass| pass.party) == party_of(&pending.source) && pass.is_by(&self.referee);
        let verdict = match wanted.map(|prompt| prompt.task) {
            _ if !is_member => Verdict::Reject,
            Some(Task::Prove { agreed, .. }) => match Verifier.next_hash(&agreed, access_log) {
                Ok(_) => Verdict::Forward,
                Err(_) => Verdict::Reject,
            },
            // An honest teammate's access log can arrive before its prompt, or after the next one.
            _ => Verdict::Ignore,
        };
        let is_answer = verdict == Verdict::Forward;
        let is_repeat = is_answer && self.answered == wanted.copied();
        network.validate_gossip(pending, if is_repeat { Verdict::Ignore } else { verdict });
        held.budget = held.budget.saturating_sub(bytes);
        if held.budget == 0 {
            tracing::info!("left the team's topic, which has used up its byte budget");
            unsubscribe(&self.peer, self.dispute, held.team);
        }
        if is_answer {
            self.answered = wanted.copied();
        }
        is_answer
    }
}

fn unsubscribe(peer: &Peer, dispute: Hash, team: TeamId) {
    peer.network().unsubscribe(Topic::Team(dispute, team));
    peer.topics.lock().release();
}

impl Drop for Teams {
    fn drop(&mut self) {
        self.leave_from(0);
    }
}
