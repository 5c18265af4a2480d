mod config;
mod model;
mod query;
mod registry;
mod scheduler;
mod worker;

pub use model::{
    error::{Error, ErrorKind, Failure, Result},
    state::Reason,
};
