//! The schedulers: a dialect each, which turns requests into commands and replies into facts, over one runner.

mod cluster;
mod custom;
pub(crate) mod detect;
mod dialect;
pub(crate) mod direct;
pub(crate) mod environment;
mod lsf;
mod openlava;
mod pbs;
mod pbspro;
pub(crate) mod runner;
pub(crate) mod script;
mod sge;
mod slurm;
pub(crate) mod survey;
pub(crate) mod template;
mod torque;

pub(crate) use cluster::{Cluster, Connect, Connection, Request, connect};
pub(crate) use dialect::{Listed, Status, Submitted, Target, Traits, cause_in_log, fitting, traits};

#[cfg(test)]
mod tests;
