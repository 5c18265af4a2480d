//! Ids, values, states and resources. Nothing here does I/O.

pub(crate) mod attempt;
pub(crate) mod command;
pub(crate) mod error;
pub(crate) mod expression;
pub(crate) mod job;
pub(crate) mod ranges;
pub(crate) mod resources;
pub(crate) mod shell;
pub(crate) mod standing;
pub(crate) mod state;
pub(crate) mod token;
pub(crate) mod units;
pub(crate) mod value;
pub(crate) mod words;

pub(crate) use attempt::{Attempt, Outcome};
pub(crate) use command::Command;
pub(crate) use error::{Context, Error, ErrorKind, Result};
pub(crate) use job::{JobDef, JobId};
pub(crate) use ranges::Ranges;
pub(crate) use resources::Resources;
pub(crate) use standing::Standing;
pub(crate) use state::{Reason, State};
pub(crate) use token::{Element, Token};
pub(crate) use value::Value;

/// Milliseconds since the Unix epoch, or a length of time in milliseconds.
pub(crate) type Millis = u64;
