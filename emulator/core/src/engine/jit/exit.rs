//! The ways in which generated code returns to the dispatcher.

/// Why generated code left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ExitKind {
    /// It does not know the code for a target that it has put into the processor's `pc`.
    Indirect,
    /// Its view is not in the fetch TLB.
    Dispatch,
    /// A jump within the view, ending at `site`, has no region to go to yet.
    Link,
    /// The same for a jump to another page; or that page's view has changed.
    FarLink,
    OutOfBudget,
    /// The instruction needs the reference step.
    Step,
    /// The interpreter is to run this many steps, and generated code to resume at `site`.
    Fallback {
        steps: u8,
        for_window: bool,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Exit {
    pub pc: u64,
    pub site: u32,
    /// An index into [`CodeCache::register_maps`].
    pub map_index: u32,
    /// The steps that were paid for and not taken.
    pub refund: u8,
    pub kind: ExitKind,
}
