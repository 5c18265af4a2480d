mod config;
mod model;

pub use model::{
    error::{Error, ErrorKind, Failure, Result},
    state::Reason,
};
