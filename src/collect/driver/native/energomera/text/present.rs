//! Present values in the IEC dialect.

use super::{
    super::{AMPERE, HERTZ, NO_UNIT, PRESENT, TOTAL, VOLT, WATT},
    Answer, DATED, TextClient, cell,
    port::Proof,
    readings::When,
};
use crate::{collect::driver::session::Session, model::Column};
use dlms::{Data, Obis};
use native::energomera::values::{self, DECIMALS};

struct Measure {
    name: &'static str,
    unit: u8,
    /// The most decimals that a recording shows.
    decimals: usize,
    /// Value group C of each value, or 0 for one that is left out. The number of values selects the list. Where
    /// no source gives the order of the values, there is no list.
    plain: &'static [&'static [u8]],
    dated: &'static [&'static [u8]],
}

const MEASURES: [Measure; 6] = [
    Measure {
        name: "POWEP",
        unit: WATT,
        decimals: 6,
        plain: &[&[1]],
        dated: &[&[1], &[1, 0], &[21, 41, 61, 1]],
    },
    Measure { name: "POWPP", unit: WATT, decimals: 6, plain: &[&[21, 41, 61]], dated: &[] },
    Measure {
        name: "VOLTA",
        unit: VOLT,
        decimals: 3,
        plain: &[&[12], &[32, 52, 72]],
        dated: &[&[12], &[12, 0], &[32, 52, 72]],
    },
    Measure {
        name: "CURRE",
        unit: AMPERE,
        decimals: 4,
        plain: &[&[11], &[31, 51, 71]],
        dated: &[&[11], &[11, 91], &[31, 51, 71]],
    },
    Measure {
        name: "COS_f",
        unit: NO_UNIT,
        decimals: 3,
        plain: &[&[13]],
        dated: &[&[13], &[13, 0], &[33, 53, 73, 13]],
    },
    Measure { name: "FREQU", unit: HERTZ, decimals: 2, plain: &[&[14]], dated: &[&[14]] },
];

impl TextClient {
    /// The codes of a measure's values. Its name is the key for their number in `Details`.
    fn codes(&self, measure: &Measure) -> &'static [u8] {
        let lists = if self.details.has(DATED) { measure.dated } else { measure.plain };
        let fits = |list: &&[u8]| self.details.get(measure.name) == Some(list.len() as i64);
        lists.iter().copied().find(fits).unwrap_or_default()
    }

    pub(super) async fn find_measures(&mut self, session: &mut Session<'_>) -> Answer<Vec<Column>> {
        let mut columns = Vec::new();
        for measure in &MEASURES {
            let query = format!("{}()", measure.name);
            let Ok(values) = self.port.read(session, &query, Proof::Moving).await? else { continue };
            self.details.set(measure.name, values.len() as i64);
            let decimals = values.iter().map(|it| values::decimals(it)).fold(measure.decimals, usize::max);
            let scaler = if measure.unit == WATT { 3 } else { 0 } - decimals.min(DECIMALS as usize) as i8;
            let column =
                |code: &u8| Column::register(Obis([1, 0, *code, PRESENT, 0, 255]), scaler, measure.unit);
            columns.extend(self.codes(measure).iter().filter(|code| **code != 0).map(column));
        }
        Ok(columns)
    }

    pub(super) async fn present_values(
        &mut self,
        session: &mut Session<'_>,
        columns: &[Column],
    ) -> Answer<Vec<Data>> {
        let totals = Vec::from_iter(columns.iter().filter(|it| it.obis.0[3] == TOTAL).cloned());
        let mut totals = self.readings(session, &totals, When::Now).await?.unwrap_or_default().into_iter();
        let total_or_null = |column: &Column| if column.obis.0[3] == TOTAL { totals.next() } else { None };
        let mut cells = Vec::from_iter(columns.iter().map(total_or_null).map(|it| it.unwrap_or(Data::Null)));
        for measure in &MEASURES {
            let codes = self.codes(measure);
            let place =
                |column: &Column| codes.iter().position(|code| column.obis.0[2..4] == [*code, PRESENT]);
            if columns.iter().all(|column| place(column).is_none()) {
                continue;
            }
            let values = self.port.read(session, &format!("{}()", measure.name), Proof::Moving).await?;
            let Some(values) = values.ok().filter(|values| values.len() == codes.len()) else { continue };
            for (column, target) in columns.iter().zip(&mut cells) {
                if let Some(found) = place(column).and_then(|place| cell(&values[place], column, 60)) {
                    *target = found;
                }
            }
        }
        Ok(cells)
    }
}
