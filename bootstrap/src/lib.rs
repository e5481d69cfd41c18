//! The peer through which others join a prt network.
