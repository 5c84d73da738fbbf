//! The `tower-web3auth` command. It calls only the library's public API, and no server runs it.

#![forbid(unsafe_code)]

mod arguments;
mod check;
#[path = "../../error/excerpt.rs"]
mod excerpt;
mod issuer;
#[path = "../../padding.rs"]
mod padding;

use std::{
    io::{self, Write as _},
    net::SocketAddr,
    path::PathBuf,
    process::ExitCode,
};

/// Why the command does not exit with 0.
enum Failure {
    /// The report has said what is wrong.
    Reported,
    System(String),
    WrongCall(String),
}

fn main() -> ExitCode {
    let (status, message) = match run() {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Reported) => return ExitCode::FAILURE,
        Err(Failure::System(message)) => (1, message),
        Err(Failure::WrongCall(message)) => (2, message),
    };
    let _ = writeln!(io::stderr(), "error: {message}");
    ExitCode::from(status)
}

fn run() -> Result<(), Failure> {
    let call = arguments::parse()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| Failure::System(format!("cannot start: {error}")))?;
    let outcome = match call.subcommand() {
        Some(("issuer", arguments)) => {
            let ip = *arguments.get_one("bind").expect("it has a default");
            let port = *arguments.get_one("port").expect("it has a default");
            let outcome = runtime.block_on(issuer::run(SocketAddr::new(ip, port)));
            outcome.map_err(|error| Failure::System(error.to_string()))
        }
        Some(("check", arguments)) => {
            let file = arguments.get_one("FILE").map(PathBuf::as_path);
            runtime.block_on(check::run(file, arguments.get_flag("shape")))
        }
        _ => unreachable!("a subcommand is required"),
    };
    // Dropping it would wait for a name lookup that has hung.
    runtime.shutdown_background();
    outcome
}
