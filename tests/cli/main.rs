//! The command line, on `local`. These tests need neither root nor a scheduler.

#[path = "../support/mod.rs"]
pub mod support;

mod examples;
mod manual;
