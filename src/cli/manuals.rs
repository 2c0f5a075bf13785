//! `meterhub manuals`, which packagers run.

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where they go, laid out as /usr/share is
    directory: PathBuf,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let directory = |name| {
        let path = args.directory.join(name);
        std::fs::create_dir_all(&path).with_context(|| format!("cannot make {}", path.display()))?;
        anyhow::Ok(path)
    };
    clap_mangen::generate_to(super::Cli::command(), directory("man/man1")?)?;
    for (shell, name) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
        (Shell::Zsh, "zsh/vendor-completions"),
    ] {
        clap_complete::generate_to(shell, &mut super::Cli::command(), "meterhub", directory(name)?)?;
    }
    Ok(())
}
