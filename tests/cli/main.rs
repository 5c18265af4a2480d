//! The command line, on `local`. These tests need neither root nor a scheduler.

#[path = "../support/mod.rs"]
pub mod support;

mod arguments;
mod chains;
mod compatibility;
mod config;
mod damage;
mod endings;
mod environment;
mod examples;
mod experiments;
mod handoff;
mod help;
mod hints;
mod layers;
mod manual;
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
