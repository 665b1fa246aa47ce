//! The command line: parses the arguments, and runs the subcommand that they name.

mod adopt;
mod audience;
mod claim;
mod cluster;
mod consumers;
mod plan;
mod policy;
mod request;
mod restore;
mod screen;
mod simulation;
mod status;
mod timeline;
mod token;

use std::{path::Path, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use keywheel_api::schema;
use keywheel_operator as operator;
use keywheel_plumbing::Connection;
use keywheel_serve as serve;

use crate::local;

/// Rotates JWT signing keys on Kubernetes without rejecting a valid token
#[derive(Debug, Parser)]
#[command(name = "keywheel", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show a policy's keys on a timeline and what happens next, or list the policies
    Status(status::StatusOptions),
    /// Show what happened to the keys, who asked and why
    History(status::History),
    /// List the pods that use the keys, and which of them are stale
    Consumers(consumers::Options),
    #[command(flatten)]
    Request(request::Request),
    /// Bring keys back from an escrow, beside any that the policy has now
    Restore(restore::Options),
    /// After a recovery, take over the Vault keys or the placeholder of the installation that was lost
    Claim(claim::Options),
    /// Print a token signed with the Current key
    Sign(token::Sign),
    /// Check a token, and say why it fails if it does
    Verify(token::VerifyOptions),
    /// Print a policy that takes over the keys in an app's Secret. It changes nothing
    Adopt(adopt::Options),
    /// Check a policy file and show its coming rotations, with no cluster
    Plan(plan::Options),
    /// Keep a policy's keys in a directory, with no cluster
    Local(local::Options),
    /// Run the controller
    Operator(Box<operator::Options>),
    /// Serve published keys over HTTP, with OIDC discovery
    Serve(serve::Options),
    /// Print the CustomResourceDefinition
    Crd,
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the command in this process's arguments.
pub fn main() -> ExitCode {
    keywheel_engine::render::abort_on_other_panics();
    let arguments = request::mark_hyphenated_kids(std::env::args_os().collect());
    let matches = Cli::command().bin_name(invoked_as()).get_matches_from(arguments);
    run(Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())).unwrap_or_else(|error| {
        screen::note(format!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

/// What the user types to run this binary.
fn invoked_as() -> &'static str {
    let program = std::env::args_os().next().unwrap_or_default();
    if Path::new(&program).ends_with("kubectl-keywheel") { "kubectl keywheel" } else { "keywheel" }
}

fn run(Cli { command, connection }: Cli) -> Result<ExitCode> {
    let connection = &connection;
    match command {
        Command::Status(options) => block_on(options.run(connection))?,
        Command::History(options) => block_on(options.run(connection))?,
        Command::Consumers(options) => block_on(options.run(connection))?,
        Command::Request(request) => block_on(request.run(connection))?,
        Command::Restore(options) => block_on(options.run(connection))?,
        Command::Claim(options) => block_on(options.run(connection))?,
        Command::Sign(options) => block_on(options.run(connection))?,
        Command::Verify(options) => return block_on(options.run(connection)),
        Command::Adopt(options) => block_on(options.run(connection))?,
        Command::Plan(options) => return options.run(),
        Command::Local(options) => block_on(options.run())?,
        Command::Operator(options) => operator::run(connection, *options)?,
        Command::Serve(options) => serve::run(connection, options)?,
        Command::Crd => screen::write(serde_saphyr::to_string(&schema::crd())?.as_bytes())?,
        Command::Completions { shell } => {
            // The script goes to a buffer first, because clap_complete panics if it writes to a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "keywheel", &mut script);
            screen::write(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // Dropping the runtime would wait for a DNS lookup that hangs, even after the request has timed out.
    runtime.shutdown_background();
    result
}
