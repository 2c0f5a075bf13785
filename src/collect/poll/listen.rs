//! The visit to a meter that only pushes. It sends nothing: it opens the line, and notices a long silence.

use super::{Purpose, report::VisitReport, visit::Visit};
use crate::{
    collect::driver::{Failure, open_line},
    model::{Cause, DAY, HOUR, MeterState, text::rough_duration},
};
use std::time::Duration;
use tokio::{
    io::AsyncReadExt,
    time::{Instant, timeout},
};
use tracing::warn;

/// A meter counts as silent after these seconds. On a line it pushes at least hourly, and over a network daily.
const SILENT_ON_LINE: i64 = HOUR + 300;
const SILENT_ON_NETWORK: i64 = DAY + HOUR;
/// The seconds between two looks at a meter.
const LOOK_ON_LINE: i64 = 60;
const LOOK_ON_NETWORK: i64 = 900;
/// How long a single run listens, unless the bus's timeout is longer. A HAN port sends at least every 10 s.
const SINGLE_RUN: Duration = Duration::from_secs(12);
/// A push without framing ends at a silence, and not with a read.
const TICK: Duration = Duration::from_millis(200);

impl Visit<'_> {
    pub(super) async fn listen(&mut self, purpose: Purpose) -> Result<VisitReport, Failure> {
        let (collector, meter) = (self.collector, self.meter);
        let is_single_run = purpose == Purpose::Everything;
        let line = self.keep_listening(is_single_run).await;
        // The intake writes the state too, so it is read only after the last wait.
        let meter_store = collector.store.meter_store(&meter.name)?;
        let mut state = collector.store.meter_state(&meter.name)?;
        let settings = Some(meter.fingerprint(collector.store.id()));
        if std::mem::replace(&mut state.tried, settings.clone()) != settings {
            (state.problem, state.auth_backoff, state.silent_since) = (None, None, None);
        }
        if line.is_ok() {
            state.problem.take_if(|problem| problem.cause == Cause::NoLine);
        }
        if state.last_contact.is_none() {
            state.silent_since.get_or_insert(collector.clock.now());
        }
        let failure = line.err().or_else(|| self.silence(&mut state, is_single_run));
        self.record(&meter_store, &mut state, failure.as_ref(), false)?;
        Ok(VisitReport {
            due_in: if meter.pushes_on_line() { LOOK_ON_LINE } else { LOOK_ON_NETWORK },
            reached: failure.is_none() && collector.inbox.last_heard(&meter.name).is_some(),
            failure: failure.map(|failure| failure.for_planning(meter)),
            is_recorded: true,
            ..VisitReport::default()
        })
    }

    /// The daemon reads the line between visits. A single run reads it here, until a push has brought totals.
    async fn keep_listening(&mut self, is_single_run: bool) -> Result<(), Failure> {
        let (collector, meter) = (self.collector, self.meter);
        if !meter.pushes_on_line() {
            return Ok(());
        }
        if self.line.is_none() {
            *self.line = Some(open_line(collector, &meter.bus, Some(meter)).await.map_err(Failure::NoLine)?);
        }
        let (heard, wait) = (|| collector.inbox.last_heard(&meter.name), SINGLE_RUN.max(meter.bus.timeout));
        let (end, mut buffer) = (Instant::now() + wait, vec![0; 4096]);
        while is_single_run
            && Instant::now() < end
            && !heard().is_some_and(|heard| heard.has_given_totals)
            && let Some(line) = self.line.as_mut()
        {
            if let Ok(Ok(0) | Err(_)) = timeout(TICK, line.read(&mut buffer)).await {
                *self.line = None;
            }
            collector.inbox.flush().await;
        }
        if is_single_run && heard().is_none() {
            warn!("no push has come within {} s; the daemon would go on listening", wait.as_secs());
        }
        Ok(())
    }

    fn silence(&self, state: &mut MeterState, is_single_run: bool) -> Option<Failure> {
        let (collector, meter) = (self.collector, self.meter);
        let on_line = SILENT_ON_LINE.min(collector.config.alarms.meter_silent.whole_seconds());
        let usual = if meter.pushes_on_line() { on_line } else { SILENT_ON_NETWORK };
        // A long interval in the schedule says that the meter pushes seldom.
        let limit = usual.max(2 * meter.schedule.push_interval().filter(|it| *it >= HOUR).unwrap_or(0));
        let since = state.last_contact.or(state.silent_since)?;
        // The unit may have been off, and has then had no chance to hear the meter.
        let has_listened = collector.started.elapsed().as_secs().cast_signed() >= on_line
            || (is_single_run && meter.pushes_on_line());
        let seconds = match collector.inbox.last_heard(&meter.name) {
            Some(heard) => heard.at.elapsed().as_secs().cast_signed(),
            None if has_listened => collector.clock.now().0 - since.0,
            None => return None,
        };
        if seconds <= limit {
            return None;
        }
        state.silent_since.get_or_insert(since);
        let way = if meter.pushes_on_line() {
            "the cable, the speed and parity, and that the grid operator has switched the port on"
        } else {
            "where the meter pushes to, `push.listen`, and the meter's `host`, `serial` or `system_title`"
        };
        Some(Failure::Advised {
            cause: Cause::NoAnswer,
            detail: format!("the meter has pushed nothing for more than {}", rough_duration(limit)),
            advice: format!("Check {way}. If `status` counts refused pushes, check the meter's keys."),
        })
    }
}
