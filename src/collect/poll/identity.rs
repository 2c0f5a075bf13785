//! Which device is at the address, and what its clock shows.

use super::{Poll, profile_poll::ProfilePoll};
use crate::{
    collect::{
        context::Collector,
        driver::{Failure, ReadBatch, ReadReply, Refusal},
    },
    model::{ClockView, DAY, DeviceModel, Local, Utc, text},
    store::Alias,
};
use dlms::DateTime;
use tokio::time::Instant;
use tracing::{debug, info, warn};

/// The most discoveries in one visit. Some meters log a discovery as a reprogramming.
const MAX_DISCOVERIES: usize = 3;

impl Poll<'_, '_> {
    pub(super) async fn discover(&mut self) -> Result<(), Failure> {
        let began = Instant::now();
        let found = self.driver.discover(self.meter_state.serial.as_deref()).await?;
        let (now, mut device_model) = (self.collector.clock.now(), found.device_model);
        let unmet = self.meter.serial.clone().filter(|expected| !text::same_serial(expected, &found.serial));
        let awaited = self.meter_state.awaited.take();
        // It is kept for as long as the first device answers, and is not the configured one.
        self.meter_state.awaited = match &self.meter_state.serial {
            None => unmet,
            Some(old) => awaited.clone().filter(|_| *old == found.serial && unmet.is_some()),
        };
        match self.meter_state.serial.replace(found.serial.clone()) {
            // Another access may show the same device under another of its names.
            Some(old)
                if old != found.serial
                    && (text::same_serial(&old, &found.serial)
                        || Some(&old) == device_name(&device_model).as_ref()) =>
            {
                self.meter_state.forget_profiles();
            }
            Some(old) if old != found.serial => {
                warn!(
                    "serial number {} has taken the place of {}",
                    text::printable(&found.serial),
                    text::printable(&old)
                );
                let is_back =
                    |(before, since): &(String, Utc)| *before == found.serial && now.0 - since.0 < DAY;
                let comebacks = self
                    .meter_state
                    .replaced
                    .as_ref()
                    .is_some_and(is_back)
                    .then_some(self.meter_state.comebacks);
                self.meter_state.comebacks = comebacks.map_or(0, |count| count.saturating_add(1));
                let was_mistake = awaited.is_some_and(|awaited| text::same_serial(&awaited, &found.serial));
                self.collector.store.note_replacement(
                    &self.meter.name,
                    &old,
                    &found.serial,
                    now,
                    was_mistake,
                )?;
                self.meter_state.replaced = Some((old, now));
                (self.meter_state.met, self.meter_state.corrected, self.meter_state.relay) =
                    (None, None, None);
                self.meter_state.relay_uncertain = false;
                self.driver.learned().forget_device();
                self.meter_state.forget_profiles();
            }
            Some(_) => debug!(family = device_model.family, "discovered again"),
            None => info!(
                serial = text::printable(&found.serial),
                family = device_model.family,
                profiles = found.layouts.len(),
                "found"
            ),
        }
        let ReadReply { clock, asked_at, .. } =
            self.driver.read(&ReadBatch { clock: true, ..ReadBatch::default() }).await?;
        let device = self.store_model(&found.serial, &mut device_model, found.layouts, clock.as_ref())?;
        self.note_clock(clock, asked_at);
        self.meter_state.last_contact = Some(now);
        self.meter_state.met.get_or_insert(Utc(now.0 + self.meter_state.clock_error.unwrap_or(0)));
        self.note_aliases(&found.serial, &device_model)?;
        self.meter_store.save_meter_state(self.meter_state)?;
        // The line may have got better since frames and slices were last made smaller.
        if !self.driver.has_lost_requests() {
            self.driver.learned().forget_noise();
        }
        (self.known, self.identified) = (Some((device, device_model)), true);
        (self.discoveries, self.last_discovery) = (self.discoveries + 1, Some(began));
        self.load_profiles()?;
        self.profiles.iter_mut().for_each(ProfilePoll::recheck_buffer);
        if self
            .known
            .as_ref()
            .is_some_and(|(_, known)| known.profiles.is_empty() && known.left_out.is_empty())
        {
            Err(Failure::NoProfiles)
        } else {
            Ok(())
        }
    }

    /// Whether the reply came from another device than the one that was discovered, from new firmware, or
    /// with the values of another sub-meter.
    pub(super) async fn device_has_changed(&mut self, reply: &ReadReply) -> Result<bool, Failure> {
        let Some((_, model)) = &self.known else { return Ok(true) };
        let is_another = |reply: &ReadReply| {
            reply.serial.as_ref().is_some_and(|serial| *serial != self.meter_state.serial)
        };
        let is_upgraded = reply
            .firmware
            .as_ref()
            .zip(model.firmware.as_ref())
            .is_some_and(|(now, (_, before))| now != before);
        if reply.has_other_sub_meter && self.discoveries >= MAX_DISCOVERIES {
            return Err(Failure::Busy(Refusal::BUSY));
        }
        if is_another(reply) || is_upgraded || reply.has_other_sub_meter {
            return Ok(true);
        }
        if !self.driver.doubts_identity() {
            return Ok(false);
        }
        let again =
            self.driver.read(&ReadBatch { model: Some(model), serial: true, ..ReadBatch::default() }).await?;
        self.driver.confirm_identity();
        Ok(is_another(&again))
    }

    /// Whether a discovery in this visit began after the meter was `reprogrammed`, and so has the new layouts.
    pub(super) fn has_discovered_since(&self, reprogrammed: Option<Local>) -> bool {
        let Some(began) = self.last_discovery else { return false };
        // Both clocks are read in whole seconds.
        let began = self.meter_clock().now.plus(-began.elapsed().as_secs().cast_signed() - 2);
        reprogrammed < Some(began) || self.discoveries >= MAX_DISCOVERIES
    }

    /// Stores the names by which the meter's pushes are recognised.
    fn note_aliases(&self, serial: &str, device_model: &DeviceModel) -> Result<(), Failure> {
        let (store, meter) = (&self.collector.store, &self.meter.name);
        let serial = serial.trim_start_matches('0');
        if store.alias(meter, Alias::Serial)?.is_some_and(|before| before != serial) {
            store.set_alias(meter, Alias::SystemTitle, None)?;
        }
        store.set_alias(meter, Alias::Serial, Some(serial))?;
        Ok(store.set_alias(meter, Alias::DeviceName, device_name(device_model).as_deref())?)
    }

    /// Whether the unit's clock may be far off, going by the meter's. A meter that is billed from the unit's own
    /// readings may have no clock to go by.
    pub(super) fn doubts_unit_clock(&self) -> bool {
        let Collector { config, clock, .. } = self.collector;
        let is_unchecked = self.meter_state.clock_error.is_none()
            && self.profiles.iter().any(|profile| profile.source.layout.is_read_by_unit());
        (is_unchecked || self.clock.contradicts_unit(clock.now())) && !config.trusts(clock)
    }

    /// Computes the visit's view of the meter's clock. Returns whether it differs from the assumed view.
    pub(super) fn note_clock(&mut self, fields: Option<DateTime>, asked_at: (Utc, Instant)) -> bool {
        let Some((fields, local)) = fields.and_then(|fields| Some((fields, Local::from_fields(&fields)?)))
        else {
            return false;
        };
        let before = self.clock;
        self.clock = ClockView::measured(
            self.meter_state,
            self.zone.offset_of_clock(fields.status, asked_at.0),
            local,
            asked_at,
        );
        self.meter_state.deviation = fields.deviation;
        self.clock.has_jumped_from(&before)
    }
}

fn device_name(device_model: &DeviceModel) -> Option<String> {
    serde_json::from_str(device_model.passport.get("logical_device_name")?.get()).ok()
}
