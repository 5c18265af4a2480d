//! The command line.

use std::process::ExitCode;

fn main() -> ExitCode {
    qsweep::client_main()
}
