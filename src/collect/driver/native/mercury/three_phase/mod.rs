//! Mercury 230, 234 and 236.

mod archives;
mod channel;
mod logs;
mod profile;
mod ring;

use super::{
    LONGEST_SHIFT, MANUFACTURER, cells, column, is_wanted, oldest_first, row,
    slots::{self, Slots},
    times_of, understood,
};
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        error::Refusal,
        native::client::{Abilities, Answer, Client, Description, Fault, Greeting},
        session::Session,
    },
    model::{CapturePeriod, Column, DAY, Decimal, DeviceModel, ErrorClass, Kind, Local, Value},
};
use archives::energy;
use async_trait::async_trait;
use channel::Channel;
use dlms::{Data, DateTime};
use logs::Logs;
use native::mercury::{
    Measured,
    three_phase::{self as codec, Pointer, Relay, Request, Variant, array},
};
use ring::Ring;

const FAMILY: &str = "mercury-230";
/// The total, and the four tariffs.
const TARIFFS: [u8; 5] = [0, 1, 2, 3, 4];
/// A correction has no date, so it is not sent within these seconds of midnight.
const MIDNIGHT_MARGIN: i64 = 10;
/// The keys in `DeviceModel::details`.
const VARIANT: &str = "variant";
const LOGS: &str = "logs";
const IS_DATED: &str = "dated_archives";

#[derive(Default)]
pub(in crate::collect::driver::native) struct ThreePhase {
    channel: Channel,
    logs: Logs,
    ring: Ring,
    variant: Option<Variant>,
    /// The meter gives its days and months by date.
    is_dated: bool,
}

impl ThreePhase {
    async fn variant(&mut self, session: &mut Session<'_>) -> Answer<Variant> {
        if self.variant.is_none() {
            let body = self.channel.ask_optional(session, Request::Variant).await?;
            self.variant = body.and_then(|body| Variant::of(&body));
        }
        Ok(*self.variant.get_or_insert_default())
    }

    async fn read_passport(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        let (serial, made) = self.channel.serial(session).await?;
        let mut found = Description::new(session.family_or(FAMILY)?, serial);
        let firmware = self.channel.ask_optional(session, Request::Firmware).await?;
        // A bill depends on the ratios, so silence is not taken for their absence.
        let ratios = match self.channel.ask(session, Request::Ratios).await {
            Err(Fault::Refusal(refusal)) if refusal.is_missing() => None,
            answer => codec::ratios(&answer?),
        };
        let number =
            |it: Option<u16>| it.filter(|it| *it > 0).map(|it| Value::Number(Decimal::new(it.into(), 0)));
        let items = [
            ("manufacturer", Some(Value::Text(MANUFACTURER.to_owned()))),
            ("manufactured", made.map(Value::Text)),
            ("firmware", firmware.and_then(|body| codec::firmware(&body)).map(Value::Text)),
            ("vt_ratio", number(ratios.map(|[voltage, _]| voltage))),
            ("ct_ratio", number(ratios.map(|[_, current]| current))),
        ];
        found.passport.extend(items.into_iter().filter_map(|(item, value)| Some((item.to_owned(), value?))));
        Ok(found)
    }

    /// Adds the archives of days and months, and the load profile. `totals` are what the meter measures.
    async fn add_archives(
        &mut self,
        session: &mut Session<'_>,
        found: &mut Description,
        totals: &[Measured],
    ) -> Answer<()> {
        let variant = self.variant(session).await?;
        // The flag has no meaning in the oldest meters, so the request is tried too.
        self.is_dated = variant.has_dated_archives() && {
            let request = Request::dated(false, &self.clock(session).await?, 0);
            self.channel.ask_optional(session, request).await?.is_some()
        };
        let (days, months) =
            if self.is_dated { (archives::DAYS, archives::MONTHS) } else { (slots::DAYS, slots::MONTHS) };
        let columns = Vec::from_iter(found.present.iter().filter(|it| it.obis.0[3] == 8).cloned());
        found.add_archive("daily", CapturePeriod::Every(DAY as u32), columns.clone(), days as u32);
        found.add_archive("monthly", CapturePeriod::Monthly, columns, months as u32);
        if let Some(constant) = variant.constant().filter(|_| variant.has_profile()) {
            let pointer = Pointer::of(&self.channel.ask(session, Request::Pointer).await?);
            let minutes =
                pointer.map(|it| it.header.minutes).filter(|it| *it > 0).unwrap_or(profile::USUAL_MINUTES);
            let period = CapturePeriod::Every(60 * u32::from(minutes));
            found.add_archive("load", period, profile::columns(totals, constant), variant.slots());
        }
        Ok(())
    }

    async fn load_rows(
        &mut self,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
        period: u32,
    ) -> Answer<ProfileData> {
        let (times, variant) = (times_of(query.query)?, self.variant(session).await?);
        let constant = understood(variant.constant(), "constant")?;
        if self.ring.slots != variant.slots() {
            self.ring = Ring::new(variant.slots());
        }
        let Self { channel, logs, ring, .. } = self;
        let mut search = profile::Search { channel, session, logs, ring, period: period.into() };
        let records = search.records(times).await;
        if search.period != i64::from(period) {
            // Data that is no list of rows makes the visit discover the meter again.
            return Ok(ProfileData::Rows(Data::DontCare));
        }
        // A refusal would make the reader ask for the whole ring from then on.
        let records = records.map_err(|fault| match fault {
            Fault::Refusal(refusal) if refusal.class() == ErrorClass::Denied => {
                Refusal::UnexpectedData("the meter refuses a request for its records".to_owned()).into()
            }
            other => other,
        })?;
        let rows =
            records.iter().map(|it| row(it.header.time, profile::cells(&query.layout.columns, it, constant)));
        Ok(oldest_first(rows.collect()))
    }
}

fn energy_requests() -> [Request; 5] {
    TARIFFS.map(|tariff| energy(array::TOTAL, tariff))
}

#[async_trait]
impl Client for ThreePhase {
    fn abilities(&self) -> Abilities {
        Abilities { selective_access: true, longest_shift: LONGEST_SHIFT, ..Abilities::default() }
    }

    fn restore(&mut self, model: &DeviceModel) {
        let detail = |key| model.details.get(key).copied();
        self.variant = detail(VARIANT).and_then(|number| Variant::of(&number.to_le_bytes()));
        (self.logs.kept, self.is_dated) = (detail(LOGS).unwrap_or(0), detail(IS_DATED) == Some(1));
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        let (serial, address) = self.channel.greet(session).await?;
        let model = Some(format!("{MANUFACTURER} Mercury"));
        Ok(Greeting { address: address.map(|it| it.to_string()), serial, model, family: None })
    }

    async fn log_in(&mut self, session: &mut Session<'_>, to_write: bool) -> Answer<()> {
        self.channel.log_in(session, to_write).await
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        // What has been read so far may be from another meter.
        (self.variant, self.ring) = Default::default();
        let mut found = self.read_passport(session).await?;
        let variant = self.variant(session).await?;
        let pulses = variant.constant().filter(|_| variant != Variant::default()).map(|it| it.pulses_per_kwh);
        let pulses = pulses.map(|it| Value::Number(Decimal::new(it.into(), 0)));
        found.passport.extend(pulses.map(|value| ("active_pulse_constant".to_owned(), value)));

        let mut totals = self.totals(session).await?;
        totals.retain(|it| it.value.is_some());
        let is_measured = |it: &Measured| totals.iter().any(|total| total.obis.0[2] == it.obis.0[2]);
        let by_tariff = energy_requests().into_iter().flat_map(|request| request.registers());
        found.present.extend(by_tariff.filter(is_measured).map(|it| column(&it)));
        for request in codec::present_requests() {
            let body = self.channel.ask_optional(session, request).await?.unwrap_or_default();
            found.present.extend(request.measured(&body).iter().filter(|it| it.value.is_some()).map(column));
        }
        self.add_archives(session, &mut found, &totals).await?;
        self.logs.describe(&mut self.channel, session, &mut found).await?;

        let variant = variant.0.iter().rev().fold(0, |number, byte| number << 8 | i64::from(*byte));
        let details = [(VARIANT, variant), (LOGS, self.logs.kept), (IS_DATED, self.is_dated.into())];
        found.details.extend(details.map(|(key, value)| (key.to_owned(), value)));
        Ok(found)
    }

    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        Ok(self.channel.serial(session).await?.0)
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        let mut measured = Vec::new();
        let requests = energy_requests().into_iter().chain(codec::present_requests());
        for request in requests.filter(|request| is_wanted(columns, &request.registers())) {
            match self.channel.ask(session, request).await {
                Err(Fault::Refusal(refusal)) if refusal.is_missing() => {}
                answer => measured.extend(request.measured(&answer?)),
            }
        }
        Ok(cells(columns, &measured))
    }

    async fn rows(&mut self, session: &mut Session<'_>, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        match (query.layout.kind, query.layout.capture_period) {
            (Kind::Events, _) => {
                let variant = self.variant(session).await?;
                self.logs.rows(&mut self.channel, session, query, variant).await
            }
            (_, CapturePeriod::Every(period)) if i64::from(period) < DAY => {
                self.load_rows(session, query, period).await
            }
            _ if self.is_dated => self.dated_rows(session, query).await,
            _ => slots::rows(self, session, query).await,
        }
    }

    async fn clock(&mut self, session: &mut Session<'_>) -> Answer<DateTime> {
        understood(codec::clock(&self.channel.ask(session, Request::Clock).await?), "time")
    }

    async fn shift_clock(&mut self, session: &mut Session<'_>, seconds: i64, time: DateTime) -> Answer<()> {
        let new = understood(Local::from_fields(&time), "time")?;
        let (earlier, later) = (new.plus(-seconds.max(0)), new.plus(-seconds.min(0)));
        if slots::midnight(earlier.plus(-MIDNIGHT_MARGIN)) != slots::midnight(later.plus(MIDNIGHT_MARGIN)) {
            // The command then sets the clock, with its date.
            return Err(Refusal::MISSING.into());
        }
        self.channel.write(session, Request::shift_clock(&time)).await
    }

    async fn set_clock(&mut self, session: &mut Session<'_>, time: DateTime) -> Answer<()> {
        self.channel.write(session, Request::set_clock(&time)).await
    }

    async fn relay(&mut self, session: &mut Session<'_>) -> Answer<u8> {
        if !self.variant(session).await?.has_relay() {
            return Err(Refusal::MISSING.into());
        }
        Ok(
            match understood(
                Relay::of(&self.channel.ask(session, Request::Relay).await?),
                "state of its relay",
            )? {
                Relay { is_off: false, .. } => 1,
                Relay { is_off_by_command: true, .. } => 0,
                _ => 2,
            },
        )
    }

    async fn switch_relay(&mut self, session: &mut Session<'_>, on: bool) -> Answer<()> {
        self.channel.write(session, Request::Switch { on }).await
    }

    async fn log_out(&mut self, session: &mut Session<'_>) {
        self.channel.close(session).await;
    }
}
