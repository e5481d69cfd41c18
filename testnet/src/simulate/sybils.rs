//! The adversary, which controls every dishonest party and sees each event of the referee at once.

use super::{
    Attack,
    forgery::Forgery,
    nested::Planner,
    splitters::{Entry, Splitters},
    world::{HONEST, Lie, Message, World, party_number},
};
use prt_protocol::{
    Answer, Event, Hash, Interval, Machine, Millis, Move, Position, Progress, Prompt, PromptId,
    Rules, Task, TeamId, Update, UpdateKind,
};
use rand::RngExt;
use std::{collections::HashMap, rc::Rc};

/// How long a sender waits for a receipt before it sends again.
pub const RETRY: Millis = Millis(1000);
/// How many commitments a Sybil tries for one that sorts before the true one.
const TRIES: usize = 4096;

/// A message, with its sender and the time that it reaches the referee.
pub type Sent = (Millis, u32, Message);

#[derive(Clone)]
struct Sybil {
    lie: Lie,
    silent: bool,
    /// Its commitment in each stage that it is in.
    commitments: Vec<Rc<Forgery>>,
}

pub struct Sybils {
    dispute: Hash,
    /// Indexed by party number. The entry at the honest party's number is unused.
    all: Vec<Sybil>,
    /// The Sybils of each team in a match that may open an inner tournament.
    team_members: HashMap<TeamId, Vec<u32>>,
    planner: Option<Planner>,
    splitters: Option<Splitters>,
    pub outbox: Vec<Sent>,
}

impl Sybils {
    /// Makes the Sybils, and their answers to `invitation`.
    pub fn new(world: &mut World, invitation: &Prompt) -> Self {
        let setup = world.setup;
        let silent = setup.attack == Attack::Silent;
        let sybil = |_| Sybil { lie: world.lie(), silent, commitments: Vec::new() };
        let all = (0..=setup.dishonest).map(sybil).collect();
        let mut sybils = Self {
            dispute: world.challenge.id(),
            all,
            team_members: HashMap::new(),
            planner: (setup.attack == Attack::Nested)
                .then(|| Planner::new(setup.stages, setup.dishonest)),
            splitters: world.strategy.map(Splitters::new),
            outbox: Vec::new(),
        };
        let entrants: Vec<_> =
            (1..=setup.dishonest).filter(|party| sybils.sign_up(world, *party)).collect();
        let mut entries = match &mut sybils.splitters {
            Some(splitters) => splitters.enter_root(world, &entrants, invitation),
            None => sybils.entries(world, &entrants, invitation, None),
        };
        if setup.late_entry
            && let Some((party, at, _)) = entries.last_mut()
        {
            sybils.hold_entry_open(world, *party);
            *at = world.challenge.max_wait.unwrap_or_default() - Millis(1);
        }
        sybils.enter(world, invitation, entries);
        sybils
    }

    /// Queues the updates that `party` sends before it enters, and returns whether it ever enters.
    fn sign_up(&mut self, world: &World, party: u32) -> bool {
        if !abuses_sign_up(world, party) {
            return true;
        }
        let sign_up = UpdateKind::SignUp { work: 0 };
        match world.setup.attack {
            Attack::LateSignUp => self.send_update(late_sign_up(world, party), party, sign_up),
            Attack::Withdraw => {
                self.send_update(Millis(0), party, sign_up);
                self.send_update(
                    max_silence(world),
                    party,
                    UpdateKind::Withdraw { reason: "no".into() },
                );
            }
            _ => self.hold_entry_open(world, party),
        }
        world.setup.attack == Attack::LateSignUp
    }

    /// Has `party` sign up, and report progress until the longest wait ends.
    fn hold_entry_open(&mut self, world: &World, party: u32) {
        self.send_update(Millis(0), party, UpdateKind::SignUp { work: 0 });
        let wait = max_silence(world);
        let end = world.challenge.max_wait.unwrap_or_default();
        for at in (wait.0..end.0).step_by(wait.0 as usize) {
            self.send_update(Millis(at), party, UpdateKind::Progress(Progress::Fetching));
        }
    }

    fn send_update(&mut self, at: Millis, party: u32, kind: UpdateKind) {
        self.outbox.push((at, party, Message::Update(Update::new(self.dispute, kind))));
    }

    /// Reacts to an event. `honest` is the prompt that the honest party has open.
    pub fn on_event(
        &mut self,
        world: &mut World,
        rules: &Rules,
        event: &Event,
        honest: Option<PromptId>,
    ) {
        if let Some(splitters) = &mut self.splitters {
            let all = &self.all;
            splitters.on_event(rules, event, |party, stage| {
                all[party as usize].commitments[stage].first_false()
            });
        }
        let Event::Prompted { team, prompt } = event else { return };
        if let Task::Commit { claim: Some(claim) } = prompt.task {
            let members =
                self.team_members.remove(team).expect("a match precedes its inner tournament");
            let entries = match &mut self.splitters {
                Some(splitters) => {
                    splitters.enter_inner(world, rules, (*team, members), prompt, claim)
                }
                None => self.entries(world, &members, prompt, Some(claim)),
            };
            return self.enter(world, prompt, entries);
        }
        let members = || rules.members(*team).map(party_number).filter(|party| *party != HONEST);
        if prompt.id.turn == 0 && prompt.interval.stride.0 > 0 {
            self.team_members.insert(*team, members().collect());
        }
        let Some(party) = members().next() else { return };
        let sybil = &self.all[party as usize];
        if sybil.silent {
            return;
        }
        let tree = &sybil.commitments[stage(world, prompt)];
        if world.throws(party) && tree.root() == world.truth(prompt.interval).root() {
            // This Sybil is in the honest team, and sends a false opening before the honest party
            // can move.
            let answer =
                Answer::Open(vec![world.random_hash(); 1 << world.challenge.opening_levels]);
            return self.send(prompt.issued, party, prompt, answer);
        }
        let answer = match prompt.task {
            Task::Open { node, levels } => Answer::Open(tree.open(node, levels)),
            Task::Seal { node } => Answer::Seal(tree.last_leaf(node)),
            // No two teams share a false leaf before they differ, so what they agree on is true.
            Task::Prove { step, .. } => Answer::Prove(world.state(step).access_log()),
            Task::Commit { .. } => unreachable!("handled above"),
        };
        let delays_honest = honest == Some(prompt.id) && prompt.interval.stride.0 == 0;
        let at = match &self.splitters {
            Some(splitters) => splitters.arrival(*team, prompt),
            None => Some(arrival(world, party, prompt, delays_honest)),
        };
        if let Some(at) = at {
            self.send(at, party, prompt, answer);
        }
    }

    fn send(&mut self, at: Millis, party: u32, prompt: &Prompt, answer: Answer) {
        let mv = Move { dispute: self.dispute, prompt: prompt.id, answer };
        self.outbox.push((at, party, Message::Move(mv)));
    }

    fn entries(
        &mut self,
        world: &mut World,
        parties: &[u32],
        prompt: &Prompt,
        claim: Option<Hash>,
    ) -> Vec<Entry> {
        let commitments = match self.planner {
            Some(_) if !parties.is_empty() => self.arrange(world, parties, prompt, claim),
            _ => parties
                .iter()
                .map(|party| self.commit(world, *party, prompt.interval, claim))
                .collect(),
        };
        let entry =
            |(party, tree): (&u32, _)| (*party, arrival(world, *party, prompt, false), tree);
        parties.iter().zip(commitments).map(entry).collect()
    }

    fn enter(&mut self, world: &World, prompt: &Prompt, entries: Vec<Entry>) {
        let stage = stage(world, prompt);
        for (party, at, commitment) in entries {
            let proof = commitment.last_leaf(prompt.interval.root());
            self.send(at, party, prompt, Answer::Commit { proof, work: 0 });
            let commitments = &mut self.all[party as usize].commitments;
            commitments.truncate(stage);
            commitments.push(commitment);
        }
    }

    /// The commitment of a Sybil that acts alone.
    fn commit(
        &mut self,
        world: &mut World,
        party: u32,
        interval: Interval,
        claim: Option<Hash>,
    ) -> Rc<Forgery> {
        let truth = world.truth(interval);
        let lie = &mut self.all[party as usize].lie;
        Rc::new(match claim {
            None if world.throws(party) => {
                Forgery::new(truth, Position(interval.leaves()), lie.hash, lie.hash)
            }
            Some(_) if world.throws(party) => random_forgery(world, interval, claim),
            None if world.setup.attack == Attack::Late => grind(world, interval, |world| {
                *lie = world.lie();
                Forgery::of_lie(truth.clone(), interval, *lie)
            }),
            _ => Forgery::of_lie(truth, interval, *lie),
        })
    }

    /// A commitment for each of `parties`, as the planner wants them.
    fn arrange(
        &mut self,
        world: &mut World,
        parties: &[u32],
        prompt: &Prompt,
        claim: Option<Hash>,
    ) -> Vec<Rc<Forgery>> {
        let stages = world.challenge.strides.len() - stage(world, prompt);
        let plan = self.planner.as_ref().expect("the attack is nested").plan(stages, parties.len());
        let interval = prompt.interval;
        let forge =
            |_| Rc::new(grind(world, interval, |world| random_forgery(world, interval, claim)));
        let mut teams: Vec<_> = (0..plan.teams).map(forge).collect();
        teams.sort_by_key(|team| team.root());

        // The bracket is a heap whose leaves are the teams in that order, the honest one among
        // them. Under each sibling of the honest team's path, one team gets extra members and
        // plays. The rest are silent.
        let truth = world.truth(interval).root();
        let count = teams.len() + 1;
        let rank = teams.partition_point(|team| team.root() < truth);
        let path = std::iter::successors(Some(count + rank), |slot| Some(slot / 2));
        let opponent = |slot: usize| {
            let leaf = (0..).map(|down| (slot ^ 1) << down).find(|leaf| *leaf >= count);
            leaf.map(|leaf| leaf - count - usize::from(leaf - count > rank))
        };
        let opponents: Vec<_> = path.take_while(|slot| *slot > 1).filter_map(opponent).collect();
        let extra_members = opponents.iter().zip(plan.opponents);
        let extra_members =
            extra_members.flat_map(|(team, size)| std::iter::repeat_n(*team, size - 1));
        let assignments =
            (0..teams.len()).chain(extra_members).chain(std::iter::repeat(opponents[0]));
        let assign = |(party, team): (&u32, usize)| {
            self.all[*party as usize].silent = !opponents.contains(&team);
            teams[team].clone()
        };
        parties.iter().zip(assignments).map(assign).collect()
    }
}

fn stage(world: &World, prompt: &Prompt) -> usize {
    world.challenge.stage_of(&prompt.interval).expect("prompts fit the challenge")
}

/// A commitment that is false from a random leaf on, and ends in `claim` if there is one.
fn random_forgery(world: &mut World, interval: Interval, claim: Option<Hash>) -> Forgery {
    let first_false = Position(world.rng.random_range(0..interval.leaves() - 1));
    let leaf = world.random_hash();
    Forgery::new(world.truth(interval), first_false, leaf, claim.unwrap_or(leaf))
}

/// Forges until a commitment sorts before the true one. The teams that sort last have the longest
/// path through the bracket.
fn grind(
    world: &mut World,
    interval: Interval,
    mut forge: impl FnMut(&mut World) -> Forgery,
) -> Forgery {
    let truth = world.truth(interval).root();
    let found = (1..TRIES).map(|_| forge(world)).find(|forgery| forgery.root() < truth);
    found.unwrap_or_else(|| forge(world))
}

fn abuses_sign_up(world: &World, party: u32) -> bool {
    world.setup.attack.targets_sign_up() && party.is_multiple_of(2)
}

/// The longest that a party can say nothing and still be waited for.
fn max_silence(world: &World) -> Millis {
    world.challenge.report_interval() + world.challenge.longest_silence() - Millis(1)
}

/// When `party` signs up in the `late-sign-up` attack. The first such Sybil does so 1 ms before the
/// entry window ends, and each later one 1 ms before the previous one enters.
fn late_sign_up(world: &World, party: u32) -> Millis {
    let earlier = u64::from(party / 2 - 1);
    world.challenge.entry_window - Millis(1) + Millis(earlier * (max_silence(world).0 - 1))
}

/// When a Sybil's answer arrives. In the attacks that time their moves, Sybils have no latency or
/// loss.
fn arrival(world: &mut World, party: u32, prompt: &Prompt, delays_honest: bool) -> Millis {
    let just_before = |time: Millis| time - Millis(1);
    match world.setup.attack {
        Attack::Stall => just_before(prompt.deadline),
        // The Sybil saves its reserve for the prompt at which that delays the honest party.
        Attack::Nested => just_before(if delays_honest { prompt.deadline } else { prompt.due }),
        Attack::Late if prompt.task == (Task::Commit { claim: None }) => {
            Millis(just_before(prompt.due).0 * u64::from(party) / u64::from(world.setup.dishonest))
        }
        Attack::LateSignUp
            if prompt.task == (Task::Commit { claim: None }) && abuses_sign_up(world, party) =>
        {
            late_sign_up(world, party) + max_silence(world)
        }
        _ => {
            let mut at = prompt.issued + world.latency() + world.latency();
            while world.draw_network_fault() {
                at = at + RETRY;
            }
            at
        }
    }
}
