//! Carrying out chaos on a fleet.
//!
//! For a strike in a phase, the parties concerned hold their first move of that phase and say so.
//! The honest parties hold theirs too, for a moment, so that they cannot end the match before the
//! strike has landed.

use super::{
    Error, Progress,
    fleet::{BOOTSTRAP, Fleet, REFEREE},
};
use crate::{
    Phase,
    chaos::{Action, Moment, Strike, Target},
};
use std::{
    collections::HashMap,
    ops::Range,
    time::{Duration, Instant},
};

/// The longest that an honest party waits for a strike on another.
const COURTESY: Duration = Duration::from_millis(1500);

/// One strike on one process.
struct Blow {
    strike: Strike,
    victim: usize,
    /// Whose move sets it off, if its moment is a phase.
    trigger: usize,
}

pub(super) struct Havoc {
    began: Instant,
    honest: Range<usize>,
    pending: Vec<Blow>,
    /// When each process that is down or frozen comes back. One that was killed never does.
    absent: HashMap<usize, Option<Instant>>,
    /// Honest parties that wait for a strike on another, and until when.
    courteous: Vec<(usize, Phase, Instant)>,
    /// The strikes that have landed.
    pub landed: Vec<String>,
}

impl Havoc {
    pub fn new(strikes: &[Strike], honest: usize, fleet: &Fleet) -> Self {
        let (first, processes) = (fleet.first_party, fleet.processes.len());
        let (honest, liars) = (first..first + honest, first + honest..processes);
        let blows = |strike: &Strike| {
            let one = |index| index..index + 1;
            let victims = match strike.target {
                Target::Honest => honest.start..honest.end.min(first + 1),
                Target::Liar(number) => one(liars.start + number - 1),
                Target::Liars => liars.clone(),
                Target::Parties => first..processes,
                Target::Referee(number) => one(REFEREE + number - 1),
                Target::Referees => REFEREE..first,
                Target::Bootstrap => one(BOOTSTRAP),
            };
            let strike = *strike;
            victims.map(move |victim| Blow { strike, victim, trigger: victim.max(first) })
        };
        let pending = strikes.iter().flat_map(blows).collect();
        Self {
            began: Instant::now(),
            honest,
            pending,
            absent: HashMap::new(),
            courteous: Vec::new(),
            landed: Vec::new(),
        }
    }

    /// Times count from now.
    pub fn begin(&mut self) {
        self.began = Instant::now();
    }

    /// The phases in which a process must hold.
    pub fn holds(&self, process: usize) -> Vec<Phase> {
        let concerns = |blow: &&Blow| {
            process >= self.honest.start
                && (blow.trigger == process || self.honest.contains(&process))
        };
        let phase = |blow: &Blow| match blow.strike.moment {
            Moment::In(phase) => Some(phase),
            Moment::After(_) => None,
        };
        self.pending.iter().filter(concerns).filter_map(phase).collect()
    }

    /// Whether `process` was killed, and will not be back.
    pub fn is_gone(&self, process: usize) -> bool {
        self.absent.get(&process) == Some(&None)
    }

    fn time_of(&self, blow: &Blow) -> Option<Instant> {
        match blow.strike.moment {
            Moment::After(time) => Some(self.began + time),
            Moment::In(_) => None,
        }
    }

    /// When [`on_time`](Self::on_time) next has work.
    pub fn next_due(&self) -> Option<Instant> {
        let strikes = self.pending.iter().filter_map(|blow| self.time_of(blow));
        let returns = self.absent.values().flatten().copied();
        strikes.chain(returns).chain(self.courteous.iter().map(|waiting| waiting.2)).min()
    }

    pub async fn on_time(
        &mut self,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Error> {
        let now = Instant::now();
        while let Some(at) =
            self.pending.iter().position(|blow| self.time_of(blow).is_some_and(|time| time <= now))
        {
            let blow = self.pending.remove(at);
            self.land(blow, fleet, progress).await;
        }
        for (index, _) in self
            .absent
            .extract_if(|_, back| back.is_some_and(|back| back <= now))
            .collect::<Vec<_>>()
        {
            match fleet.processes[index].pid() {
                Some(_) => fleet.processes[index].freeze(false),
                None => fleet.start(index, &self.holds(index))?,
            }
            progress(Progress::Line(format!("chaos: {} is back", fleet.processes[index].name)));
        }
        self.release(fleet, |waiting| waiting.2 <= now).await;
        Ok(())
    }

    /// `process` holds its move in `phase`.
    pub async fn on_hold(
        &mut self,
        process: usize,
        phase: Phase,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) {
        let in_phase = |blow: &Blow| blow.strike.moment == Moment::In(phase);
        for blow in self
            .pending
            .extract_if(.., |blow| in_phase(blow) && blow.trigger == process)
            .collect::<Vec<_>>()
        {
            self.land(blow, fleet, progress).await;
        }
        self.courteous.push((process, phase, Instant::now() + COURTESY));
        let (done, honest) = (!self.pending.iter().any(in_phase), self.honest.clone());
        self.release(fleet, |waiting| waiting.1 == phase && (done || !honest.contains(&waiting.0)))
            .await;
    }

    async fn release(
        &mut self,
        fleet: &mut Fleet,
        may_go: impl Fn(&(usize, Phase, Instant)) -> bool,
    ) {
        for (process, phase, _) in
            self.courteous.extract_if(.., |waiting| may_go(waiting)).collect::<Vec<_>>()
        {
            fleet.processes[process].tell(&format!("release {phase}")).await;
        }
    }

    async fn land(
        &mut self,
        Blow { strike, victim, .. }: Blow,
        fleet: &mut Fleet,
        progress: &mut dyn FnMut(Progress),
    ) {
        let process = &mut fleet.processes[victim];
        match strike.action {
            Action::Freeze => process.freeze(true),
            Action::Kill | Action::Restart => process.reap(Duration::ZERO).await,
        }
        let back = (strike.action != Action::Kill).then(|| Instant::now() + strike.length);
        let later =
            |held: &mut Option<Instant>| *held = held.zip(back).map(|(held, back)| held.max(back));
        self.absent.entry(victim).and_modify(later).or_insert(back);
        progress(Progress::Line(format!("chaos: {strike} hits {}", process.name)));
        self.landed.push(strike.to_string());
    }
}
