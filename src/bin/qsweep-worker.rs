//! What runs in an allocation.

use std::process::ExitCode;

fn main() -> ExitCode {
    qsweep::worker_main()
}
