//! The ways in which generated code returns to the dispatcher.

/// Why generated code left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ExitKind {
    /// An indirect jump missed the jump cache. Its target is in the processor's `pc`.
    Indirect,
    /// The dispatcher must look `pc` up again, usually because its view is not in the fetch TLB.
    Dispatch,
    /// A jump within the view, ending at `site`, has no region to go to yet.
    Link,
    /// A jump to another page has no region to go to yet, or that page's view has changed.
    FarLink,
    /// The budget of steps ran out.
    OutOfBudget,
    /// The instruction needs the reference step.
    Step,
    /// The interpreter is to run this many steps, and generated code to resume at `site`.
    Fallback { steps: u8, for_window: bool },
}

#[derive(Clone, Copy)]
pub(super) struct Exit {
    pub pc: u64,
    /// The end of the jump to patch or, for a fallback, where to resume.
    pub site: u32,
    /// The register map in use at the exit, as an index into the code cache's `register_maps`.
    pub map_index: u32,
    /// The steps that were subtracted from the budget, but not taken.
    pub refund: u8,
    pub kind: ExitKind,
}
