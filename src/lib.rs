//! qsweep runs a command over many parameter values on an HPC cluster, with no server: a directory on the shared
//! filesystem, the *registry*, is the whole system. This is the library behind the `qsweep` command.
//!
//! Open a [`Registry`], describe a [`Sweep`] and submit it with some [`Options`]. Each [`Job`] that comes back is a
//! future of its result. To run one of your own functions on the cluster, see [`Function`].
//!
//! ```standalone_crate
//! use qsweep::{Options, Registry, Sweep};
//!
//! fn main() -> qsweep::Result<()> {
//!     // Lets this program stand in for `qsweep-worker`, which then need not be installed.
//!     qsweep::serve(&[]);
//!     # let dir = tempfile::tempdir().unwrap();
//!     # let path = dir.path().join("registry");
//!     tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
//!         let registry = Registry::open(path).await?;
//!         let sweep = Sweep::shell("echo $(( {{n}} * {{n}} ))").param("n", [1, 2, 3]);
//!         let options = Options::new().set("scheduler", "local").resource("time", "10m");
//!         let squares: Vec<u64> = registry.submit(&sweep, &options).await?.results().await?;
//!         assert_eq!(squares, [1, 4, 9]);
//!         Ok(())
//!     })
//! }
//! ```
//!
//! The futures need no particular runtime. Each open registry has one thread, which does its file and scheduler calls
//! and serves all its handles from one poll loop. Warnings are [`tracing`] events.

#![warn(missing_docs, unreachable_pub)]

mod api;
mod cli;
mod config;
mod dispatch;
mod model;
mod query;
mod registry;
mod scheduler;
mod sweep;
mod worker;

pub use api::{Callable, Ended, Function, Job, Jobs, Options, Registry, Sweep};
pub use cli::serve;
#[doc(hidden)]
pub use cli::{client_main, worker_main};
pub use model::{
    error::{Error, ErrorKind, Failure, Result},
    state::Reason,
};
