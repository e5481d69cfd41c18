//! The virtual clock and network between the referee, the honest party and the Sybils.

use super::{
    Report,
    chain::Chains,
    honest::Honest,
    invariants::Invariants,
    referee::Referee,
    sybils::Sybils,
    world::{HONEST, Message, World, party_id},
};
use prt_protocol::{
    Accepted, Answer, Ending, Event, Hash, Machine, Millis, Move, Prompt, Standing, TournamentId,
    codec,
};
use rand::RngExt;
use std::collections::BTreeMap;

/// The longest that a crashed process stays down: twice an allowance.
const MAX_DOWNTIME_MILLIS: u64 = 60_000;

enum Action {
    /// A message reaches the referee.
    Arrive(u32, Message),
    /// A prompt reaches the honest party.
    Deliver(Box<Prompt>),
    /// The honest party asks for its prompt, in case gossip was lost.
    Poll,
}

struct Simulation {
    world: World,
    referee: Referee,
    honest: Honest,
    sybils: Sybils,
    invariants: Invariants,
    chains: Chains,
    /// The actions to come, by time and then by sequence number.
    queue: BTreeMap<(Millis, u64), Action>,
    next_sequence: u64,
    /// Messages to or from the honest party with a lower sequence number were lost when the referee
    /// crashed.
    lost_before: u64,
    now: Millis,
    /// The referee's total downtime, which `now` leaves out.
    paused: Millis,
    prompt: Option<Prompt>,
    /// How many more times the honest party and the referee may crash.
    crashes: [u32; 2],
    outer_matches: u32,
    report: Report,
}

pub fn play(mut world: World, progress: &mut dyn FnMut(f64)) -> Result<Report, String> {
    let referee = Referee::new(world.challenge.clone())?;
    let invitation = referee.rules.standing(&party_id(HONEST));
    let mut simulation = Simulation {
        honest: Honest::start(&world, Millis(0)),
        sybils: Sybils::new(&mut world, invitation.prompt().ok_or("entry is not open")?),
        invariants: Invariants::new(&referee.rules, world.setup.dishonest),
        chains: Chains::default(),
        queue: BTreeMap::new(),
        next_sequence: 0,
        lost_before: 0,
        now: Millis(0),
        paused: Millis(0),
        prompt: None,
        crashes: [world.setup.crashes; 2],
        outer_matches: 0,
        report: Report::default(),
        referee,
        world,
    };
    simulation.enqueue(Millis(0), Action::Poll);
    simulation.after_record()?;
    for turn in 0u64.. {
        let Some(deadline) = simulation.referee.rules.next_deadline() else { break };
        simulation.advance(deadline)?;
        if turn.is_multiple_of(1 << 12) {
            progress(simulation.progress());
        }
    }
    simulation.finish()
}

impl Simulation {
    fn enqueue(&mut self, at: Millis, action: Action) {
        self.queue.insert((at, self.next_sequence), action);
        self.next_sequence += 1;
    }

    /// Sends a message to or from the honest party. The network may lose it.
    fn transmit(&mut self, action: Action) {
        if !self.world.draw_network_fault() {
            let at = self.now + self.world.latency();
            self.enqueue(at, action);
        }
    }

    /// Performs the next action, or lets the referee's `deadline` pass if that comes first.
    fn advance(&mut self, deadline: Millis) -> Result<(), String> {
        let Some(next) = self.queue.first_entry().filter(|next| next.key().0 < deadline) else {
            self.now = self.now.max(deadline);
            self.referee.time_out(self.now);
            return self.after_record();
        };
        let ((at, sequence), action) = next.remove_entry();
        self.now = self.now.max(at);
        match action {
            Action::Arrive(HONEST, _) | Action::Deliver(_) if sequence < self.lost_before => {}
            Action::Arrive(party, message) => self.arrive(party, message)?,
            Action::Deliver(prompt) => {
                if let Some(message) = self.honest.on_prompt(self.now, &prompt)? {
                    self.report.honest_moves += 1;
                    self.report.honest_bytes += match &message {
                        Message::Move(mv) => codec::encode(mv).len(),
                        Message::Update(update) => codec::encode(update).len(),
                    } as u64;
                    self.transmit(Action::Arrive(HONEST, message));
                }
            }
            Action::Poll => {
                if let Some(prompt) = self.prompt.filter(|_| !self.world.draw_network_fault()) {
                    self.transmit(Action::Deliver(Box::new(prompt)));
                }
                let period = Millis(self.world.challenge.allowances.opening.0 / 4);
                self.enqueue(self.now + period, Action::Poll);
            }
        }
        Ok(())
    }

    fn arrive(&mut self, party: u32, message: Message) -> Result<(), String> {
        if self.world.draw_network_fault() {
            let again = self.now + Millis(10 * self.world.latency().0);
            self.enqueue(again, Action::Arrive(party, message.clone()));
        }
        let is_access_log = matches!(message, Message::Move(Move { answer: Answer::Prove(_), .. }));
        let before = Hash::computed();
        let result = self.referee.receive(self.now, party_id(party), message);
        let hashes = Hash::computed() - before;
        self.report.referee_hashes += hashes;
        self.report.referee_hashes_for_honest += if party == HONEST { hashes } else { 0 };
        if let Ok(Accepted::New { .. }) = result {
            self.report.referee_moves += 1;
            self.report.referee_steps += u64::from(is_access_log);
            self.after_record()?;
        }
        Ok(())
    }

    /// Checks what the referee just did, and lets everybody react to it.
    fn after_record(&mut self) -> Result<(), String> {
        let prompt = self.invariants.check_honest(&self.referee.rules)?;
        let id = |prompt: Option<Prompt>| prompt.map(|prompt| prompt.id);
        while let Some(event) = self.referee.rules.poll_event() {
            self.invariants.check_event(&self.referee.rules, &event)?;
            self.chains.on_event(&event);
            self.sybils.on_event(&mut self.world, &self.referee.rules, &event, id(prompt));
            if let Event::MatchEnded { id, ending, .. } = event {
                self.outer_matches += u32::from(id.tournament == TournamentId::ROOT);
                self.report.matches.by_proof += u64::from(ending == Ending::Proof);
                self.report.matches.by_timeout += u64::from(ending == Ending::Timeout);
            }
        }
        for (at, party, message) in std::mem::take(&mut self.sybils.outbox) {
            self.enqueue(at, Action::Arrive(party, message));
        }
        let earlier = std::mem::replace(&mut self.prompt, prompt);
        if let Some(prompt) = prompt.filter(|_| id(prompt) != id(earlier)) {
            self.report.honest_matches += u64::from(prompt.id.slot != 0 && prompt.id.turn == 0);
            self.transmit(Action::Deliver(Box::new(prompt)));
            if !self.referee.rules.is_entry_open() {
                self.maybe_crash()?;
            }
        }
        self.referee.compact()
    }

    /// Crashes come at the worst time: when the honest party has just been prompted.
    fn maybe_crash(&mut self) -> Result<(), String> {
        let [honest, referee] = self.crashes.each_mut().map(|left| {
            let crashes = *left > 0 && self.world.rng.random_ratio(1, 8);
            *left -= u32::from(crashes);
            crashes.then(|| Millis(self.world.rng.random_range(1..=MAX_DOWNTIME_MILLIS)))
        });
        if let Some(down) = honest {
            self.honest = Honest::start(&self.world, self.now + down);
        }
        if let Some(down) = referee {
            self.lost_before = self.next_sequence;
            self.paused = self.paused + down;
            self.referee.restart(self.now, down)?;
        }
        Ok(())
    }

    /// Estimates the share that is done. Half of all matches end at about the same time, so it
    /// counts moves too.
    fn progress(&self) -> f64 {
        let rules = &self.referee.rules;
        let parties = f64::from(rules.parties());
        let teams = f64::from(rules.teams().max(1));
        let levels = self.world.outermost().height.div_ceil(self.world.challenge.opening_levels);
        let moves = 2.0 * (f64::from(levels) + 1.0) * f64::from(self.world.setup.stages);
        let moved = (self.report.referee_moves as f64 - parties) / (moves * parties.max(1.0));
        0.1 * parties / f64::from(self.world.setup.dishonest + 1)
            + 0.9 * moved.max(f64::from(self.outer_matches) / teams).min(1.0)
    }

    fn finish(mut self) -> Result<Report, String> {
        self.invariants.check_end(&self.referee.rules)?;
        self.referee.audit()?;
        let rules = &self.referee.rules;
        let outcome = rules.outcome().ok_or("the dispute has no deadline and no outcome")?;
        let honest_won = rules.standing(&party_id(HONEST)) == Standing::Won;
        let truth = self.world.state(self.world.end()).state_hash();
        if honest_won && outcome.final_state_hash() != Some(truth) {
            return Err("the honest party won with a false result".into());
        }
        let delay_seconds = (self.now + self.paused).0 as f64 / 1000.0;
        let matches_in_a_row = self.chains.longest();
        Ok(Report {
            outcome: outcome.name(),
            honest_won,
            delay_seconds,
            matches_in_a_row,
            ..self.report
        })
    }
}
