//! Times a party's work, because one step can take from a nanosecond to ten microseconds.

use crate::{Step, Stride};
use std::time::Duration;

/// A quantum is the steps between two chances to pause. It should take about this long.
const QUANTUM_TIME: Duration = Duration::from_millis(100);
const MIN_QUANTUM: Stride = Stride(10);
const FIRST_QUANTUM: Stride = Stride(16);
/// The cap matters because a fast guest may turn slow within a quantum, which then takes far longer
/// than it should.
const MAX_QUANTUM: Stride = Stride(24);
const UNTIMED_QUANTUM: Stride = Stride(26);

#[derive(Debug, Clone)]
pub(crate) struct Stopwatch {
    clock: Option<fn() -> Duration>,
    quantum: Stride,
    quantum_began: (Duration, Step),
    lap_began: Duration,
}

impl Stopwatch {
    pub fn new(clock: fn() -> Duration) -> Self {
        Self { clock: Some(clock), quantum: FIRST_QUANTUM, ..Self::untimed() }
    }

    /// A stopwatch with no clock. Its quantum is long, and never changes.
    pub fn untimed() -> Self {
        let zero = Duration::ZERO;
        Self {
            clock: None,
            quantum: UNTIMED_QUANTUM,
            quantum_began: (zero, Step(0)),
            lap_began: zero,
        }
    }

    pub fn quantum(&self) -> Stride {
        self.quantum
    }

    /// Starts a quantum and a lap, with the machine at `step`.
    pub fn start(&mut self, step: Step) {
        let now = self.clock.map_or(Duration::ZERO, |clock| clock());
        self.quantum_began = (now, step);
        self.lap_began = now;
    }

    /// Sizes the next quantum by the speed of the one that ended at `step`.
    pub fn end_quantum(&mut self, step: Step) {
        let Some(now) = self.clock.map(|clock| clock()) else { return };
        let (began, from) = std::mem::replace(&mut self.quantum_began, (now, step));
        let steps = step.0.saturating_sub(from.0) as f64;
        let fitting = steps * QUANTUM_TIME.div_duration_f64(now.saturating_sub(began));
        // The quantum at most quadruples, since a guest that starts fast may not stay so.
        let most = MAX_QUANTUM.min(Stride(self.quantum.0 + 2));
        self.quantum = Stride::covering(fitting as u64).clamp(MIN_QUANTUM, most);
    }

    /// The time since the last lap or [`start`](Self::start), if there is a clock.
    pub fn lap(&mut self) -> Option<Duration> {
        let now = self.clock?();
        Some(now.saturating_sub(std::mem::replace(&mut self.lap_began, now)))
    }
}
