//! The libp2p stack that all roles of prt share.
