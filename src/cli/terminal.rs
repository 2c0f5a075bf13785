//! Standard error: logs, and a progress bar that log lines do not break up.

use super::Cli;
use crate::system::log::{self, Detail};
use indicatif::{ProgressBar, ProgressStyle};
use std::{
    io::{self, IsTerminal, Write},
    sync::OnceLock,
    time::Duration,
};
use tracing_subscriber::{
    field::RecordFields,
    filter::dynamic_filter_fn,
    fmt::format::{DefaultFields, FormatFields, Writer},
    prelude::*,
};

static BAR: OnceLock<ProgressBar> = OnceLock::new();

/// Only the daemon, whose usual level is INFO, uses the level in the configuration.
pub(super) fn start_logging(cli: &Cli, usual: tracing::Level) {
    let level = if cli.verbose > 0 {
        Some(tracing::Level::DEBUG)
    } else {
        Some(usual).filter(|usual| *usual != tracing::Level::INFO)
    };
    log::set_from_command_line(Detail { level, frames: cli.trace_frames });
    let filter = dynamic_filter_fn(|line, _| log::is_wanted(line.target(), *line.level()));
    let kept = tracing_subscriber::fmt::layer()
        .with_writer(|| RecentLog)
        .with_ansi(false)
        .with_target(false)
        .fmt_fields(Plain::default());
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| AboveBar)
        .with_ansi(colour)
        .with_target(false)
        .log_internal_errors(false);
    let journal =
        is_journal().then(|| tracing_journald::layer().ok()).flatten().map(|it| it.with_field_prefix(None));
    let lines = journal.is_none().then_some(lines);
    tracing_subscriber::registry().with(lines).with(journal).with(kept).with(filter).init();
}

/// Whether standard error goes to systemd's journal. The variable alone does not prove that, because it may
/// be inherited.
fn is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// This is a separate type, because otherwise both layers would share the coloured fields of a span.
#[derive(Default)]
struct Plain(DefaultFields);

impl<'w> FormatFields<'w> for Plain {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'w>, fields: R) -> std::fmt::Result {
        self.0.format_fields(writer, fields)
    }
}

/// Keeps recent log lines for the `logs` operation.
struct RecentLog;

impl Write for RecentLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        log::keep(&String::from_utf8_lossy(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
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

/// The bar shows only at a terminal, and is cleared when it is dropped.
pub(super) struct Bar(pub(super) ProgressBar);

impl Bar {
    pub(super) fn new(length: usize, unit: &str) -> Self {
        Self::with(length, &format!("{{spinner}} [{{bar:30}}] {{pos}}/{{len}} {unit}  {{msg}}  {{elapsed}}"))
    }

    /// For work whose length is not known.
    pub(super) fn spinner() -> Self {
        Self::with(0, "{spinner} {msg}  {elapsed}")
    }

    fn with(length: usize, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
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
