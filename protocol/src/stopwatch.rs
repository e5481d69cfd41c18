//! Timing a party's work, since a step can take a nanosecond or ten thousand.

use crate::{Step, Stride};
use std::time::Duration;

/// A quantum is the steps between two chances to pause. It should take about this long.
const QUANTUM_TIME: Duration = Duration::from_millis(100);
const MIN_QUANTUM: Stride = Stride(10);
const FIRST_QUANTUM: Stride = Stride(16);
/// A fast guest may turn slow within a quantum, which then takes far longer than it should.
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

    /// One that measures nothing, and keeps one long quantum.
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

    /// Work starts, with the machine at `step`.
    pub fn start(&mut self, step: Step) {
        let now = self.clock.map_or(Duration::ZERO, |clock| clock());
        (self.quantum_began, self.lap_began) = ((now, step), now);
    }

    /// Sizes the next quantum by the speed of the one that ended at `step`.
    pub fn end_quantum(&mut self, step: Step) {
        let Some(now) = self.clock.map(|clock| clock()) else { return };
        let (began, from) = std::mem::replace(&mut self.quantum_began, (now, step));
        let steps = step.0.saturating_sub(from.0) as f64;
        let fitting = steps * QUANTUM_TIME.div_duration_f64(now.saturating_sub(began));
        // It grows by a little at a time, since a guest that starts fast may not stay so.
        let most = MAX_QUANTUM.min(Stride(self.quantum.0 + 2));
        self.quantum = Stride::covering(fitting as u64).clamp(MIN_QUANTUM, most);
    }

    /// The time since the last call or the start.
    pub fn lap(&mut self) -> Option<Duration> {
        let now = self.clock?();
        Some(now.saturating_sub(std::mem::replace(&mut self.lap_began, now)))
    }
}
