mod config;
mod model;
mod registry;

pub use model::{
    error::{Error, ErrorKind, Failure, Result},
    state::Reason,
};
