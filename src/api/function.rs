//! A program's own functions as jobs, and its own binary as the worker.

use std::sync::{Arc, OnceLock};

use serde::{Serialize, de::DeserializeOwned};

use super::Sweep;
use crate::{
    config::search,
    model::{Context, Error, Result},
    sweep::Source,
};

pub(crate) const FUNCTION_FLAG: &str = "--qsweep-function";
const WORKER: &str = "qsweep-worker";

/// Set if this binary acts as the worker when it is run under that name. It holds the functions that it serves.
static SERVED: OnceLock<Vec<&'static str>> = OnceLock::new();

pub(crate) fn allow_standing_in(functions: &[&dyn Callable]) {
    let _ = SERVED.set(functions.iter().map(|function| function.name()).collect());
}

/// The worker beside this program, else this program, else an installed one.
pub(super) fn worker_binary() -> Result<Vec<u8>> {
    let beside = std::env::current_exe().map(|own| own.with_file_name(WORKER)).ok().filter(|path| path.is_file());
    let installed = || {
        [WORKER, "qsweep"].into_iter().find_map(|name| search::executable(name, std::env::var_os("PATH").as_deref()))
    };
    let path = beside.or_else(|| SERVED.get().map(|_| "/proc/self/exe".into())).or_else(installed);
    let path = path.ok_or_else(|| {
        Error::input(format!("{WORKER} is not installed"))
            .hint("install it, or call `qsweep::serve` first thing in `main`")
    })?;
    std::fs::read(&path).on("read", &path)
}

/// One of the program's own functions, to be mapped over inputs with [`Registry::map`](super::Registry::map).
///
/// Each job runs the program's binary, which must be where the nodes can see it, and which must hand the function to
/// [`serve`](crate::serve) first thing in `main`. Inputs and results travel as JSON. A panic fails the job.
///
/// ```standalone_crate
/// use qsweep::{Function, Options, Registry};
///
/// static AREA: Function<(f64, f64), f64> = Function::new("area", |(width, height)| width * height);
///
/// fn main() -> qsweep::Result<()> {
///     qsweep::serve(&[&AREA]);
///     # let dir = tempfile::tempdir().unwrap();
///     # let path = dir.path().join("registry");
///     tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
///         let (registry, options) = (Registry::open(path).await?, Options::new().set("scheduler", "local"));
///         let jobs = registry.map(&AREA, [(2.0, 3.0), (0.5, 8.0)], &options).await?;
///         assert_eq!(jobs.results().await?, [6.0, 4.0]);
///         Ok(())
///     })
/// }
/// ```
#[derive(Debug)]
pub struct Function<I, T> {
    pub(super) name: &'static str,
    body: fn(I) -> T,
}

impl<I, T> Function<I, T> {
    /// The name tells it from the program's other functions, and names its sweep.
    pub const fn new(name: &'static str, body: fn(I) -> T) -> Self {
        Self { name, body }
    }
}

impl<I: Serialize, T> Function<I, T> {
    /// `None` if there are no inputs.
    pub(super) fn sweep(&self, inputs: impl IntoIterator<Item = I>) -> Result<Option<Sweep>> {
        // Otherwise each job would run the whole program, and submit the sweep again.
        if !SERVED.get().is_some_and(|served| served.contains(&self.name)) {
            return Err(Error::input(format!("the function {} is not served", self.name))
                .hint("give it to `qsweep::serve` first thing in `main`"));
        }
        let row = |(index, input): (usize, I)| {
            Ok(vec![
                index.to_string(),
                serde_json::to_string(&input).map_err(|error| Error::input(format!("input {index}: {error}")))?,
            ])
        };
        let rows = inputs.into_iter().enumerate().map(row).collect::<Result<Vec<_>>>()?;
        let program = std::env::current_exe().doing(|| "find this program's binary")?;
        let is_empty = rows.is_empty();
        let mut sweep =
            Sweep::command([&*program.to_string_lossy(), FUNCTION_FLAG, self.name, "{{input}}"]).name(self.name);
        sweep.0.sources.list.push(Source::Rows(vec!["index".into(), "input".into()], Arc::new(rows)));
        Ok(Some(sweep).filter(|_| !is_empty))
    }
}

/// What [`serve`](crate::serve) takes: any [`Function`]. Other types cannot implement it.
pub trait Callable: sealed::Call {}

pub(super) mod sealed {
    pub trait Call {
        fn name(&self) -> &'static str;
        fn call(&self, input: &str) -> Result<Vec<u8>, String>;
    }
}

impl<I: DeserializeOwned, T: Serialize> sealed::Call for Function<I, T> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn call(&self, input: &str) -> Result<Vec<u8>, String> {
        let input = serde_json::from_str(input)
            .map_err(|error| format!("the input does not fit the function {}: {error}", self.name))?;
        serde_json::to_vec(&(self.body)(input))
            .map_err(|error| format!("the result cannot be written as JSON: {error}"))
    }
}

impl<I: DeserializeOwned, T: Serialize> Callable for Function<I, T> {}
