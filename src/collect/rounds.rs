//! The requests of one visit: who is there, then fresh rows, then old ones.

use super::{
    diagnosis::{Failure, Refusal},
    iec21, listed,
    plan::CLOCK_JUMP,
    session::{Answer, Session},
    survey,
    track::{Question, Track},
    visit::{Pace, Report},
};
use crate::{
    family::Object,
    model::{Cadence, Catalogue, Cause, Contact, HOUR, Kind, Listed, Local, Utc, text},
    store::Ledger,
};
use dlms::{AccessError, Data, DateTime, Get, Method, client::Request};
use std::sync::atomic::Ordering;
use tracing::{debug, info, warn};

/// How long one request may keep the line.
const SLICE_SECONDS: usize = 8;
const MAX_SLICE_BYTES: usize = 32 << 10;
/// On networks, whose speed is not known.
const PACKET_SLICE_BYTES: usize = 8 << 10;
const MAX_HALVINGS: u8 = 4;
/// A malformed row may be a passing fault, so it is given this long before it is stepped over.
const PATIENCE_WITH_BAD_ROWS: i64 = 6 * HOUR;
const CAPTURE: i8 = 2;

pub(super) struct Rounds<'r, 'a> {
    ledger: &'r Ledger,
    contact: &'r mut Contact,
    session: &'r mut Session<'a>,
    eager: bool,
    /// The device's number and catalogue, while there is no cause to doubt them.
    known: Option<(i64, Catalogue)>,
    tracks: Vec<Track>,
    /// The serial number and the clock have been read in this visit.
    identified: bool,
    surveyed: bool,
    progressed: bool,
}

impl<'r, 'a> Rounds<'r, 'a> {
    pub(super) fn new(
        ledger: &'r Ledger,
        contact: &'r mut Contact,
        session: &'r mut Session<'a>,
        eager: bool,
    ) -> Result<Self, Failure> {
        let (collector, meter) = (session.collector, session.meter);
        let stored = contact
            .serial
            .as_ref()
            .map(|serial| collector.store.catalogue(&meter.name, serial))
            .transpose()?;
        let known = stored.flatten().filter(|(_, catalogue)| {
            let family = collector.config.families.get(&catalogue.family);
            family.is_some_and(|family| survey::basis(meter, family) == catalogue.basis)
                && survey::valid_for(catalogue, collector.clock.now()) > 0
                && (!eager || catalogue.postponed.is_empty())
        });
        let mut rounds = Self {
            ledger,
            contact,
            session,
            eager,
            known,
            tracks: Vec::new(),
            identified: false,
            surveyed: false,
            progressed: false,
        };
        rounds.load_tracks()?;
        Ok(rounds)
    }

    fn load_tracks(&mut self) -> Result<(), Failure> {
        let (collector, meter) = (self.session.collector, self.session.meter);
        let Some((_, catalogue)) = &self.known else { return Ok(()) };
        let Some(family) = collector.config.families.get(&catalogue.family) else { return Ok(()) };
        self.session.max_list = family.max_list;
        self.tracks = collector
            .store
            .holdings(catalogue)?
            .into_iter()
            .filter_map(|holding| Track::new(holding, family, meter))
            .collect();
        self.session.dialogue.sources = self.tracks.iter().map(|track| track.source.clone()).collect();
        let is_read = |name: &String| self.tracks.iter().any(|track| track.name() == name);
        self.contact.profile_problems.retain(|name, _| is_read(name) || catalogue.postponed.contains(name));
        for name in &catalogue.postponed {
            let busy = Refusal::Access(AccessError::TEMPORARY_FAILURE).problem(name, collector.clock.now());
            self.contact.profile_problems.entry(name.clone()).or_insert(busy);
        }
        self.contact.switched_off = catalogue
            .profiles
            .iter()
            .map(|listed| listed.name.clone())
            .filter(|name| !is_read(name))
            .collect();
        self.plan();
        Ok(())
    }

    fn clock_offset(&self) -> i64 {
        let assumed = || self.session.meter.zone.offset_at(self.session.collector.clock.now()).into();
        self.contact.clock_offset.unwrap_or_else(assumed)
    }

    fn meter_now(&self) -> Local {
        Local(self.session.collector.clock.now().0 + self.clock_offset())
    }

    /// Marks the profiles that are due.
    fn plan(&mut self) {
        let (now, offset) = (self.meter_now(), self.clock_offset());
        for track in self.tracks.iter_mut().filter(|track| !track.started) {
            let due = track.plan(self.contact, offset).due_in(now, self.eager) == 0;
            track.reader.wants_fresh |= due || track.has_backlog(self.contact);
        }
        if self.tracks.iter().any(|track| track.reader.wants_fresh && track.kind() == Kind::Readings) {
            let guards = self.tracks.iter_mut().filter(|track| track.guards_layouts() && !track.started);
            let is_denied = |name: &str| {
                self.contact.profile_problems.get(name).is_some_and(|it| it.cause == Cause::Denied)
            };
            let working = guards.filter(|track| !is_denied(track.name()));
            working.for_each(|track| track.reader.wants_fresh = true);
        }
    }

    pub(super) fn has_work(&self) -> bool {
        self.eager
            || self.known.is_none()
            || self.contact.problem.is_some()
            || self.tracks.iter().any(|track| track.reader.wants_fresh)
    }

    pub(super) fn report(&self) -> Report {
        let (now, offset) = (self.meter_now(), self.clock_offset());
        let due = self.tracks.iter().map(|track| track.plan(self.contact, offset).due_in(now, false));
        let next_survey = self
            .known
            .as_ref()
            .map_or(0, |(_, known)| survey::valid_for(known, self.session.collector.clock.now()));
        let is_open =
            |track: &Track| !track.failed && (track.reader.wants_fresh || track.has_backlog(self.contact));
        let flaws = self.contact.profile_problems.values().map(|problem| problem.cause);
        Report {
            // An hour at most, so that a jump of the unit's clock is noticed.
            due_in: due.fold(next_survey.min(HOUR), i64::min),
            unfinished: self.known.is_none() || self.tracks.iter().any(is_open),
            flaw: flaws.max_by_key(|cause| cause.may_pass()),
            failure: None,
            reached: self.identified,
            progressed: self.progressed,
            familiar: self.contact.serial.is_some(),
        }
    }

    pub(super) async fn run(&mut self, pace: &dyn Pace) -> Result<(), Failure> {
        self.session.ensure_open().await?;
        if iec21::reads_out(self.session.meter) {
            // A readout is survey and rows in one, so all of it is taken.
            self.known = None;
            self.contact.read_at.clear();
        }
        loop {
            if self.known.is_none() {
                self.survey().await?;
            }
            let asks = self.next_asks(pace);
            if self.identified && (asks.is_empty() || pace.must_stop()) {
                return Ok(());
            }
            self.exchange(asks).await?;
        }
    }

    async fn survey(&mut self) -> Result<(), Failure> {
        let found = if self.session.is_mode_c() {
            iec21::survey(self.session).await?
        } else {
            survey::confirmed(self.session, self.contact.serial.as_deref()).await?
        };
        let (now, mut catalogue) = (self.session.collector.clock.now(), found.catalogue);
        match self.contact.serial.replace(found.serial.clone()) {
            Some(old) if old != found.serial => {
                warn!(
                    "serial number {} has taken the place of {}",
                    text::printable(&found.serial),
                    text::printable(&old)
                );
                self.contact.replaced = Some((old, now));
                self.contact.read_at.clear();
                self.contact.profile_problems.clear();
            }
            Some(_) => debug!(family = catalogue.family, "surveyed again"),
            None => info!(
                serial = text::printable(&found.serial),
                family = catalogue.family,
                profiles = found.layouts.len(),
                "found"
            ),
        }
        let device = self.ledger.device(&found.serial)?;
        for (layout, capacity) in found.layouts {
            catalogue.profiles.push(Listed {
                source: self.ledger.source(device, &layout)?,
                name: layout.name,
                capacity,
            });
        }
        self.ledger.save_catalogue(device, &catalogue)?;
        let clock = self.session.get_one(Object::CLOCK.attribute(2)).await?;
        self.note_clock(&clock, self.session.collector.clock.now());
        self.contact.last_contact = Some(now);
        self.ledger.save_contact(self.contact)?;
        // The line may have got better since frames and slices were last cut down.
        if self.session.losses() == 0 {
            (self.session.habits.max_info, self.session.habits.halvings) = (None, 0);
        }
        (self.known, self.identified, self.surveyed) = (Some((device, catalogue)), true, true);
        self.load_tracks()?;
        self.tracks.iter_mut().for_each(Track::audit);
        if self.known.as_ref().is_some_and(|(_, known)| known.profiles.is_empty()) {
            Err(Failure::NoProfiles)
        } else {
            Ok(())
        }
    }

    /// Returns whether the clock has jumped.
    fn note_clock(&mut self, answer: &Answer, asked_at: Utc) -> bool {
        let fields = answer.as_ref().ok().and_then(DateTime::from_data);
        let Some((fields, local)) = fields.and_then(|fields| Some((fields, Local::from_fields(&fields)?)))
        else {
            return false;
        };
        let (offset, before) = (local.0 - asked_at.0, self.clock_offset());
        if self.contact.clock_offset.is_none() || (offset - before).abs() > 1 {
            self.contact.clock_offset = Some(offset);
        }
        self.contact.clock_error =
            Some(self.clock_offset() - i64::from(self.session.meter.zone.offset_at(asked_at)));
        self.contact.deviation = fields.deviation;
        (offset - before).abs() > CLOCK_JUMP
    }

    fn slice_bytes(&self) -> usize {
        let bus = &self.session.meter.bus;
        let baud = self.session.dialogue.baud.unwrap_or(bus.baud);
        let bytes = if bus.is_shared() { baud as usize / 10 * SLICE_SECONDS } else { PACKET_SLICE_BYTES };
        // Text in base64 is about three times the size of DLMS.
        (bytes.min(MAX_SLICE_BYTES) / if self.session.is_mode_c() { 3 } else { 1 })
            >> self.session.habits.halvings.min(MAX_HALVINGS)
    }

    /// Whether the journal that tells of reprogramming has yet to say that the layouts still hold.
    fn layouts_in_doubt(&self) -> bool {
        !self.surveyed
            && self
                .tracks
                .iter()
                .any(|track| track.guards_layouts() && track.reader.wants_fresh && !track.failed)
    }

    /// About one slice's worth: fresh rows while any are due, and then old ones.
    fn next_asks(&mut self, pace: &dyn Pace) -> Vec<(usize, Question)> {
        let (now, offset, mut room) = (self.meter_now(), self.clock_offset(), self.slice_bytes());
        let fresh = self.tracks.iter().any(|track| track.reader.wants_fresh && !track.failed);
        if !fresh && (pace.others_wait() || (!self.eager && self.report().due_in == 0)) {
            return Vec::new();
        }
        let hold_readings = self.identified && self.layouts_in_doubt();
        let (slice_bytes, can_select) = (room, self.session.takes_selection());
        let mut asks = Vec::new();
        for (index, track) in self.tracks.iter_mut().enumerate() {
            let wanted = if fresh { track.reader.wants_fresh } else { track.has_backlog(self.contact) };
            if !wanted || track.failed || (hold_readings && track.kind() == Kind::Readings) {
                continue;
            }
            let Some(request) = track.request(self.contact, now, offset, slice_bytes, can_select) else {
                continue;
            };
            if request.bytes > room && !asks.is_empty() {
                break;
            }
            room = room.saturating_sub(request.bytes);
            asks.push((index, request));
        }
        asks
    }

    async fn exchange(&mut self, asks: Vec<(usize, Question)>) -> Result<(), Failure> {
        for (index, _) in &asks {
            self.capture_if_needed(*index).await?;
        }
        let serial_object =
            self.known.as_ref().and_then(|(_, known)| known.serial_object.parse::<Object>().ok());
        let identity =
            [Some(Object::CLOCK), serial_object].into_iter().flatten().filter(|_| !self.identified);
        let mut items: Vec<Get> = identity.map(|object| object.attribute(2).into()).collect();
        // Where no journal tells of reprogramming, the firmware version is the only sign.
        let is_unguarded =
            serial_object.is_some() && !self.identified && !self.tracks.iter().any(Track::guards_layouts);
        let firmware =
            self.known.as_ref().and_then(|(_, known)| known.firmware.clone()).filter(|_| is_unguarded);
        items.extend(
            firmware
                .as_ref()
                .and_then(|(object, _)| Some(object.parse::<Object>().ok()?.attribute(2).into())),
        );
        let identity_items = items.len();
        for (index, request) in &asks {
            let track = &self.tracks[*index];
            items.extend(listed::gets(&track.source.layout, || track.get(request.ask, self.contact)));
        }

        let asked_at = self.session.collector.clock.now();
        self.session.reply_limit =
            asks.iter().fold(4096, |sum, (_, question)| sum.saturating_add(question.limit));
        let answers = self.session.get(items).await;
        self.session.reply_limit = usize::MAX;
        let mut answers = answers?;
        let mut rows = answers.split_off(identity_items).into_iter();
        let is_another = answers.get(1).is_some_and(|serial| {
            serial.as_ref().ok().and_then(survey::serial_number) != self.contact.serial
        });
        let is_upgraded = matches!((answers.get(2), firmware), (Some(Ok(now)), Some((_, before))) if now.to_bytes() != before);
        if is_another || is_upgraded {
            self.known = None;
            return Ok(());
        }
        let jumped = answers.first().is_some_and(|clock| self.note_clock(clock, asked_at));
        if !std::mem::replace(&mut self.identified, true) {
            self.plan();
        }
        let (now, offset) = (self.meter_now(), self.clock_offset());
        for (index, request) in asks {
            let Some(answer) = listed::buffer(&self.tracks[index].source.layout, &mut rows) else { break };
            let request = if jumped {
                self.tracks[index].reconsider(request, self.contact, now, offset)
            } else {
                Some(request)
            };
            let Some(request) = request else { continue };
            if self.known.is_some()
                && !(self.tracks[index].kind() == Kind::Readings && self.layouts_in_doubt())
            {
                self.take(index, &request, answer)?;
            }
        }
        Ok(())
    }

    async fn capture_if_needed(&mut self, index: usize) -> Result<(), Failure> {
        let track = &mut self.tracks[index];
        let layout = &track.source.layout;
        if layout.cadence == Cadence::OnDemand
            && !layout.is_listed()
            && !self.session.is_mode_c()
            && !std::mem::replace(&mut track.captured, true)
        {
            let capture = Method { class: 7, obis: layout.obis, index: CAPTURE };
            // A meter that refuses may capture by itself when read; an old snapshot is known by its time.
            let _ = self.session.attempt(Request::Action(vec![(capture, Some(Data::I8(0)))])).await?;
        }
        Ok(())
    }

    fn take(&mut self, index: usize, request: &Question, answer: Answer) -> Result<(), Failure> {
        let (collector, track) = (self.session.collector, &mut self.tracks[index]);
        let now = collector.clock.now();
        let was_fresh = track.reader.wants_fresh;
        let problem = self.contact.profile_problems.get(track.name());
        track.skips_bad_rows = problem
            .is_some_and(|it| it.cause == Cause::BadData && now.0 - it.since.0 >= PATIENCE_WITH_BAD_ROWS);
        let outcome = track.take(self.ledger, request, answer, now)?;
        let casts_doubt = match &outcome.refusal {
            // Without that journal, only a survey shows that the layouts hold.
            Some(refusal) if track.guards_layouts() => refusal.cause() != Cause::Denied || problem.is_none(),
            Some(_) => outcome.casts_doubt && problem.is_none(),
            None => outcome.casts_doubt,
        };
        if casts_doubt && !self.surveyed {
            // Committed with the event, so that a restart does not forget it.
            if let Some((device, catalogue)) = self.known.take() {
                self.ledger.save_catalogue(device, &Catalogue { stale: true, ..catalogue })?;
            }
            if outcome.refusal.is_some() {
                return Ok(());
            }
        }
        if request.bytes > 1000 && outcome.refusal.as_ref().is_some_and(Refusal::may_pass) {
            self.session.habits.halvings = (self.session.habits.halvings + 1).min(MAX_HALVINGS);
        }
        self.progressed |= outcome.rows > 0;
        collector.progress.rows.fetch_add(outcome.rows as u64, Ordering::Relaxed);
        let name = track.name().to_owned();
        if was_fresh && (!track.reader.wants_fresh || outcome.refusal.is_some()) {
            self.contact.read_at.insert(name.clone(), request.situation.now);
        }
        match outcome.refusal {
            Some(refusal) => self.note_refusal(name, &refusal, now),
            // The trouble may lie among the old rows.
            None if !track.reader.wants_fresh && (!was_fresh || !track.reader.position.has_backlog()) => {
                self.contact.profile_problems.remove(&name);
            }
            None => {}
        }
        Ok(())
    }

    fn note_refusal(&mut self, profile: String, refusal: &Refusal, now: Utc) {
        let problem = refusal.problem(&profile, now);
        if self.contact.profile_problems.get(&profile).is_none_or(|known| known.cause != problem.cause) {
            warn!("{}", problem.detail);
            self.contact.profile_problems.insert(profile, problem);
        }
    }
}
