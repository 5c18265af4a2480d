//! qsweep against a real Slurm, Grid Engine and sshd on loopback, and against stand-ins for the other schedulers.
//!
//! `tests/cluster/run` starts the servers and runs all of these. Tests start in the order of their names, so those in
//! `alone` have Slurm to themselves while the first part of `conformance` keeps the other schedulers busy.

#[path = "../support/mod.rs"]
pub mod support;

mod alone;
mod conformance;
mod endings;
mod grid_engine;
mod lab;
mod replies;
mod routes;
mod slurm;
mod studies;
