//! From a profile's answer to dated rows.

mod dating;
#[cfg(test)]
pub(super) mod tests;

use crate::model::{Layout, Local, Quality, Row, Stamp, Utc};
use dating::{Dating, dating, resolve};
use dlms::Data;

/// One row of an answer.
#[derive(Debug)]
pub(super) struct Heard {
    /// A fingerprint of the row's stamp and cells, by which it is known again in a later answer.
    pub(super) mark: u32,
    /// `None` if the row has no usable time. It keeps its place in the order, and is not stored.
    pub(super) row: Option<Row>,
    /// The store has this very row.
    pub(super) held: bool,
}

impl Heard {
    pub(super) fn time(&self) -> Option<Utc> {
        self.row.as_ref().map(|row| row.time)
    }

    pub(super) fn local(&self) -> Option<Local> {
        self.row.as_ref().map(Row::local)
    }
}

/// All rows or none. `now` dates the rows of a profile that has no time column; `after` is the
/// newest row held, if these are the fresh rows that follow it.
pub(super) fn parse(
    answer: Data,
    layout: &Layout,
    now: Utc,
    after: Option<Utc>,
) -> Result<Vec<Heard>, String> {
    let rows = match answer {
        Data::Array(rows) => rows,
        Data::Null => Vec::new(),
        _ => return Err("the answer is not a list of rows".to_owned()),
    };
    let width = layout.columns.len() + usize::from(layout.clock.is_some());
    let (mut datings, mut table) =
        (Vec::with_capacity(rows.len()), Vec::<Vec<Data>>::with_capacity(rows.len()));
    for row in rows {
        let (Data::Structure(mut cells) | Data::Array(mut cells)) = row else {
            return Err("a row is not a structure".to_owned());
        };
        if cells.len() != width {
            return Err(format!("a row has {} cells, but the profile has {width} columns", cells.len()));
        }
        let dating =
            layout.clock.as_ref().map_or(Dating::Unusable, |(place, clock)| match cells.remove(*place) {
                Data::U32(seconds @ 1..=0xFFFF_FFFE) if clock.is_unix_clock() => {
                    Dating::Exact(Utc(seconds.into()))
                }
                cell => dating(&cell),
            });
        if let (Dating::Implied, Some(previous)) = (&dating, table.last()) {
            // A meter that compresses times may leave out unchanged values too.
            let left_out = cells.iter_mut().zip(previous).filter(|(cell, _)| **cell == Data::Null);
            left_out.for_each(|(cell, previous)| cell.clone_from(previous));
        }
        datings.push(dating);
        table.push(cells);
    }
    let times = match layout.clock {
        Some(_) => resolve(&datings, layout, now, after),
        None => {
            let stamp = Stamp {
                offset: layout.zone.offset_at(now),
                quality: Quality::TIME_OF_READING,
                ..Stamp::default()
            };
            vec![Some((now, stamp)); table.len()]
        }
    };
    let mut scratch = Vec::new();
    let heard = |(time, cells): (Option<(Utc, Stamp)>, Vec<Data>)| {
        scratch.clear();
        scratch.extend(time.map_or(0, |(time, stamp)| time.0 + i64::from(stamp.offset)).to_be_bytes());
        cells.iter().for_each(|cell| cell.encode(&mut scratch));
        Heard {
            mark: fingerprint(&scratch),
            row: time.map(|(time, stamp)| Row { time, stamp, cells }),
            held: false,
        }
    };
    Ok(times.into_iter().zip(table).map(heard).collect())
}

/// Turns each row of the wrong width into one without a time, which is passed over but keeps its place.
/// If none has the right width, it is the layout that is wrong.
pub(super) fn blank_bad_rows(answer: Data, layout: &Layout) -> Data {
    let width = layout.columns.len() + usize::from(layout.clock.is_some());
    let fits = |row: &Data| row.as_items().is_some_and(|cells| cells.len() == width);
    match answer {
        Data::Array(rows) if layout.clock.is_some() && rows.iter().any(fits) => {
            let blank = |row: Data| Data::Structure(vec![Data::Array(vec![row]); width]);
            Data::Array(rows.into_iter().map(|row| if fits(&row) { row } else { blank(row) }).collect())
        }
        other => other,
    }
}

/// FNV-1a. Fingerprints are stored, so the function must never change.
fn fingerprint(bytes: &[u8]) -> u32 {
    let hash = bytes.iter().fold(0xCBF2_9CE4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01B3)
    });
    (hash >> 32) as u32 ^ hash as u32
}
