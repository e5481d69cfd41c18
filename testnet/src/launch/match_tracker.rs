//! Audits a transcript record by record, and turns its events into progress lines and the report's
//! counts.

use super::{Error, ErrorKind, fleet::PartyInfo};
use prt_audit::Auditor;
use prt_protocol::{
    Ending, Event, MatchId, Millis, Outcome, PartyId, Rules, Standing, Step, TeamId, TournamentId,
};
use prt_records::transcript::{Input, Record};
use serde::Serialize;
use std::collections::HashMap;

/// With more parties than this, only the outermost matches and the honest party's are shown.
const MAX_PARTIES_TO_SHOW_ALL: usize = 32;

/// How many matches ended in each way, over all stages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Matches {
    /// Matches of the last stage that an access log decided.
    pub by_proof: u64,
    /// Matches in which a team ran out of time.
    pub by_timeout: u64,
    /// Matches decided by an inner tournament that both teams entered.
    pub by_inner: u64,
    /// Matches after which both teams stayed in, because the inner tournament reached its limit of
    /// rounds.
    pub drawn: u64,
}

/// Who played one match, and how it ended.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct MatchReport {
    /// The match's stage. The outermost is 1.
    pub stage: usize,
    /// Each team's name: that of its first honest member, or else of the member that entered first.
    pub teams: [String; 2],
    /// The team that went on, if just one did.
    pub winner: Option<String>,
    /// Whether both teams went on.
    pub drawn: bool,
    /// Whether a proof, a timeout or an inner tournament ended the match.
    pub ending: Ending,
    /// The last step on which the teams agreed, if bisection found it.
    pub step: Option<u64>,
    /// Whether an honest party played.
    pub honest: bool,
    /// How long the match took, on the dispute's clock.
    pub seconds: f64,
}

impl Matches {
    pub(super) fn count(&mut self, ending: Ending) {
        *match ending {
            Ending::Proof => &mut self.by_proof,
            Ending::Timeout => &mut self.by_timeout,
            Ending::Inner => &mut self.by_inner,
        } += 1;
    }
}

impl MatchReport {
    /// How it has ended, if the team on the side `winner` went on.
    pub(super) fn describe_end(&self, winner: Option<usize>) -> String {
        let Self { teams, ending, .. } = self;
        let mut text = match winner {
            Some(side) => format!("{} beats {} {ending}", teams[side], teams[1 - side]),
            None => format!("{} and {} are both out {ending}", teams[0], teams[1]),
        };
        if let (Ending::Proof, Some(step)) = (ending, self.step) {
            text += &format!(" of step {}", step + 1);
        }
        text
    }
}

/// `text` about a match of `stage`, unless there are too many `parties` to show it.
pub(super) fn progress_line(
    stage: usize,
    honest: bool,
    parties: usize,
    text: String,
) -> Option<String> {
    (honest || stage == 1 || parties <= MAX_PARTIES_TO_SHOW_ALL)
        .then(|| format!("{}stage {stage}: {text}", "  ".repeat(stage - 1)))
}

struct OpenMatch {
    teams: [String; 2],
    honest: bool,
    began: Millis,
    step: Option<Step>,
    /// How the latest match of its inner tournament was decided.
    decided: Option<Ending>,
}

pub(super) struct MatchTracker {
    auditor: Auditor,
    /// Each party's name, and whether it is honest.
    parties: HashMap<PartyId, (String, bool)>,
    /// The honest parties, with the matches that each has played.
    honest: Vec<(PartyId, u64)>,
    /// Each team's name.
    teams: HashMap<TeamId, String>,
    /// Each tournament's stage and parent.
    tournaments: HashMap<TournamentId, (usize, Option<MatchId>)>,
    open_matches: HashMap<MatchId, OpenMatch>,
    /// What decided each outermost team's latest win or draw.
    won_by: HashMap<TeamId, Ending>,
    pub matches: Matches,
    pub list: Vec<MatchReport>,
    /// Prompts that a team had to answer together.
    pub team_prompts: u64,
    pub pauses: u64,
    /// The first honest party's reserve, when it was last seen playing.
    pub honest_reserve: Option<Millis>,
}

impl MatchTracker {
    pub fn new(referee: PartyId, parties: &[PartyInfo]) -> Self {
        Self {
            auditor: Auditor::new(Some(referee)),
            parties: parties
                .iter()
                .map(|party| (party.id, (party.name.clone(), party.honest)))
                .collect(),
            honest: parties
                .iter()
                .filter(|party| party.honest)
                .map(|party| (party.id, 0))
                .collect(),
            teams: HashMap::new(),
            tournaments: HashMap::new(),
            open_matches: HashMap::new(),
            won_by: HashMap::new(),
            matches: Matches::default(),
            list: Vec::new(),
            team_prompts: 0,
            pauses: 0,
            honest_reserve: None,
        }
    }

    pub fn records(&self) -> u64 {
        self.auditor.records()
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.auditor.outcome()
    }

    pub fn rules(&self) -> Option<&Rules> {
        self.auditor.rules()
    }

    pub fn honest_matches(&self) -> u64 {
        self.honest.iter().map(|party| party.1).max().unwrap_or(0)
    }

    pub fn won_by(&self, team: TeamId) -> Option<Ending> {
        self.won_by.get(&team).copied()
    }

    /// Audits the next record, and returns the progress lines for it.
    pub fn push(&mut self, record: &Record) -> Result<Vec<String>, Error> {
        let events = self.auditor.append(record).map_err(|fault| {
            Error::new(ErrorKind::Referee, format!("the referee's transcript is wrong at {fault}"))
        })?;
        self.pauses += u64::from(matches!(record.input, Input::Pause { .. }));
        if let Some(Standing::Playing { seat, .. }) =
            self.honest.first().and_then(|first| self.standing(&first.0))
        {
            self.honest_reserve = Some(seat.reserve);
        }
        Ok(events
            .into_iter()
            .filter_map(|event| self.on_event(event, record.receipt.body.time))
            .collect())
    }

    pub fn standing(&self, party: &PartyId) -> Option<Standing> {
        Some(self.rules()?.standing(party))
    }

    fn on_event(&mut self, event: Event, now: Millis) -> Option<String> {
        match event {
            Event::Opened { tournament, parent, .. } => {
                let stage = parent.map_or(0, |parent| self.tournaments[&parent.tournament].0) + 1;
                self.tournaments.insert(tournament, (stage, parent));
            }
            Event::Entered { pass, .. } => {
                let (name, honest) = self.parties.get(&pass.party)?;
                let team = self.teams.entry(pass.team).or_insert(name.clone());
                if *honest && !team.starts_with("honest") {
                    team.clone_from(name);
                }
            }
            Event::Closed { tournament: TournamentId::ROOT, bracket } => {
                return Some(format!(
                    "entry closed; parties: {}, teams: {}",
                    self.rules()?.parties(),
                    bracket.len()
                ));
            }
            Event::Prompted { prompt, .. } => {
                self.team_prompts += u64::from(prompt.id.of_match().is_some())
            }
            Event::MatchStarted { id, teams } => return self.on_start(id, teams, now),
            Event::Diverged { id, step, .. } => self.open_matches.get_mut(&id)?.step = Some(step),
            Event::MatchEnded { id, teams, winner, ending } => {
                let side = teams.iter().position(|team| Some(*team) == winner);
                return self.on_end(id, side.zip(winner), ending, now);
            }
            Event::MatchDrawn { id, teams, members } => {
                return self.on_draw(id, teams, members, now);
            }
            Event::RoundStarted { tournament: TournamentId::ROOT, round, teams, .. } => {
                return Some(format!("round {round}: {teams} teams"));
            }
            _ => {}
        }
        None
    }

    fn on_start(&mut self, id: MatchId, teams: [TeamId; 2], began: Millis) -> Option<String> {
        let rules = self.auditor.rules()?;
        let mut honest = false;
        for (party, matches) in &mut self.honest {
            if matches!(rules.standing(party), Standing::Playing { seat, .. } if teams.iter().any(|team| seat.teams.contains(team)))
            {
                honest = true;
                *matches += 1;
            }
        }
        let [left, right] = teams.map(|team| match rules.members(team).len() {
            1 => self.teams[&team].clone(),
            size => format!("{} (team of {size})", self.teams[&team]),
        });
        let teams = teams.map(|team| self.teams[&team].clone());
        self.open_matches.insert(id, OpenMatch { teams, honest, began, step: None, decided: None });
        self.progress_line(id, honest, format!("{left} meets {right}"))
    }

    /// Adds a finished match to `list`, with no winner yet. Also returns how the last match of its
    /// inner tournament ended.
    fn list_match(
        &mut self,
        id: MatchId,
        ending: Ending,
        now: Millis,
    ) -> Option<(&mut MatchReport, Option<Ending>)> {
        let OpenMatch { teams, honest, began, step, decided } = self.open_matches.remove(&id)?;
        let stage = self.tournaments[&id.tournament].0;
        let step = step.map(|step| step.0);
        let winner = None;
        let seconds = (now - began).0 as f64 / 1e3;
        let report =
            MatchReport { stage, teams, winner, drawn: false, ending, step, honest, seconds };
        self.list.push(report);
        Some((self.list.last_mut()?, decided))
    }

    fn on_draw(
        &mut self,
        id: MatchId,
        teams: [TeamId; 2],
        [left, right]: [u32; 2],
        now: Millis,
    ) -> Option<String> {
        self.matches.drawn += 1;
        let (report, decided) = self.list_match(id, Ending::Inner, now)?;
        report.drawn = true;
        let [one, other] = &report.teams;
        let honest = report.honest;
        let text = format!("{one} and {other} both go on, with {left} and {right} members");
        self.note_ending(id, &teams, decided.unwrap_or(Ending::Inner));
        self.progress_line(id, honest, text)
    }

    /// `winner` is the winning team's side, 0 or 1, and its id.
    fn on_end(
        &mut self,
        id: MatchId,
        winner: Option<(usize, TeamId)>,
        ending: Ending,
        now: Millis,
    ) -> Option<String> {
        self.matches.count(ending);
        let (report, decided) = self.list_match(id, ending, now)?;
        let teams = &report.teams;
        let honest = report.honest;
        report.winner = winner.map(|(side, _)| teams[side].clone());
        let text = report.describe_end(winner.map(|(side, _)| side));
        let decided = decided.filter(|_| ending == Ending::Inner).unwrap_or(ending);
        self.note_ending(id, winner.map(|(_, team)| team).as_slice(), decided);
        self.progress_line(id, honest, text)
    }

    /// Notes the ending that let `teams` go on. An inner match passes it to its parent match, and
    /// an outermost match keeps it for `won_by`.
    fn note_ending(&mut self, id: MatchId, teams: &[TeamId], decided: Ending) {
        match self.tournaments[&id.tournament]
            .1
            .and_then(|parent| self.open_matches.get_mut(&parent))
        {
            Some(parent) => parent.decided = Some(decided),
            None => self.won_by.extend(teams.iter().map(|team| (*team, decided))),
        }
    }

    fn progress_line(&self, id: MatchId, honest: bool, text: String) -> Option<String> {
        progress_line(self.tournaments[&id.tournament].0, honest, self.parties.len(), text)
    }
}
