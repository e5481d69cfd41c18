//! A party of prt, and the client that submits jobs.
