//! The client of the IEC dialect.
//!
//! CE301, CE303 and CE102M have names such as `ET0PE`. CE208, CE308 and CE307 R34 have names such as `EMD01`,
//! and put a date into their answers. They are called dated here.

mod port;
mod present;
mod profile;
mod readings;

use super::{
    super::client::{Abilities, Answer, Client, Description, Greeting},
    DAILY, Details, Finding, LOAD, MONTHLY, as_profile_data,
    calendar::{self, BlankDays, CLOCK_READS, Clock},
    repeats, unexpected,
};
use crate::{
    collect::driver::{
        batch::{BufferQuery, ProfileData, ProfileQuery},
        error::Refusal,
        session::Session,
    },
    model::{CapturePeriod, Column, DAY, DeviceModel, Local, Value},
};
use async_trait::async_trait;
use dlms::{Data, DateTime};
use native::energomera::values::{self, ACCESS_REFUSED, DECIMALS, NO_RECORD, UNKNOWN_NAME};
use port::{Mode, Port, Proof, refusal};
use tokio::time::Instant;

/// A meter corrects its clock by this many seconds in a day.
const LONGEST_SHIFT: i64 = 29;

/// The keys of `Details`.
const MODE: &str = "mode";
const SERIAL: &str = "serial";
const DATED: &str = "dated";

#[derive(Default)]
pub(in super::super) struct TextClient {
    port: Port,
    details: Details,
    clock: Option<Clock>,
    blank: BlankDays,
    is_just_discovered: bool,
}

/// The last two characters of the names for a kind of energy, which is value group C.
fn suffix(kind: u8) -> &'static str {
    ["PE", "PI", "QE", "QI"][usize::from(kind.clamp(1, 4) - 1)]
}

fn date_text(day: Local) -> String {
    let [day, month, year] = calendar::date(day);
    format!("{day:02}.{month:02}.{year:02}")
}

/// The decimals that all these values, and the meter's later ones, fit into. Some meters drop trailing zeros,
/// and those print up to `usual` decimals.
fn decimals_of(values: &[&str], usual: usize) -> i8 {
    let all = || values.iter().map(|value| values::decimals(value));
    let (least, most) = (all().min().unwrap_or(0), all().max().unwrap_or(0));
    let keeps_zeros = least == most && most >= 2 && values.iter().any(|value| value.ends_with('0'));
    (if keeps_zeros { most } else { most.max(usual) }).min(DECIMALS as usize) as i8
}

/// The cell for a number that is multiplied by `minutes / 60`. It is `None` unless the column holds it exactly.
fn cell(text: &str, column: &Column, minutes: i64) -> Option<Data> {
    let scale = column.scaling.scale()?;
    // Meters print energy and power in thousands.
    let thousands = if (super::WATT..=super::VAR_HOUR).contains(&scale.unit) { 1000 } else { 1 };
    let value = i128::from(values::number(text)?) * i128::from(minutes * thousands);
    let step = 60 * 10_i128.checked_pow(DECIMALS.checked_add_signed(scale.scaler.into())?)?;
    let digits = i64::try_from(value / step).ok().filter(|_| value % step == 0)?;
    if column.obis.0[3] == super::PRESENT {
        Some(Data::I64(digits))
    } else {
        digits.try_into().ok().map(Data::U64)
    }
}

impl TextClient {
    /// Returns `None` if the meter has no such record.
    async fn record(
        &mut self,
        session: &mut Session<'_>,
        query: &str,
        proof: Proof,
    ) -> Answer<Option<Vec<String>>> {
        match self.port.read(session, query, proof).await? {
            Err(NO_RECORD) => Ok(None),
            values => Ok(Some(values.map_err(refusal)?)),
        }
    }

    async fn text(&mut self, session: &mut Session<'_>, query: &str, proof: Proof) -> Answer<String> {
        match self.port.read(session, query, proof).await? {
            Err(ACCESS_REFUSED) => Err(readings::unreadable(ACCESS_REFUSED).into()),
            values => Ok(values.map_err(refusal)?.swap_remove(0)),
        }
    }

    /// Returns `None` if the meter does not give the value.
    async fn optional_text(&mut self, session: &mut Session<'_>, query: &str) -> Answer<Option<String>> {
        Ok(self.port.read(session, query, Proof::Fixed).await?.ok().map(|mut values| values.swap_remove(0)))
    }

    async fn knows(&mut self, session: &mut Session<'_>, query: &str) -> Answer<bool> {
        Ok(self.port.read(session, query, Proof::Moving).await? != Err(UNKNOWN_NAME))
    }

    async fn known_clock(&mut self, session: &mut Session<'_>) -> Answer<Clock> {
        match self.clock {
            Some(clock) => Ok(clock),
            None => self.read_clock(session).await,
        }
    }

    /// If midnight passes between the date and the time, the next reading does not confirm this one.
    async fn read_clock(&mut self, session: &mut Session<'_>) -> Answer<Clock> {
        let mut before = None;
        for _ in 0..CLOCK_READS {
            let date = self.text(session, "DATE_()", Proof::None).await?;
            let asked = Instant::now();
            let time = self.text(session, "TIME_()", Proof::None).await?;
            let clock = values::clock(&date, &time).and_then(|fields| Clock::new(&fields, asked));
            if let Some(clock) = clock.filter(|clock| clock.is_confirmed(before, session)) {
                return Ok(*self.clock.insert(clock));
            }
            before = clock;
        }
        Err(if before.is_some() { repeats::garbled() } else { unexpected("the clock shows no valid time") })
    }

    /// The model, from an identification such as `EMR5\2CE3076.10`.
    fn model(&self) -> Option<String> {
        let text = self.port.identification.get(4..)?;
        Some(text.strip_prefix('\\').and_then(|rest| rest.get(1..)).unwrap_or(text).to_owned())
    }
}

#[async_trait]
impl Client for TextClient {
    fn abilities(&self) -> Abilities {
        Abilities {
            selective_access: true,
            answers_anonymously: true,
            longest_shift: LONGEST_SHIFT,
            ..Abilities::default()
        }
    }

    fn restore(&mut self, model: &DeviceModel) {
        if self.details.0.is_empty() {
            self.details = Details(model.details.clone());
            let is_stored = |mode: &Mode| self.details.get(MODE) == Some(*mode as i64);
            self.port.mode =
                [Mode::Sessionless, Mode::Password].into_iter().find(is_stored).unwrap_or_default();
        }
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        self.port.open(session, false).await?;
        if !self.port.is_energomera() {
            return Err(unexpected(format!("{} is no Energomera meter", self.port.identification)));
        }
        self.port.sends_no_password = true;
        let address = self.optional_text(session, "IDPAS()").await?;
        let serial = self.optional_text(session, "SNUMB()").await?;
        let address = address.filter(|text| text.len() <= 32 && !text.contains(['/', '!']));
        Ok(Greeting {
            address,
            serial,
            model: self.model().map(|it| format!("Energomera {it}")),
            family: None,
        })
    }

    async fn log_in(&mut self, session: &mut Session<'_>, to_write: bool) -> Answer<()> {
        if to_write { self.port.open(session, true).await } else { Ok(()) }
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        (self.details, self.clock, self.is_just_discovered) = (Details::default(), None, true);
        self.blank = BlankDays::default();
        self.port.choose_mode(session).await?;
        let mut found = Description::new(session.family_or("energomera")?, self.serial(session).await?);
        let earlier = Details::earlier(session, &found.serial)?;
        let firmware = self.optional_text(session, "IDENT()").await?;
        let variant = self.optional_text(session, "MODEL()").await?;
        for (item, text) in
            [("manufacturer", Some("Energomera".to_owned())), ("firmware", firmware), ("variant", variant)]
        {
            found.passport.extend(text.map(|text| (item.to_owned(), Value::Text(text))));
        }
        let totals = self.find_totals(session).await?;
        found.present = [totals.clone(), self.find_measures(session).await?].concat();
        match self.find_daily(session, &earlier).await? {
            Finding::Proven(()) => {
                found.add_archive(DAILY, CapturePeriod::Every(DAY as u32), totals.clone(), 0);
            }
            Finding::Open => found.postponed.push(DAILY.to_owned()),
            Finding::Absent => {}
        }
        if self.has_monthly(session).await? {
            found.add_archive(MONTHLY, CapturePeriod::Monthly, totals.clone(), 0);
        }
        match self.find_profile(session, &totals, &earlier).await? {
            Finding::Proven((minutes, columns)) => {
                found.add_archive(LOAD, CapturePeriod::Every(minutes as u32 * 60), columns, 0);
            }
            Finding::Open => found.postponed.push(LOAD.to_owned()),
            Finding::Absent => {}
        }
        self.details.set(MODE, self.port.mode as i64);
        found.serial.parse().into_iter().for_each(|number| self.details.set(SERIAL, number));
        found.details = self.details.0.clone();
        Ok(found)
    }

    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        // Now and then a silent meter is called in every way, in case it was swapped for another model.
        if session.history.failures % 4 == 2 && !self.is_just_discovered {
            self.port.mode = Mode::Session;
        }
        if let Some(known) = self.details.get(SERIAL) {
            let serial = self.text(session, "SNUMB()", Proof::None).await?;
            if serial.parse() == Ok(known) {
                return Ok(serial);
            }
        }
        self.text(session, "SNUMB()", Proof::Fixed).await
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        self.present_values(session, columns).await
    }

    async fn rows(&mut self, session: &mut Session<'_>, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        if matches!(query.query, BufferQuery::Count | BufferQuery::Entries { .. }) {
            return Err(Refusal::MISSING.into());
        }
        let rows = match query.layout.name.as_str() {
            LOAD => self.profile_rows(session, query).await,
            _ => self.reading_rows(session, query).await,
        };
        as_profile_data(rows, self.is_just_discovered)
    }

    async fn clock(&mut self, session: &mut Session<'_>) -> Answer<DateTime> {
        Ok(self.read_clock(session).await?.fields(session))
    }

    async fn shift_clock(&mut self, session: &mut Session<'_>, seconds: i64, _: DateTime) -> Answer<()> {
        self.port.open(session, self.port.mode == Mode::Password).await?;
        let written = self.port.write(session, &format!("CTIME({seconds:+03})")).await;
        self.port.end_session(session).await?;
        written
    }

    async fn set_clock(&mut self, session: &mut Session<'_>, time: DateTime) -> Answer<()> {
        let began = Instant::now();
        let time = Local::from_fields(&time).ok_or_else(|| unexpected("there is no such time"))?;
        let now = || time.plus(began.elapsed().as_secs().cast_signed());
        // A written date may close a day in the archives, so a right date is left alone.
        if self.clock.take().is_none_or(|clock| date_text(clock.now()) != date_text(time)) {
            let weekday = time.civil().weekday().to_sunday_zero_offset();
            self.port.write(session, &format!("DATE_({weekday:02}.{})", date_text(time))).await?;
        }
        let time = now().civil();
        let text = format!("TIME_({:02}:{:02}:{:02})", time.hour(), time.minute(), time.second());
        self.port.write(session, &text).await?;
        Ok(self.port.end_session(session).await?)
    }

    async fn log_out(&mut self, session: &mut Session<'_>) {
        self.port.close(session).await;
    }
}
