//! The command line, on `local`. These tests need neither root nor a scheduler.

#[path = "../support/mod.rs"]
pub mod support;

mod examples;
mod manual;

mod arguments;
mod chains;
mod config;
mod damage;
mod endings;
mod environment;
mod experiments;
mod handoff;
mod help;
mod output;
mod ownership;
mod packing;
mod queries;
mod refusals;
mod report;
mod resubmitting;
mod results;
mod sources;
mod upkeep;
mod waiting;
mod watch;
