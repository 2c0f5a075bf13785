//! meterhub, a data concentrator. docs/architecture.md shows how the modules fit.

mod alarm;
mod backup;
mod cli;
mod collect;
mod command;
mod config;
mod daemon;
mod decode;
#[cfg(feature = "demo")]
mod demo;
mod document;
mod family;
mod import;
#[doc(hidden)]
pub mod internals;
mod link;
mod model;
mod north;
mod probe;
mod report;
mod store;
mod system;
mod vault;

/// Runs the command line.
pub fn main() -> std::process::ExitCode {
    system::machine::keep_heap_small();
    cli::main()
}
