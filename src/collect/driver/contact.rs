//! The first contact with a meter that is not configured yet, in any protocol. It stores nothing.

use super::{
    batch::{BufferQuery, ProfileData, ProfileQuery, ReadBatch},
    cosem::{self, Probed},
    error::Failure,
    native::NativeDriver,
    readout::ReadoutDriver,
    session::{History, Session},
};
use crate::{
    collect::context::Collector,
    command::Found,
    config::{Medium, Meter},
    family::{Families, Family},
    link::Line,
    model::{Column, Layout, LearnedParameters, Problem, Scaling, Value, Zone},
};
use dlms::Data;

/// The first byte of a ciphered APDU that names its sender, as a push does.
const GENERAL_CIPHERING: u8 = 0xDB;

/// A value as a person reads it.
pub(crate) struct ShownValue {
    pub(crate) name: String,
    pub(crate) value: String,
    pub(crate) unit: Option<String>,
}

/// The serial number, if it has come with the values.
type FirstReading = (Option<String>, Vec<ShownValue>);

/// Cells without a value are left out.
fn shown(cells: &[(Column, Data)], family: &Family, zone: &Zone) -> Vec<ShownValue> {
    let show = |(column, cell): &(Column, Data)| {
        let name = family.name_of(column.obis).filter(|_| column.address().is_none());
        let value = match column.printed {
            Some(_) => Value::of_printed(cell, zone),
            None => Value::of_object(cell, column.scaling.scaler(), zone),
        };
        let (name, unit) = (name.unwrap_or_else(|| column.label()), column.unit().map(str::to_owned));
        (value != Value::Null).then(|| ShownValue { name, value: value.to_string(), unit })
    };
    cells.iter().filter_map(show).collect()
}

/// Like a meter that has long been silent, an address is called only once.
fn brief_session<'a>(collector: &'a Collector, meter: &'a Meter, line: &'a mut Option<Line>) -> Session<'a> {
    Session::new(collector, meter, line, History { failures: u32::MAX, ..History::default() })
}

/// Opens the line, and gives it the meter's speed and format.
pub(crate) async fn open_for(
    collector: &Collector,
    meter: &Meter,
    line: &mut Option<Line>,
) -> Result<(), Problem> {
    let mut channel = brief_session(collector, meter, line).channel;
    let opened = match (channel.open().await, &meter.bus.medium) {
        (Ok(()), Medium::Serial(port)) => channel.configure(meter.bus.baud, port.format).await,
        (opened, _) => opened,
    };
    opened.map_err(|failure| failure.problem(meter, collector.clock.now()))
}

/// Asks whatever is at the address of `placeholder` who it is.
pub(crate) async fn probe(
    collector: &Collector,
    placeholder: &Meter,
    line: &mut Option<Line>,
    learned: LearnedParameters,
) -> Result<Probed, Failure> {
    if !placeholder.bus.protocol.is_native() {
        return cosem::probe(collector, placeholder, line, learned).await;
    }
    let found = NativeDriver::new(brief_session(collector, placeholder, line)).greet().await?;
    Ok(Probed { found, failure: None, learned })
}

/// Like [`probe`], for a caller to whom only a meter matters.
pub(crate) async fn greet(collector: &Collector, meter: &Meter, line: &mut Option<Line>) -> Option<Found> {
    probe(collector, meter, line, LearnedParameters::default())
        .await
        .ok()?
        .found
        .filter(|found| found.is_meter)
}

/// Finds the HDLC address of a meter that is alone on its line, in the width that `meter` has.
pub(crate) async fn lone_station(
    collector: &Collector,
    meter: &Meter,
    line: &mut Option<Line>,
) -> Option<u16> {
    open_for(collector, meter, line).await.ok()?;
    cosem::lone_station(&mut brief_session(collector, meter, line)).await
}

/// Reads the present values. It changes nothing in the meter.
pub(crate) async fn first_reading(
    collector: &Collector,
    meter: &Meter,
    line: &mut Option<Line>,
) -> Result<FirstReading, Problem> {
    let session = Session::new(collector, meter, line, History::default());
    let read = async {
        let (serial, family, cells) = if meter.bus.protocol.is_native() {
            NativeDriver::new(session).first_reading().await?
        } else if meter.reads_out() {
            readout(ReadoutDriver::new(session)).await?
        } else {
            (None, Layout::GENERIC.to_owned(), cosem::usual_values(session).await?)
        };
        let family = collector.config.families.get(&family);
        Ok((serial, family.map(|family| shown(&cells, family, &meter.zone)).unwrap_or_default()))
    };
    read.await.map_err(|failure: Failure| failure.problem(meter, collector.clock.now()))
}

/// The serial number, the name of the family, and the present values.
pub(super) type Cells = (Option<String>, String, Vec<(Column, Data)>);

async fn readout(mut driver: ReadoutDriver<'_>) -> Result<Cells, Failure> {
    let cells = driver.discover().await.map(|found| {
        let layout = found.layouts.iter().map(|(layout, _)| layout).find(|it| it.name == Layout::INSTANT);
        let cells = layout.and_then(|layout| {
            let profiles = &[ProfileQuery { layout, query: BufferQuery::Whole, max_bytes: usize::MAX }];
            let mut reply = driver.read(&ReadBatch { profiles, ..ReadBatch::default() });
            let ProfileData::Rows(rows) = reply.profiles.pop()?.ok()? else { return None };
            let row = rows.as_items()?.first()?.as_items()?;
            Some(layout.columns.iter().cloned().zip(row.iter().cloned()).collect())
        });
        (Some(found.serial), found.device_model.family, cells.unwrap_or_default())
    });
    driver.close(None).await;
    cells
}

/// Returns `None` if the APDU is no push, and `Some(None)` if it is ciphered.
pub(crate) fn values_in_push(apdu: &[u8]) -> Option<Option<Vec<ShownValue>>> {
    if apdu.first() == Some(&GENERAL_CIPHERING) {
        return cosem::push::Ciphered::decode(apdu).ok().flatten().map(|_| None);
    }
    let push = cosem::push::decode_plain(apdu).ok().filter(|push| push.malformed.is_none())?;
    let cells = Vec::from_iter(push.contents().values.iter().map(|pushed| {
        let scaling = pushed.scale.map_or(Scaling::None, Scaling::Known);
        (Column { scaling, ..Column::new(pushed.object) }, pushed.value.clone())
    }));
    Some(Some(shown(&cells, Families::load(None).ok()?.get(Layout::GENERIC)?, &Zone::utc())))
}
