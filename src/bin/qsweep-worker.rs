//! What runs in an allocation.

fn main() -> std::process::ExitCode {
    qsweep::worker_main()
}
