//! Modbus meters. They have only present values, and the meter's family says where those are.

mod blocks;
mod plausible;
mod reader;

use super::client::{Abilities, Answer, Client, Description, Fault, Greeting};
use crate::{
    collect::driver::{
        error::{Failure, Refusal},
        own_readings::is_total,
        session::Session,
    },
    family::{Family, Register, RegisterMap},
    model::{Cause, Column, DeviceModel, Value},
};
use async_trait::async_trait;
use dlms::{Data, Obis};
use native::modbus::READ_INPUT;
use plausible::Cell;
use reader::{Reader, Values};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::time::Instant;

/// The keys of `DeviceModel::details`.
const ONE_BY_ONE: &str = "one_by_one";
const LACKS_SERIAL: &str = "lacks_serial";
/// Several profiles hold the totals. A value that is no older than this serves all of them.
const FRESH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Modbus {
    reader: Reader,
    lacks_serial: bool,
    recent: HashMap<Obis, (Data, Instant)>,
}

fn family_of(session: &Session<'_>) -> Result<Arc<Family>, Failure> {
    session.family_or("modbus")
}

fn map_of(family: &Family) -> Result<&RegisterMap, Failure> {
    family.modbus.as_ref().ok_or_else(|| wrong_map(family, "it has no registers"))
}

fn wrong_map(family: &Family, why: &str) -> Failure {
    Failure::Advised {
        cause: Cause::Unrecognised,
        detail: format!("the meter does not fit the register map of the family {}: {why}", family.name),
        advice: "Nothing is stored. Set `family` to the meter's model and firmware; `meterhub scan` tries each map. \
                 In a map of your own, check the addresses, which count from 0, `function` and `word_order`."
            .to_owned(),
    }
}

fn required(map: &RegisterMap) -> impl Iterator<Item = &Register> {
    map.values.iter().filter(|value| !value.is_optional)
}

impl Modbus {
    /// Reads the values that the map requires. The error says why they do not fit it.
    async fn try_map<'m>(
        &mut self,
        session: &mut Session<'_>,
        map: &'m RegisterMap,
    ) -> Answer<Result<Vec<Cell<'m>>, String>> {
        let Values { cells, lacking } = self.reader.values(session, map, required(map).collect()).await?;
        let lacking = lacking.map(|(value, exception)| {
            format!("register {:#06X} is refused ({})", value.address, exception.meaning())
        });
        Ok(lacking.or_else(|| plausible::objection(&cells)).map_or(Ok(cells), Err))
    }

    /// For a map that nobody has chosen. Returns how many of its values are not 0, if it fits.
    async fn guess(&mut self, session: &mut Session<'_>, map: &RegisterMap) -> Answer<Option<usize>> {
        let voltage = Vec::from_iter(required(map).find(|value| value.column.unit() == Some("V")));
        // One request rules out most maps.
        let first = self.reader.values(session, map, voltage).await?;
        if first.lacking.is_some() || !first.cells.iter().all(plausible::is_mains) {
            return Ok(None);
        }
        let cells = self.try_map(session, map).await?;
        Ok(cells.ok().map(|cells| plausible::count_non_zero(&cells)).filter(|count| *count > 0))
    }

    /// The family whose map explains most of the meter's values. Of two that do so alike, the shorter is chosen.
    async fn best_family(&mut self, session: &mut Session<'_>) -> Answer<Option<Arc<Family>>> {
        let (families, mut fitting) = (&session.collector.config.families, Vec::new());
        for family in families.register_maps().filter_map(|name| families.get(name)) {
            let Some(map) = &family.modbus else { continue };
            self.reader.is_single = false;
            match self.guess(session, map).await {
                Ok(count) => fitting.extend(count.map(|count| (family, map, count))),
                // Some meters are silent about registers that they lack.
                Err(Fault::Refusal(_) | Fault::Failure(Failure::Protocol(_) | Failure::Advised { .. })) => {}
                Err(other) => return Err(other),
            }
        }
        let fits = |name: &String| fitting.iter().any(|(family, ..)| family.name == *name);
        let best = (fitting.iter().filter(|(_, map, _)| !map.excluded_by.as_ref().is_some_and(fits)))
            .max_by_key(|(_, map, count)| (*count, std::cmp::Reverse(required(map).count())));
        Ok(best.map(|(family, ..)| Arc::clone(family)))
    }

    /// Returns `None` if the map or the meter has no serial number.
    async fn own_serial(&mut self, session: &mut Session<'_>, map: &RegisterMap) -> Answer<Option<String>> {
        let Some(serial) = map.serial.as_ref().filter(|_| !self.lacks_serial) else { return Ok(None) };
        let bytes = self.reader.registers(session, (serial.function, serial.address, serial.count())).await?;
        // Memory that has never been written holds one of these.
        let is_set = |bytes: &Vec<u8>| [0, 0xFF].iter().all(|blank| bytes.iter().any(|it| it != blank));
        let number = bytes.ok().filter(is_set).and_then(|bytes| serial.cell(&bytes).as_integer());
        Ok(number.map(|number| number.to_string()))
    }

    fn remember(&mut self, cells: Vec<Cell<'_>>) {
        let now = Instant::now();
        self.recent.extend(cells.into_iter().map(|(value, cell)| (value.column.obis, (cell, now))));
    }
}

/// The stand-in does not change with the meter's name, bus or address.
fn serial_without_register(session: &Session<'_>, family: &Family) -> String {
    session.meter.serial.clone().unwrap_or_else(|| family.name.clone())
}

#[async_trait]
impl Client for Modbus {
    fn abilities(&self) -> Abilities {
        Abilities { answers_anonymously: true, ..Abilities::default() }
    }

    fn restore(&mut self, model: &DeviceModel) {
        self.reader.is_single |= model.details.contains_key(ONE_BY_ONE);
        self.lacks_serial = model.details.contains_key(LACKS_SERIAL);
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        // Even a refusal shows that a device is there. Function 3 comes only after that, because a Mercury meter
        // at this address would take it for a write.
        match self.reader.registers(session, (READ_INPUT, 0, 2)).await {
            Err(Fault::Failure(failure)) => return Err(failure.into()),
            Ok(_) | Err(Fault::Refusal(_)) => {}
        }
        let Some(family) = self.best_family(session).await? else { return Ok(Greeting::default()) };
        let map = map_of(&family)?;
        let serial = self.own_serial(session, map).await.ok().flatten();
        Ok(Greeting { address: None, serial, model: map.model.clone(), family: Some(family.name.clone()) })
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        let family = family_of(session)?;
        let map = map_of(&family)?;
        (self.reader.is_single, self.lacks_serial) = (false, false);
        if let Some(other) = &map.excluded_by
            && self.guess(session, map_of(&*session.family_named(other)?)?).await?.is_some()
        {
            return Err(wrong_map(&family, &format!("it has the registers of {other}")).into());
        }
        let mut cells = self.try_map(session, map).await?.map_err(|why| wrong_map(&family, &why))?;
        let optional = Vec::from_iter(map.values.iter().filter(|value| value.is_optional));
        let mut optional = self.reader.values(session, map, optional).await?.cells;
        optional.retain(|(value, cell)| *cell != Data::Null && plausible::is_possible(&value.column, cell));
        cells.append(&mut optional);
        let is_kept = |value: &&Register| {
            let is_read = cells.iter().any(|(read, _)| read.column.obis == value.column.obis);
            is_read && (!value.is_optional || plausible::adds_up(&value.column, &cells))
        };
        let present = map.values.iter().filter(is_kept).map(|value| value.column.clone()).collect();
        self.remember(cells);

        let own = self.own_serial(session, map).await?;
        self.lacks_serial = own.is_none();
        let serial = own.unwrap_or_else(|| serial_without_register(session, &family));
        let mut found = Description { present, ..Description::new(family.clone(), serial) };
        found.passport.extend(map.model.clone().map(|model| ("model".to_owned(), Value::Text(model))));
        if found.serial == family.name {
            // This tells the check for duplicates that other meters may have the same stand-in.
            found.passport.insert("identification".to_owned(), Value::Text(family.name.clone()));
        }
        let details = [(ONE_BY_ONE, self.reader.is_single), (LACKS_SERIAL, self.lacks_serial)];
        found.details.extend(details.into_iter().filter(|it| it.1).map(|(key, _)| (key.to_owned(), 1)));
        Ok(found)
    }

    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        let family = family_of(session)?;
        let map = map_of(&family)?;
        if let Some(serial) = self.own_serial(session, map).await? {
            return Ok(serial);
        }
        // The visit takes a serial number as proof that the meter is there. It mostly needs these totals anyway.
        let totals = Vec::from_iter(required(map).filter(|value| is_total(&value.column)));
        let wanted = if totals.is_empty() { required(map).collect() } else { totals };
        let first = blocks::plan(wanted, map, self.reader.is_single).into_iter().next();
        let values = self.reader.values(session, map, first.map(|it| it.values).unwrap_or_default()).await?;
        self.remember(values.cells);
        Ok(serial_without_register(session, &family))
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        let family = family_of(session)?;
        let map = map_of(&family)?;
        self.recent.retain(|_, (_, read)| read.elapsed() < FRESH);
        let wanted = || map.values.iter().filter(|value| columns.contains(&value.column));
        let unread = Vec::from_iter(wanted().filter(|value| !self.recent.contains_key(&value.column.obis)));
        let Values { cells, lacking } = self.reader.values(session, map, unread).await?;
        self.remember(cells);
        let cell =
            |column: &Column| self.recent.get(&column.obis).map_or(Data::Null, |(cell, _)| cell.clone());
        let cells = Vec::from_iter(wanted().map(|value| (value, cell(&value.column))));
        let lacking = lacking.map(|(value, _)| format!("register {:#06X} is refused", value.address));
        // A single value is asked for only by `read`, and may well be 0.
        let odd = || plausible::objection(&cells).filter(|_| plausible::count_non_zero(&cells) > 0);
        if let Some(why) = lacking.or_else(odd) {
            let cause = format!("the meter no longer fits the register map of {}: {why}", family.name);
            return Err(Refusal::UnexpectedData(cause).into());
        }
        let possible = |column| Some(cell(column)).filter(|cell| plausible::is_possible(column, cell));
        Ok(columns.iter().map(|column| possible(column).unwrap_or(Data::Null)).collect())
    }
}
