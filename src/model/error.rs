//! The one error type.

use std::{fmt, io, path::Path};

/// The result of anything that qsweep does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an [`Error`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request was wrong, and nothing was changed.
    Input,
    /// The scheduler or the filesystem failed or refused.
    System,
    /// A job failed or was cancelled; [`Error::failure`] has the details.
    Job,
}

/// Why a request could not be met. Its text names what is wrong, where it came from and what to do.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    hint: Option<String>,
    io: Option<io::ErrorKind>,
    failure: Option<Box<Failure>>,
}

/// How a job ended without a result.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Failure {
    /// The job's id.
    pub job: u64,
    /// Why it failed; `None` if it was cancelled.
    pub reason: Option<super::Reason>,
    /// The exit code of its command, if that exited by itself.
    pub exit_code: Option<i32>,
    /// The last lines of its output.
    pub log_tail: String,
}

impl Error {
    fn new(kind: ErrorKind, message: String) -> Self {
        Self { kind, message, hint: None, io: None, failure: None }
    }

    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message.into())
    }

    pub(crate) fn system(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::System, message.into())
    }

    pub(crate) fn job(message: String, failure: Failure) -> Self {
        Self { failure: Some(Box::new(failure)), ..Self::new(ErrorKind::Job, message) }
    }

    /// A registry file that does not hold what was written to it.
    pub(crate) fn damaged(path: &Path, what: impl fmt::Display) -> Self {
        let error = Self::system(format!("{} is damaged: {what}", path.display()));
        Self { io: Some(io::ErrorKind::InvalidData), ..error.hint("`qsweep check` lists all damage") }
    }

    /// Adds what to do about it.
    pub(crate) fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Adds what to do about it, unless it says so already.
    pub(crate) fn or_hint(self, hint: Option<String>) -> Self {
        Self { hint: self.hint.or(hint), ..self }
    }

    /// Adds where it came from: a flag, or a file and line.
    pub(crate) fn at(self, origin: impl fmt::Display) -> Self {
        Self { message: format!("{origin}: {}", self.message), ..self }
    }

    pub(crate) fn is(&self, kind: io::ErrorKind) -> bool {
        self.io == Some(kind)
    }

    pub(crate) fn is_missing(&self) -> bool {
        self.is(io::ErrorKind::NotFound) || self.is(io::ErrorKind::StaleNetworkFileHandle)
    }

    /// A file that should be there is gone or unreadable, so trying again will not help.
    pub(crate) fn is_damage(&self) -> bool {
        self.is(io::ErrorKind::InvalidData) || self.is(io::ErrorKind::NotFound)
    }

    /// The text without the advice.
    pub(crate) fn message(&self) -> &str {
        &self.message
    }

    /// What the error is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// How the job ended, for an error of the kind [`ErrorKind::Job`].
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_deref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "\n  hint: {hint}"))
    }
}

impl std::error::Error for Error {}

/// Says what was being done when the operating system refused.
pub(crate) trait Context<T> {
    fn doing<S: fmt::Display>(self, what: impl FnOnce() -> S) -> Result<T>;

    fn on(self, verb: &str, path: &Path) -> Result<T>
    where
        Self: Sized,
    {
        self.doing(|| format!("{verb} {}", path.display()))
    }
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn doing<S: fmt::Display>(self, what: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|error| {
            let error = error.into();
            Error { io: Some(error.kind()), ..Error::system(format!("cannot {}: {error}", what())) }
        })
    }
}

/// Returns early with an error of the kind `Input`.
macro_rules! refuse {
    ($($text:tt)*) => { return Err($crate::model::Error::input(format!($($text)*))) };
}
pub(crate) use refuse;
