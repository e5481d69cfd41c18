//! The referee peer of prt: durable log, timers, audit and HTTP view.
