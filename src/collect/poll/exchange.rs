//! One batch of requests for many profiles, and what is done with its answers.

use super::{
    Poll,
    profile_poll::{ProfilePoll, ProfileRequest},
};
use crate::{
    collect::{
        context::{Backlog, BusDemand},
        driver::{Failure, ProfileData, ProfileQuery, ReadBatch, ReadReply, Refusal},
    },
    model::{Cause, DeviceModel, HOUR, Kind, RiskyFeature, Utc},
};
use std::sync::atomic::Ordering;
use tracing::warn;

/// How long one request may keep the line.
const SLICE_SECONDS: usize = 8;
const MAX_SLICE_BYTES: usize = 32 << 10;
/// The slice on a network, whose speed is not known.
const PACKET_SLICE_BYTES: usize = 8 << 10;
const MAX_HALVINGS: u8 = 4;
/// A malformed row may be a transient fault, so it is asked for again for this long before it is skipped.
const RETRY_BAD_ROWS_FOR: i64 = 6 * HOUR;

impl Poll<'_, '_> {
    /// The size of the answers to one batch.
    fn slice_bytes(&mut self) -> usize {
        let capabilities = self.driver.capabilities();
        let on_wire = capabilities.baud as usize / 10 * SLICE_SECONDS;
        let bytes = match (self.meter.bus.is_shared(), capabilities.streams_blocks) {
            (true, _) => on_wire,
            (false, true) => MAX_SLICE_BYTES,
            (false, false) => PACKET_SLICE_BYTES,
        };
        (bytes.min(MAX_SLICE_BYTES) / capabilities.row_size_factor)
            >> self.driver.learned().slice_halvings.min(MAX_HALVINGS)
    }

    /// Whether the journal of reprogramming must still be read. Until then, the layouts may be out of date.
    fn layouts_in_doubt(&self) -> bool {
        self.profiles
            .iter()
            .any(|profile| profile.logs_reprogramming() && profile.reader.wants_fresh && !profile.failed)
    }

    /// The queries for about one slice: fresh rows while any are due, and then old rows.
    pub(super) fn next_requests(&mut self, demand: &dyn BusDemand) -> Vec<(usize, ProfileRequest)> {
        let (clock, mut room) = (self.meter_clock(), self.slice_bytes());
        let (is_daily_only, backlog) = (self.reads_daily_only(demand), self.backlog());
        let is_fresh = |profile: &ProfilePoll| {
            profile.reader.wants_fresh && (!is_daily_only || profile.goes_with_daily_rows())
        };
        let fresh = self.profiles.iter().any(|profile| is_fresh(profile) && !profile.failed);
        let makes_way = |own| own == Backlog::Deferred || demand.others_wait(own);
        if !fresh && (backlog.is_none_or(makes_way) || (!self.reads_all && self.report().due_in == 0)) {
            return Vec::new();
        }
        // On a wire, each meter gives the newest rows of a new profile before any meter gives more.
        let is_first_round = self.meter.bus.is_shared() && demand.others_wait(Backlog::Billing);
        let hold_readings = self.identified && self.layouts_in_doubt();
        let (slice_bytes, can_select) = (room, self.driver.capabilities().selective_access);
        let now = self.collector.clock.now();
        let states_last_entry = self.driver.learned().workarounds.avoid(RiskyFeature::OpenEnd, now);
        let mut requests = Vec::new();
        for (index, profile) in self.profiles.iter_mut().enumerate() {
            let wanted = if fresh {
                is_fresh(profile)
            } else {
                profile.has_backlog(self.meter_state) && Some(profile.backlog_kind()) == backlog
            };
            if !wanted || profile.failed || (hold_readings && profile.kind() == Kind::Readings) {
                continue;
            }
            profile.reader.states_last_entry = states_last_entry;
            let is_new = !self.meter_state.read_at.contains_key(profile.name());
            // A slice of 0 bytes gives the smallest number of rows.
            let bytes = if is_first_round && is_new { 0 } else { slice_bytes };
            let Some(request) = profile.request(self.meter_state, clock, bytes, can_select) else {
                continue;
            };
            if request.bytes > room && !requests.is_empty() {
                break;
            }
            room = room.saturating_sub(request.bytes);
            requests.push((index, request));
        }
        requests
    }

    pub(super) async fn exchange(&mut self, requests: Vec<(usize, ProfileRequest)>) -> Result<(), Failure> {
        let identifies = !self.identified;
        let with_journal = requests.iter().any(|(index, _)| self.profiles[*index].kind() == Kind::Events);
        let alarm_words = self.backlog() != Some(Backlog::Deferred) && self.alarm_words_due(with_journal);
        let queries: Vec<_> = requests
            .iter()
            .map(|(index, request)| ProfileQuery {
                layout: &self.profiles[*index].source.layout,
                query: request.query,
                max_bytes: request.limit,
            })
            .collect();
        let batch = ReadBatch {
            model: self.known.as_ref().map(|(_, model)| model),
            clock: identifies,
            serial: identifies,
            // If no journal logs reprogramming, the firmware version is the only sign of it.
            firmware: identifies && !self.profiles.iter().any(ProfilePoll::logs_reprogramming),
            alarm_words,
            profiles: &queries,
            deviation: self.meter_state.deviation,
        };
        let reply = self.driver.read(&batch).await?;
        if self.device_has_changed(&reply).await? {
            self.known = None;
            return Ok(());
        }
        let ReadReply { asked_at, clock, alarm_words, profiles: answers, .. } = reply;
        let jumped = self.note_clock(clock, asked_at);
        if !std::mem::replace(&mut self.identified, true) {
            self.plan();
        }
        for (register, word) in alarm_words {
            self.note_alarm_word(register, &word)?;
        }
        let clock = self.meter_clock();
        for ((index, request), answer) in requests.into_iter().zip(answers) {
            let request = if jumped {
                self.profiles[index].adjust_for_clock_jump(request, self.meter_state, clock)
            } else {
                Some(request)
            };
            let Some(request) = request else { continue };
            if self.known.is_some()
                && !(self.profiles[index].kind() == Kind::Readings && self.layouts_in_doubt())
            {
                self.take(index, &request, answer)?;
            }
        }
        Ok(())
    }

    fn take(
        &mut self,
        index: usize,
        request: &ProfileRequest,
        answer: Result<ProfileData, Refusal>,
    ) -> Result<(), Failure> {
        let doubts_unit_clock = self.doubts_unit_clock();
        let (collector, profile) = (self.collector, &mut self.profiles[index]);
        let now = collector.clock.now();
        let was_fresh = profile.reader.wants_fresh;
        let problem = self.meter_state.profile_problems.get(profile.name());
        profile.skips_bad_rows =
            problem.is_some_and(|it| it.cause == Cause::BadData && now.0 - it.since.0 >= RETRY_BAD_ROWS_FOR);
        profile.doubts_unit_clock = doubts_unit_clock;
        profile.clock_answer_time = self.clock.answer_time;
        let mut outcome = profile.take(self.meter_store, request, answer, now)?;
        let notable = std::mem::take(&mut outcome.notable);
        let layout_may_differ = match &outcome.refusal {
            // If that journal cannot be read, only a discovery shows that the layouts are still right.
            Some(refusal) if profile.logs_reprogramming() => {
                refusal.cause() != Cause::Denied || problem.is_none()
            }
            Some(_) => outcome.layout_may_differ && problem.is_none(),
            None => outcome.layout_may_differ,
        };
        if layout_may_differ && !self.has_discovered_since(outcome.reprogrammed) {
            // This is committed with the event, so that a restart does not forget it.
            if let Some((device, device_model)) = self.known.take() {
                self.meter_store.save_device_model(device, &DeviceModel { stale: true, ..device_model })?;
            }
            if outcome.refusal.is_some() {
                return Ok(());
            }
        }
        self.note_notable(index, notable)?;
        if let Some(watched) = &outcome.watched {
            self.note_watched(index, watched)?;
        }
        let profile = &self.profiles[index];
        if request.bytes > 1000 && outcome.refusal.as_ref().is_some_and(Refusal::is_transient) {
            let halvings = &mut self.driver.learned().slice_halvings;
            *halvings = (*halvings + 1).min(MAX_HALVINGS);
        }
        if outcome.rows > 0 && profile.source.layout.is_read_by_unit() {
            self.meter_state.note_own_reading(doubts_unit_clock, now);
        }
        self.progressed |= outcome.rows > 0;
        collector.progress.rows.fetch_add(outcome.rows as u64, Ordering::Relaxed);
        let name = profile.name().to_owned();
        if was_fresh && (!profile.reader.wants_fresh || outcome.refusal.is_some()) {
            self.meter_state.read_at.insert(name.clone(), request.context.now());
            self.meter_state.wanted.remove(&name);
            if request.context.clock.has_jumped {
                // The position has the new offset, so `read_at` must be committed with it.
                self.meter_store.save_meter_state(self.meter_state)?;
            }
        }
        match outcome.refusal {
            Some(refusal) => self.note_refusal(name, &refusal, now),
            // The problem is cleared only when no old rows are left, because it may lie among them.
            None if !profile.reader.wants_fresh && (!was_fresh || !profile.reader.position.has_backlog()) => {
                self.meter_state.profile_problems.remove(&name);
            }
            None => {}
        }
        Ok(())
    }

    fn note_refusal(&mut self, profile: String, refusal: &Refusal, now: Utc) {
        let problem = refusal.problem(&profile, now);
        if self.meter_state.profile_problems.get(&profile).is_none_or(|known| known.cause != problem.cause) {
            warn!("{}", problem.detail);
            self.meter_state.profile_problems.insert(profile, problem);
        }
    }
}
