mod config;
mod model;
mod registry;
mod scheduler;

pub use model::{
    error::{Error, ErrorKind, Failure, Result},
    state::Reason,
};
