//! One running job: its pipes, its clock, and the verdict on how it ended.

use std::{
    fs,
    io::Read,
    os::{fd::OwnedFd, unix::fs::OpenOptionsExt},
    path::PathBuf,
    time::Instant,
};

use nix::{
    errno::Errno,
    sys::signal::{Signal, killpg},
    unistd::Pid,
};

use super::{
    capture::{Capture, LastLine, MAX_LINE},
    memory::MemoryWatch,
    process::Exit,
};
use crate::{
    model::{
        Attempt, Context, Error, Millis, Outcome, Reason, Result,
        attempt::{Payload, Usage, WITHOUT_RESULT},
        units, words,
    },
    registry::{
        journal::Start,
        output::{OutputWriter, Stream},
    },
};

const MAX_RESULT: u64 = 64 << 20;
/// A larger result goes with the job's output, and its record only says how long it is.
const MAX_INLINE: usize = 4096;
/// By this exit code a job that has been warned asks to be continued.
const CONTINUE: i32 = 75;
const STREAMS: [Stream; 2] = [Stream::Stdout, Stream::Stderr];

/// Why the worker is stopping a job.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Killed,
    Timeout(Millis),
    /// The allocation is ending.
    Terminated,
}

/// Times are milliseconds since the allocation began.
pub(super) struct Job {
    pub(super) start: Start,
    pub(super) pid: Pid,
    pub(super) began: Millis,
    clock: Instant,
    pub(super) pipes: [Option<OwnedFd>; 2],
    captures: [Capture; 2],
    last_line: LastLine,
    stderr_end: Vec<u8>,
    lost_output: bool,
    result_file: PathBuf,
    has_no_file: bool,
    /// See [`super::launch::Invocation`].
    pub(super) instance_dir: Option<PathBuf>,
    /// When to warn it, with what, and whether that is of its own time limit.
    pub(super) warn_at: Option<(Millis, Signal, bool)>,
    warned: Option<(Signal, bool)>,
    pub(super) cause: Option<Cause>,
    pub(super) kill_at: Option<Millis>,
    /// How its main process ended, after how many microseconds, and when.
    pub(super) exit: Option<(Exit, u64, Millis)>,
}

impl Job {
    pub(super) fn new(
        start: Start,
        pid: Pid,
        (began, clock): (Millis, Instant),
        pipes: [OwnedFd; 2],
        log_limit: u64,
        result_file: PathBuf,
    ) -> Self {
        Self {
            start,
            pid,
            began,
            clock,
            pipes: pipes.map(Some),
            captures: [Capture::new(log_limit), Capture::new(log_limit)],
            last_line: LastLine::default(),
            stderr_end: Vec::new(),
            lost_output: false,
            result_file,
            has_no_file: false,
            instance_dir: None,
            warn_at: None,
            warned: None,
            cause: None,
            kill_at: None,
            exit: None,
        }
    }

    pub(super) fn signal(&self, signal: Signal) {
        let _ = killpg(self.pid, signal);
    }

    pub(super) fn warn(&mut self) {
        if let Some((_, signal, is_own_limit)) = self.warn_at.take() {
            self.warned = Some((signal, is_own_limit));
            self.signal(signal);
        }
    }

    /// Asks it to end, and kills it at `deadline`.
    pub(super) fn stop(&mut self, cause: Cause, deadline: Millis) {
        if self.cause.is_none() {
            if let Some((_, signal, _)) = self.warn_at.take().filter(|_| cause == Cause::Terminated) {
                self.signal(signal);
            }
            (self.cause, self.kill_at) = (Some(cause), Some(deadline));
            self.signal(Signal::SIGTERM);
            self.signal(Signal::SIGCONT);
        }
    }

    pub(super) fn reaped(&mut self, exit: Exit, now: Millis) {
        self.exit = Some((exit, self.clock.elapsed().as_micros() as u64, now));
        (self.warn_at, self.kill_at) = (None, None);
    }

    fn write(&mut self, output: &mut OutputWriter, stream: Stream, bytes: &[u8]) {
        self.lost_output |=
            !bytes.is_empty() && output.append(self.start.job, self.start.attempt, stream, bytes).is_err();
    }

    /// Reads from one pipe once. True if there may be more.
    pub(super) fn pump(&mut self, at: usize, output: &mut OutputWriter, buffer: &mut [u8]) -> bool {
        let Some(pipe) = &self.pipes[at] else { return false };
        let bytes = match nix::unistd::read(pipe, buffer) {
            Err(Errno::EAGAIN | Errno::EINTR) => return false,
            Ok(0) | Err(_) => {
                self.pipes[at] = None;
                return false;
            }
            Ok(count) => &buffer[..count],
        };
        if STREAMS[at] == Stream::Stdout {
            self.last_line.feed(bytes);
        } else {
            self.stderr_end.extend(&bytes[bytes.len().saturating_sub(2048)..]);
            self.stderr_end.drain(..self.stderr_end.len().saturating_sub(2048));
        }
        let head = self.captures[at].feed(bytes);
        self.write(output, STREAMS[at], head);
        true
    }

    /// Reads what the pipes hold. It is bounded, as a process that the job left could write for ever.
    pub(super) fn drain(&mut self, output: &mut OutputWriter, buffer: &mut [u8]) {
        for at in 0..2 {
            (0..32).take_while(|_| self.pump(at, output, buffer)).for_each(drop);
        }
    }

    pub(super) fn write_tails(&mut self, output: &mut OutputWriter) {
        for (at, stream) in STREAMS.into_iter().enumerate() {
            let tail = self.captures[at].take_tail();
            self.write(output, stream, &tail);
        }
    }

    /// A result is durable before the record that says `done`.
    fn store(&self, output: &mut OutputWriter, mut source: impl Read) -> Result<Payload> {
        let (mut piece, mut length) = (Vec::new(), 0);
        loop {
            piece.clear();
            let count = (&mut source).take(1 << 16).read_to_end(&mut piece).on("read", &self.result_file)?;
            match (length, count) {
                (0, 0) => return Ok(Payload::None),
                (0, ..=MAX_INLINE) => return Ok(Payload::Inline(piece)),
                (_, 0) => return output.sync().map(|()| Payload::Stored(length)),
                _ => output.append(self.start.job, self.start.attempt, Stream::Result, &piece)?,
            }
            length += count as u64;
        }
    }

    fn result(&mut self, output: &mut OutputWriter, attempt: &mut Attempt) -> Result<Payload> {
        // Without O_NONBLOCK a FIFO in the file's place would hang the worker.
        match fs::File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(&self.result_file) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => self.has_no_file = true,
            opened => {
                let file = opened.on("read", &self.result_file)?;
                match file.metadata().on("read", &self.result_file)? {
                    found if !found.is_file() => return Err(Error::input("$QSWEEP_RESULT is not a regular file")),
                    found if found.len() > MAX_RESULT => {
                        return Err(Error::input(format!(
                            "it is over the limit of {}; keep large files in job.dir",
                            units::size(MAX_RESULT)
                        )));
                    }
                    found if found.len() > 0 => return self.store(output, file.take(MAX_RESULT)),
                    _ => {}
                }
            }
        }
        let line = self.last_line.finish().unwrap_or_else(|| {
            attempt.message = format!("its last line is over {}, {WITHOUT_RESULT}", units::size(MAX_LINE as u64));
            Vec::new()
        });
        self.store(output, &line[..])
    }

    fn outcome(&self, exit: &Exit, memory: &mut MemoryWatch, said: &str) -> Outcome {
        let died_of_warning = self.warned.filter(|(signal, _)| exit.fatal_signal() == Some(*signal as i32));
        match (self.cause, died_of_warning) {
            (Some(Cause::Killed), _) => Outcome::Cancelled,
            _ if self.warned.is_some() && exit.code == Some(CONTINUE) => Outcome::Continued,
            (Some(Cause::Timeout(_)), _) => Outcome::Failed(Reason::Timeout),
            (Some(Cause::Terminated), _) => Outcome::Open,
            (None, Some((_, is_own_limit))) if is_own_limit || self.start.full_share => {
                Outcome::Failed(Reason::Timeout)
            }
            (None, Some(_)) => Outcome::CutOff,
            _ if exit.code == Some(0) => Outcome::Done,
            _ if memory.ran_out(exit, said) => Outcome::Failed(Reason::Memory),
            _ => Outcome::Failed(if exit.signal.is_some() { Reason::Signal } else { Reason::Exit }),
        }
    }

    /// Stops what it left running, and completes its attempt.
    pub(super) fn conclude(
        mut self,
        output: &mut OutputWriter,
        memory: &mut MemoryWatch,
        buffer: &mut [u8],
    ) -> Attempt {
        self.signal(Signal::SIGKILL);
        self.drain(output, buffer);
        self.write_tails(output);
        let mut attempt = self.start.begun();
        let Some((exit, elapsed_micros, _)) = self.exit else { return attempt };
        let said = String::from_utf8_lossy(&self.stderr_end).into_owned();
        attempt.outcome = self.outcome(&exit, memory, &said);
        (attempt.exit_code, attempt.signal) = (exit.code, exit.signal);
        attempt.usage = Some(Usage { elapsed_micros, cpu_micros: exit.cpu_micros, peak_kib: exit.peak_kib });
        attempt.finished = Some(self.start.at + elapsed_micros / 1000);
        attempt.message = match (attempt.outcome, self.cause) {
            (Outcome::Failed(Reason::Timeout), Some(Cause::Timeout(limit))) => {
                format!("it ran past its limit of {}", units::exact_duration(limit))
            }
            (Outcome::Failed(Reason::Timeout) | Outcome::CutOff, _) => {
                "it died of the warning that its time was ending".into()
            }
            (Outcome::Failed(Reason::Memory), _) => "it ran out of memory".into(),
            (Outcome::Failed(_), _) if said.trim().is_empty() => {
                words::telling_line(&String::from_utf8_lossy(&self.last_line.finish().unwrap_or_default()))
            }
            (Outcome::Failed(_), _) => words::telling_line(&said),
            (Outcome::Continued, _) => "its time ended and it asked to be continued".into(),
            _ if self.lost_output => "some of its output could not be written".into(),
            _ => String::new(),
        };
        let is_empty = |dir: &PathBuf| fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_none());
        if attempt.outcome == Outcome::Done && self.instance_dir.as_ref().is_some_and(is_empty) {
            attempt.outcome = Outcome::Failed(Reason::Exit);
            attempt.message = "it exited with 0 and wrote nothing to instance.path".into();
        }
        if attempt.outcome == Outcome::Done {
            match self.result(output, &mut attempt) {
                Ok(result) => attempt.result = result,
                Err(error) => {
                    attempt.outcome = Outcome::Failed(Reason::Exit);
                    attempt.message = format!("its result could not be saved: {}", error.message());
                }
            }
        }
        if !self.has_no_file
            && fs::remove_file(&self.result_file).is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound)
        {
            let _ = fs::remove_dir_all(&self.result_file);
        }
        attempt
    }
}
