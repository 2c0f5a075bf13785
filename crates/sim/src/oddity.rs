//! Odd behaviour that a running meter can take up and drop again. See [`Meter::set_oddity`](crate::Meter::set_oddity).

use dlms::Obis;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Oddity {
    /// A relay command changes the control state, and the contact does not move.
    StuckRelay,
    /// Answers every SET and ACTION with success, and does nothing.
    IgnoresCommands,
    /// Answers every SET and ACTION with `temporary-failure`.
    Busy,
    /// The verification of an image never ends.
    StaysVerifying,
    /// The monthly profile ends with the running period, stamped with the present time.
    RunningBillingRow,
    /// Refuses a range that ends later than its clock.
    RefusesFutureRange,
    /// The cells of the clock column are Unix times.
    UnixTimes,
    /// Capture objects give attribute 0 in place of 2, and the cells are plain values all the same.
    AttributeZero,
    /// Captures each energy as 32 bits of ones.
    AllOnes,
    /// This profile has no clock column.
    NoClockColumn(Obis),
    /// This profile takes no new rows.
    StopsRecording(Obis),
    /// An Energomera meter answers no read outside a session.
    NeedsSession,
    /// An Energomera meter gives nothing without its password.
    ReadsNeedPassword,
    /// An Energomera meter's `ENDPE` gives the reading at the start of the day.
    DaysByTheirStart,
    /// An Energomera meter states no period, and gives its profile only by whole days.
    WholeDaysOnly,
    /// An Energomera CE meter takes the number of a period in binary, and not in BCD.
    BinaryPeriodNumbers,
    /// A three-phase Mercury has no code 18, no logs from 80 on, and reads its logs only slot by slot. A
    /// single-phase Mercury has no reactive energy, frequency or relay.
    OldMercury,
    /// An `OldMercury` has the flag for code 18, and stays silent at that code.
    ClaimsDatedArchives,
    /// The pointer of a Mercury's profile is the low 16 bits of the address.
    BytePointer,
    /// A Mercury has written its first record into this slot, and older records lie in the slots of its outages.
    /// Set it before the first request.
    UsedRing { first_slot: u16 },
    /// Restarts at a GET for more than one attribute.
    RestartsOnLists,
    /// Restarts when it is asked for the entries "up to the last".
    RestartsOnOpenEnd,
    /// Restarts at a GET for this object.
    RestartsAt(Obis),
    /// Uses short names, and no logical names. The objects get their base names in the order of their OBIS codes,
    /// from `first` upwards.
    ShortNames { first: u16 },
    /// Ciphers its keys of 16 bytes as security suite 1, and refuses suite 0.
    Suite1,
}
