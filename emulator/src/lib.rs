//! A RISC-V machine whose every step can be proved.
