//! What runs in an allocation: it claims jobs, supervises them and records how they end.

mod capture;
pub(crate) mod guard;
mod health;
mod inherit;
mod job;
pub(crate) mod launch;
mod memory;
mod pace;
mod process;
pub(crate) mod shift;
mod supervise;

pub(crate) use supervise::{Assignment, run};
