//! The command line.

fn main() -> std::process::ExitCode {
    qsweep::client_main()
}
