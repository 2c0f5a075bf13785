//! Standard error: logs, and a progress bar that they do not tear.

use super::Cli;
use crate::config::{Level, Log};
use indicatif::{ProgressBar, ProgressStyle};
use std::{
    io::{self, IsTerminal, Write},
    sync::OnceLock,
    time::Duration,
};
use tracing_subscriber::{filter::Targets, prelude::*};

static BAR: OnceLock<ProgressBar> = OnceLock::new();

pub(super) fn start_logging(cli: &Cli, log: Log, usual: tracing::Level) {
    let level = match log.level.filter(|_| usual == tracing::Level::INFO) {
        _ if cli.verbose > 0 => tracing::Level::DEBUG,
        Some(Level::Error) => tracing::Level::ERROR,
        Some(Level::Warn) => tracing::Level::WARN,
        Some(Level::Debug) => tracing::Level::DEBUG,
        Some(Level::Info) | None => usual,
    };
    // Only our own targets: a library's debug output could show a password.
    let frames = (cli.trace_frames || log.frames).then_some(("frames", tracing::Level::TRACE));
    let filter = Targets::new().with_target("meterhub", level).with_targets(frames);
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| AboveBar)
        .with_ansi(colour)
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(filter).init();
}

struct AboveBar;

impl Write for AboveBar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let write = || io::stderr().write_all(bytes).map(|()| bytes.len());
        BAR.get().map_or_else(write, |bar| bar.suspend(write))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Shows only at a terminal, and is cleared when dropped.
pub(super) struct Bar(pub(super) ProgressBar);

impl Bar {
    pub(super) fn new(length: usize, unit: &str) -> Self {
        let template = format!("{{spinner}} [{{bar:30}}] {{pos}}/{{len}} {unit}  {{msg}}  {{elapsed}}");
        let style = ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = BAR
            .get_or_init(|| ProgressBar::new(length as u64).with_style(style.progress_chars("=> ")))
            .clone();
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        Self(bar)
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// Returns on SIGTERM or Ctrl-C. The handlers are in place from this call on.
pub(super) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
