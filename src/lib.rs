mod config;
mod dispatch;
mod model;
mod query;
mod registry;
mod scheduler;
mod sweep;
mod worker;

pub use model::{
    error::{Error, ErrorKind, Failure, Result},
    state::Reason,
};
