//! From a profile's answer to dated rows.

use crate::model::{Cadence, Layout, Local, Mapping, Quality, Row, Stamp, Utc, Zone};
use dlms::{Data, DateTime};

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

/// What dates a row.
enum Dating {
    Stamped(DateTime, Local),
    Exact(Utc),
    /// The meter left the time out, as it follows from the row before.
    Implied,
    Unusable,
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

fn dating(cell: &Data) -> Dating {
    if *cell == Data::Null || cell.as_bytes().is_some_and(<[u8]>::is_empty) {
        return Dating::Implied;
    }
    let stamped = DateTime::from_data(cell)
        .and_then(|fields| Some(Dating::Stamped(fields, Local::from_fields(&fields)?)));
    stamped.unwrap_or(Dating::Unusable)
}

/// The local fields and the configured zone decide. The deviation and the summer-time bit only
/// choose between the two passes of the repeated hour.
fn resolve(datings: &[Dating], layout: &Layout, now: Utc, after: Option<Utc>) -> Vec<Option<(Utc, Stamp)>> {
    let zone = &layout.zone;
    let mut times: Vec<Option<(Utc, Stamp)>> = Vec::with_capacity(datings.len());
    for (index, dating) in datings.iter().enumerate() {
        let previous = times.last().copied().flatten();
        times.push(match (dating, layout.cadence) {
            (Dating::Stamped(fields, local), _) => {
                let (offset, mut quality) = match zone.mapping(*local) {
                    Mapping::One(offset) => (offset, Quality::default()),
                    Mapping::Twice { first, second } => Fold { datings, index, zone, first, second, now }
                        .choose(fields, *local, previous.map(|(time, _)| time), after, layout.cadence),
                };
                let time = Utc(local.0 - i64::from(offset));
                if !fits_zone(fields, offset, zone, time) {
                    quality.set(Quality::ZONE_MISMATCH);
                }
                let DateTime { deviation, status, hundredths, .. } = *fields;
                Some((
                    time,
                    Stamp {
                        offset,
                        deviation,
                        status,
                        hundredths,
                        has_weekday: fields.weekday.is_some(),
                        quality,
                    },
                ))
            }
            (Dating::Exact(time), _) => {
                Some((*time, Stamp { offset: zone.offset_at(*time), ..Stamp::default() }))
            }
            (Dating::Implied, Cadence::Every(period)) => {
                previous.map(|(time, stamp)| follow(time, stamp, period.into(), zone))
            }
            // With no period to add, the row before is all that there is to go by.
            (Dating::Implied, cadence) => previous.and_then(|(time, mut stamp)| {
                stamp.quality.set(Quality::AMBIGUOUS);
                let local = Local(time.0 + i64::from(stamp.offset));
                let months = jiff::Span::new().months(i32::from(cadence == Cadence::Monthly));
                let next = Local::from_civil(local.civil().checked_add(months).ok()?)?;
                Some(follow(time, stamp, next.0 - local.0, zone))
            }),
            (Dating::Unusable, _) => None,
        });
    }
    times
}

/// Short periods run on in UTC; days follow the wall clock, and so may last 23 or 25 hours.
fn follow(previous: Utc, stamp: Stamp, period: i64, zone: &Zone) -> (Utc, Stamp) {
    let mut time = Utc(previous.0 + period);
    let offset = zone.offset_at(time);
    if period >= crate::model::DAY {
        time.0 += i64::from(stamp.offset - offset);
    }
    (time, Stamp { offset, ..stamp })
}

/// Zero is what many meters send for "not set", and in summer some keep to the winter deviation.
fn fits_zone(fields: &DateTime, offset: i32, zone: &Zone, time: Utc) -> bool {
    fields.deviation.is_none_or(|minutes| minutes == 0)
        || Zone::deviation_is(fields, offset)
        || (Zone::deviation_is(fields, offset - 3600)
            && Zone::says_summer(fields, offset)
            && zone.is_summer(time))
}

/// A row in the hour that repeats, among its neighbours.
struct Fold<'a> {
    datings: &'a [Dating],
    index: usize,
    zone: &'a Zone,
    first: i32,
    second: i32,
    now: Utc,
}

impl Fold<'_> {
    fn choose(
        &self,
        fields: &DateTime,
        local: Local,
        previous: Option<Utc>,
        after: Option<Utc>,
        cadence: Cadence,
    ) -> (i32, Quality) {
        let sure = |offset| (offset, Quality::default());
        let early = Utc(local.0 - i64::from(self.first));
        let regular = matches!(cadence, Cadence::Every(_));
        if Zone::says_summer(fields, self.first) {
            return sure(self.first);
        }
        if self.meter_marks_summer()
            || previous.is_some_and(|previous| previous > early || (regular && previous == early))
        {
            return sure(self.second);
        }
        if self.clock_goes_back_later(local, regular) {
            return sure(self.first);
        }
        match (regular, previous, after) {
            (true, Some(_), _) => sure(self.first),
            // The row that overlaps with the store comes first, so the newest one held tells its pass.
            (_, None, Some(after)) if after > early => sure(self.second),
            (true, None, Some(_)) => sure(self.first),
            (true, None, None) if self.stamps(self.index..).any(|(_, later)| !self.repeats(later)) => {
                sure(self.second)
            }
            _ if Zone::deviation_is(fields, self.second) => sure(self.second),
            // A status without the summer bit says winter, unless the meter never sets that bit.
            _ if fields.status.is_some()
                && early.0 + i64::from(self.first - self.second) <= self.now.0 + 60 =>
            {
                (self.second, Quality::AMBIGUOUS)
            }
            _ => (self.first, Quality::AMBIGUOUS),
        }
    }

    fn stamps(&self, range: std::ops::RangeFrom<usize>) -> impl Iterator<Item = (&DateTime, Local)> {
        self.datings[range].iter().filter_map(|dating| match dating {
            Dating::Stamped(fields, local) => Some((fields, *local)),
            _ => None,
        })
    }

    fn repeats(&self, local: Local) -> bool {
        matches!(self.zone.mapping(local), Mapping::Twice { .. })
    }

    /// If so, a row without the mark is in winter time.
    fn meter_marks_summer(&self) -> bool {
        self.stamps(0..).any(|(fields, _)| Zone::says_summer(fields, self.first))
    }

    fn clock_goes_back_later(&self, mut local: Local, regular: bool) -> bool {
        let mut rest =
            self.stamps(self.index + 1..).map(|(_, later)| later).take_while(|later| self.repeats(*later));
        rest.any(|later| {
            let before = std::mem::replace(&mut local, later);
            later < before || (regular && later == before)
        })
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::model::{Column, Kind};

    pub(in crate::collect) fn layout(zone: &str, cadence: Cadence) -> Layout {
        let column = |class, obis: &str| Column {
            class,
            obis: obis.parse().unwrap(),
            attribute: 2,
            element: 0,
            scaling: Default::default(),
            printed: None,
        };
        Layout {
            family: "spodes".to_owned(),
            name: "load".to_owned(),
            obis: "1.0.99.1.0.255".parse().unwrap(),
            kind: Kind::Readings,
            cadence,
            zone: zone.parse().unwrap(),
            clock: Some((0, column(8, "0.0.1.0.0.255"))),
            columns: vec![column(3, "1.0.1.29.0.255")],
            ratios_applied: false,
        }
    }

    fn row(time: &str, deviation: Option<i16>) -> Data {
        let local = Local::from_civil(format!("2025-10-26T{time}").parse().unwrap()).unwrap();
        let stamp = DateTime { deviation, status: Some(0), ..local.fields() };
        Data::Structure(vec![Data::Octets(stamp.to_bytes().to_vec()), Data::U32(0)])
    }

    fn utc_times(rows: Vec<Data>, after: Option<&str>) -> Vec<String> {
        let after = after.map(|time| format!("2025-10-26T{time}:00Z").parse().unwrap());
        let heard =
            parse(Data::Array(rows), &layout("Europe/Berlin", Cadence::Every(1800)), Utc(0), after).unwrap();
        heard
            .iter()
            .map(|heard| heard.time().map_or("none".to_owned(), |time| time.to_string()[11..16].to_owned()))
            .collect()
    }

    #[test]
    fn the_repeated_hour_is_resolved_under_every_convention_and_wherever_an_answer_is_cut() {
        let night = [
            ("01:30", 120, "23:30"),
            ("02:00", 120, "00:00"),
            ("02:30", 120, "00:30"),
            ("02:00", 60, "01:00"),
            ("02:30", 60, "01:30"),
            ("03:00", 60, "02:00"),
        ];
        let conventions: [fn(i16) -> Option<i16>; 4] = [|east| Some(-east), Some, |_| None, |_| Some(-60)];
        for convention in conventions {
            for (start, end) in (0..6).flat_map(|start| (start + 1..=6).map(move |end| (start, end))) {
                let part = &night[start..end];
                let rows = || part.iter().map(|(local, east, _)| row(local, convention(*east))).collect();
                let expected: Vec<_> = part.iter().map(|(_, _, utc)| *utc).collect();
                assert_eq!(utc_times(rows(), Some(expected[0]).filter(|_| start > 0)), expected);
                if end == 6 {
                    assert_eq!(utc_times(rows(), None), expected);
                }
            }
        }
    }

    #[test]
    fn a_missing_time_follows_from_the_row_before_and_a_leading_one_from_nothing() {
        let implied = || Data::Structure(vec![Data::Null, Data::U32(1)]);
        assert_eq!(
            utc_times(vec![implied(), row("02:30", Some(-120)), implied(), implied()], None),
            ["none", "00:30", "01:00", "01:30"]
        );
    }

    #[test]
    fn a_unix_clock_dates_rows_in_utc_and_no_other_number_does() {
        let mut layout = layout("Europe/Berlin", Cadence::Every(1800));
        let times = |layout: &Layout| {
            let stamps = [Data::U32(1_761_440_400), Data::Null, Data::U32(0)];
            let rows = stamps.map(|stamp| Data::Structure(vec![stamp, Data::U32(1)]));
            let heard = parse(Data::Array(rows.into()), layout, Utc(0), None).unwrap();
            heard.iter().filter_map(|heard| Some(heard.time()?.to_string())).collect::<Vec<_>>()
        };
        assert!(times(&layout).is_empty());
        layout.clock.as_mut().unwrap().1.obis = "0.0.1.1.0.255".parse().unwrap();
        assert_eq!(times(&layout), ["2025-10-26T01:00:00Z", "2025-10-26T01:30:00Z"]);
    }

    #[test]
    fn a_row_without_a_period_takes_its_missing_time_from_the_one_before() {
        for (cadence, expected) in
            [(Cadence::Irregular, "2025-10-26T12:00:00Z"), (Cadence::Monthly, "2025-11-26T12:00:00Z")]
        {
            let rows = Data::Array(vec![row("12:00", None), Data::Structure(vec![Data::Null, Data::U32(1)])]);
            let row = parse(rows, &layout("UTC", cadence), Utc(0), None).unwrap().remove(1).row.unwrap();
            assert_eq!(
                (row.time.to_string().as_str(), row.quality().collect()),
                (expected, vec!["time_ambiguous"])
            );
        }
    }

    #[test]
    fn a_row_that_stays_malformed_can_be_stepped_over() {
        let (rows, layout) =
            (vec![row("01:00", None), Data::Null, row("03:00", None)], layout("UTC", Cadence::Irregular));
        let heard = parse(blank_bad_rows(Data::Array(rows), &layout), &layout, Utc(0), None).unwrap();
        assert_eq!(heard.iter().map(|row| row.row.is_some()).collect::<Vec<_>>(), [true, false, true]);
    }

    #[test]
    fn one_short_row_fails_the_whole_answer() {
        let rows = Data::Array(vec![row("01:00", None), Data::Structure(vec![Data::Null])]);
        assert!(
            parse(rows, &layout("UTC", Cadence::Irregular), Utc(0), None).unwrap_err().contains("1 cells")
        );
    }

    #[test]
    fn a_deviation_from_another_zone_is_flagged() {
        let heard = parse(
            Data::Array(vec![row("12:00", Some(-300))]),
            &layout("Europe/Moscow", Cadence::Irregular),
            Utc(0),
            None,
        );
        let row = heard.unwrap().remove(0).row.unwrap();
        assert_eq!(
            (row.time.to_string().as_str(), row.quality().collect()),
            ("2025-10-26T09:00:00Z", vec!["zone_mismatch"])
        );
    }
}
