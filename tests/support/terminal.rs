//! Commands whose output goes to a terminal.

use std::{
    ffi::{CStr, OsStr},
    fs::File,
    io::Read,
    os::{
        fd::AsRawFd,
        unix::{ffi::OsStrExt, fs::OpenOptionsExt},
    },
};

use nix::libc;

use super::Project;

fn open(path: &OsStr) -> File {
    File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path).unwrap()
}

/// The end that the test reads, and the end that a command writes to.
fn pseudo_terminal() -> (File, File) {
    let (screen, mut name) = (open("/dev/ptmx".as_ref()), [0u8; 64]);
    // SAFETY: the descriptor is open, and the buffer is as long as it is said to be.
    unsafe {
        assert_eq!(libc::unlockpt(screen.as_raw_fd()), 0);
        assert_eq!(libc::ptsname_r(screen.as_raw_fd(), name.as_mut_ptr().cast(), name.len()), 0);
    }
    (screen, open(OsStr::from_bytes(CStr::from_bytes_until_nul(&name).unwrap().to_bytes())))
}

impl Project {
    /// What a line that must succeed shows on a terminal, with plain line ends.
    #[track_caller]
    pub fn on_a_terminal(&self, line: &str) -> String {
        self.watching(line, |_| {})
    }

    /// The same, and `see` is given all that has been shown each time there is more.
    #[track_caller]
    pub fn watching(&self, line: &str, mut see: impl FnMut(&str)) -> String {
        let (mut screen, device) = pseudo_terminal();
        let mut shell = self.patient(&format!("stty cols 100 rows 24 <&1; {line}"));
        let mut child = shell.env("TERM", "xterm").stdout(device.try_clone().unwrap()).stderr(device).spawn().unwrap();
        // Reading fails once nobody holds the other end.
        drop(shell);
        let (mut shown, mut buffer) = (Vec::new(), [0; 4096]);
        while let Ok(count @ 1..) = screen.read(&mut buffer) {
            shown.extend(&buffer[..count]);
            see(&String::from_utf8_lossy(&shown));
        }
        let shown = String::from_utf8_lossy(&shown).replace("\r\n", "\n");
        assert!(child.wait().unwrap().success(), "{line}\n{shown}");
        shown
    }
}
