//! One step of a scan. A login follows the same lockout policy as a visit does.

use super::Visit;
use crate::{
    collect::driver::{self, Failure, Probed},
    command::{AttemptOutcome, Calls, Found, to_json},
    config::{Access, Meter},
    model::{LearnedParameters, MeterState, ScanLogin, text::rough_duration},
};

impl Visit<'_> {
    /// Finds the meter at the visit's address. A base node lists all the meters that have joined it.
    pub(super) async fn scan(&mut self, insists: bool, calls: Option<&Calls>) -> AttemptOutcome {
        let found = match (&self.collector.base_node, calls) {
            (Some(base_node), _) => base_node.nodes().await.map_err(Failure::NoLine).map(|nodes| {
                to_json(&Vec::from_iter(nodes.into_iter().map(|node| Found::node(node.name, node.eui48))))
            }),
            (None, Some(calls)) => {
                driver::call_all(self.collector, self.meter, self.line, calls).await.map(|it| to_json(&it))
            }
            (None, None) => self.probe(insists).await.map(|found| to_json(&found.as_slice())),
        };
        match found {
            Ok(found) => AttemptOutcome::Done(found),
            Err(failure) => {
                AttemptOutcome::Unreached(failure.problem(self.meter, self.collector.clock.now()).to_string())
            }
        }
    }

    async fn probe(&mut self, insists: bool) -> Result<Option<Found>, Failure> {
        let (collector, meter, lockout) = (self.collector, self.meter, self.lockout());
        let before = collector.store.scan_login(&meter.bus.name, meter.address)?;
        if let Some(seconds) = self.login_pause(&before)?.filter(|_| !insists) {
            let public = meter.with_access(Access::public().into());
            let found =
                driver::probe(collector, &public, self.line, LearnedParameters::default()).await?.found;
            let note = format!(
                "the meter has lately refused this login, and may lock out, so it is not sent for another {}; insist with `retry`",
                rough_duration(seconds)
            );
            return Ok(found.map(|found| Found { note: Some(note), ..found }));
        }
        let Probed { found, failure, learned } =
            driver::probe(collector, meter, self.line, before.learned()).await?;
        let pause =
            lockout.after(failure.as_ref(), &MeterState::default(), before.pause.as_ref(), &meter.access);
        let is_accepted = found.is_some() && failure.is_none();
        let pause = pause.or(before.pause.clone().filter(|_| !is_accepted));
        let after = ScanLogin::new(pause, &learned);
        if after != before && meter.access.has_secret() {
            collector.store.save_scan_login(&meter.bus.name, meter.address, &after)?;
        }
        Ok(found)
    }

    /// Seconds for which the login must not be sent, because a scan or a visit has had it refused.
    fn login_pause(&self, login: &ScanLogin) -> Result<Option<i64>, Failure> {
        let (collector, meter) = (self.collector, self.meter);
        if !meter.access.has_secret() {
            return Ok(None);
        }
        let is_there = |other: &&std::sync::Arc<Meter>| {
            other.bus.name == meter.bus.name && other.address == meter.address
        };
        let mut pauses = vec![login.pause.clone()];
        for configured in collector.config.meters.values().filter(is_there) {
            let state = collector.store.meter_state(&configured.name)?;
            pauses.extend([state.auth_backoff, state.control_auth_backoff]);
        }
        Ok(pauses.iter().filter_map(|pause| self.lockout().remaining(pause.as_ref(), &meter.access)).max())
    }
}
