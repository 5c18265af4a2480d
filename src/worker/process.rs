//! Starting and reaping processes, with as few system calls as will do.

use std::{
    ffi::CStr,
    os::fd::{AsRawFd, BorrowedFd, OwnedFd},
};

use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    libc,
    spawn::{PosixSpawnAttr, PosixSpawnFileActions, PosixSpawnFlags, posix_spawn},
    sys::signal::SigSet,
    unistd::{Pid, pipe2},
};

/// Starts a program in a process group of its own, with every signal back at its default.
pub(super) fn spawn(program: &CStr, argv: &[&CStr], env: &[&CStr], stdio: [BorrowedFd<'_>; 3]) -> nix::Result<Pid> {
    let mut actions = PosixSpawnFileActions::init()?;
    (0..).zip(stdio).try_for_each(|(number, fd)| actions.add_dup2(fd.as_raw_fd(), number))?;
    let mut attributes = PosixSpawnAttr::init()?;
    attributes.set_pgroup(Pid::from_raw(0))?;
    attributes.set_sigmask(&SigSet::empty())?;
    attributes.set_sigdefault(&SigSet::all())?;
    let flags = PosixSpawnFlags::POSIX_SPAWN_SETPGROUP | PosixSpawnFlags::POSIX_SPAWN_SETSIGMASK;
    attributes.set_flags(flags | PosixSpawnFlags::POSIX_SPAWN_SETSIGDEF)?;
    posix_spawn(program, &actions, &attributes, argv, env)
}

/// A pipe whose reading end does not block.
pub(super) fn pipe() -> nix::Result<(OwnedFd, OwnedFd)> {
    let (read, write) = pipe2(OFlag::O_CLOEXEC)?;
    fcntl(&read, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok((read, write))
}

#[derive(Clone, Copy)]
pub(super) struct Exit {
    pub(super) code: Option<i32>,
    pub(super) signal: Option<i32>,
    pub(super) cpu_micros: u64,
    pub(super) peak_kib: u64,
}

impl Exit {
    /// The signal that ended it or, as a shell reports that, one of its children.
    pub(super) fn fatal_signal(&self) -> Option<i32> {
        self.signal.or(self.code.filter(|code| (129..160).contains(code)).map(|code| code - 128))
    }
}

/// Any child that has ended. `nix` has no `wait4`, which alone gives one child's use of resources.
pub(super) fn reap() -> Option<(Pid, Exit)> {
    let mut status = 0;
    // SAFETY: rusage holds only integers, for which all zeroes is a value.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: both pointers are to live values of the types that wait4 writes.
    let pid = unsafe { libc::wait4(-1, &mut status, libc::WNOHANG, &mut usage) };
    let micros = |time: libc::timeval| time.tv_sec as u64 * 1_000_000 + time.tv_usec as u64;
    let exit = Exit {
        code: libc::WIFEXITED(status).then(|| libc::WEXITSTATUS(status)),
        signal: libc::WIFSIGNALED(status).then(|| libc::WTERMSIG(status)),
        cpu_micros: micros(usage.ru_utime) + micros(usage.ru_stime),
        peak_kib: usage.ru_maxrss as u64,
    };
    (pid > 0).then(|| (Pid::from_raw(pid), exit))
}
