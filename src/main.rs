//! meterhub, a data concentrator. docs/architecture.md shows how the modules fit.

mod alarm;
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
mod link;
mod model;
mod north;
mod report;
#[cfg(test)]
mod simulation;
mod store;
mod system;
mod vault;

fn main() -> std::process::ExitCode {
    system::machine::keep_heap_small();
    cli::main()
}
