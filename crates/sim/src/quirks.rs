//! What meters do in the field. An id such as H2 names a reported behaviour: L is the line, H is HDLC, A
//! association, S security, G get, P profile data and T time. The ids with M belong to IEC 62056-21, and are
//! in [`SignOn`](crate::SignOn).

use std::time::Duration;

use dlms::security::Protection;
use dlms::{AccessError, Obis};

use crate::Number;

/// The default is a meter that keeps to the standards.
#[derive(Debug, Clone)]
pub struct Quirks {
    /// L3: answers with garbage, as at a wrong speed. For silence, see `Meter::set_reachable`.
    pub babbles: bool,
    /// L4: after the meter has missed a frame, it ignores frames until the bus has been silent for this long.
    pub quiet_time: Duration,

    /// H1: every energy value holds the byte 7E.
    pub flag_bytes: bool,
    /// H2: ignores addresses of any other width.
    pub address_width: Option<u8>,
    /// H3: writes its own address wider than the client did.
    pub wide_address: bool,
    /// Puts this physical address on its frames, in place of the one that it listens to.
    pub answers_as: Option<u16>,
    /// Opens and closes a link, and ignores all that is sent on it.
    pub link_only: bool,
    /// H4: how the UA states the link parameters.
    pub ua_parameters: UaParameters,
    /// H5: the reply to DISC.
    pub disc_reply: DiscReply,
    /// H4, H6, H8: the longest information field. Below `max_pdu`, blocks are segmented again.
    pub max_info: u16,
    pub window: u8,
    /// H7: acknowledges a request with a bare RR, and answers at the next poll. With or without
    /// this, a reused sequence number is acknowledged and not executed.
    pub bare_rr_first: bool,
    /// Forgets a client that has been silent for this long. Zero is never.
    pub inactivity: Duration,

    /// A1: the form of an AARE that rejects a password.
    pub rejection: Rejection,
    /// A2: answers the first of every so many AARQs with an exception.
    pub aarq_exception_every: Option<u32>,
    /// A2, A7: after such an exception, refuses every request until the link is opened again.
    pub exception_sticks: bool,
    /// A3: the answer to an RLRQ.
    pub release: Release,
    /// A4, P5: the longest APDU that the meter accepts or sends.
    pub max_pdu: u16,
    /// The most general blocks that the meter sends at once on a power line. With 0, it offers none.
    pub block_window: u8,
    /// A4: does not offer requests with lists.
    pub no_lists: bool,
    pub max_list: usize,
    /// A5: refuses even the right password after this many wrong ones in a row.
    pub password_attempts: Option<u32>,
    /// A7: serves with no association, and answers an AARQ with an exception.
    pub pre_established: bool,
    /// A7: refuses every other object.
    pub only_object: Option<Obis>,
    /// Writes each association into the communication journal, so that every visit adds events.
    pub logs_connections: bool,

    /// S1: the reaction to a stale invocation counter.
    pub stale_counter: StaleCounter,
    /// S2: the object that shows the last accepted invocation counter.
    pub counter_object: Obis,
    /// S3: the protection that the client with keys must use.
    pub protection: Protection,
    /// S3: the protection that the client with a password must use.
    pub reader_protection: Protection,
    /// S4: the length of the meter's HLS challenge, in bytes.
    pub challenge_length: usize,
    /// S5: writes the length of every ciphered answer in three bytes.
    pub long_cipher_length: bool,
    /// S6: refuses a GET or SET under the global key.
    pub needs_dedicated_key: bool,
    /// Answers a key transfer with success, and keeps the old keys.
    pub ignores_new_keys: bool,
    /// New keys take effect only this much later, in whole seconds.
    pub new_keys_after: Duration,

    /// G1: answers the invoke byte C1 with 81, in plain messages.
    pub clears_service_class: bool,
    /// G2: objects that give an error. Those that are undefined are not in the object list either.
    pub missing: Vec<(Obis, AccessError)>,
    /// G3: the object list shows no right to anything.
    pub lists_no_rights: bool,
    /// G4: how strings are encoded.
    pub text: Text,
    /// The serial number is an integer.
    pub numeric_serial: bool,
    /// G5: the data type of energy values, in place of the family's type.
    pub energy_type: Option<Number>,
    /// G5: the scaler of energy values, in place of the family's scaler.
    pub energy_scaler: Option<i8>,
    /// G6: keeps energy under 15.8.t instead of 1.8.t. For the single-phase codes, use category D.
    pub absolute_energy: bool,
    /// G7: refuses selective access by range.
    pub no_range_access: bool,
    /// G7: refuses selective access by entry.
    pub no_entry_access: bool,
    /// G7: refuses selective access that names columns.
    pub no_column_selection: bool,

    /// P1: a row that follows the one before it by the capture period has null for a time.
    pub null_times: bool,
    /// P2: the layout of the scaler profiles.
    pub scaler_profiles: ScalerProfiles,
    /// P3: the load profile, or a heat meter's archives, hold running totals.
    pub load_totals: bool,
    /// P3: the load profile has the status column of IDIS.
    pub status_column: bool,
    /// P4: one in so many load rows is never captured.
    pub absent_row_every: Option<u32>,
    /// P4: the error that the meter returns in place of an empty array.
    pub empty_is_error: Option<AccessError>,
    /// P5: how long the meter works on each request, and so on each block.
    pub reply_delay: Duration,
    /// P6: registers are captured whole, as {OBIS, value, scaler and unit}.
    pub structured_cells: bool,
    /// Entry 1 is the newest row, and ranges come newest first.
    pub newest_first: bool,
    /// A power cut closes the load interval with a row stamped at that moment.
    pub row_at_power_off: bool,
    /// Spoils every read of one profile's rows.
    pub garbled: Option<(Obis, Garble)>,
    /// Gives null for this profile's capture objects, as a meter that is still starting may.
    pub null_columns: Option<Obis>,

    /// T2: weekday, hundredths and status are FF.
    pub vague_times: bool,
    /// T3: ignores the deviation in a range.
    pub range_in_local_time: bool,
    /// T4: marks every time as invalid.
    pub invalid_clock: bool,
    /// T5: seconds that the clock is ahead, from the start of its history.
    pub clock_error: i64,
    /// Dates in DLMS are Jalali, as they are in the mode C of FAHAM-2.
    pub jalali_dates: bool,

    /// The image block of this number is acknowledged but lost, once in the meter's life.
    pub drops_image_block: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UaParameters {
    /// Frame sizes take one byte where they fit.
    Short,
    TwoBytes,
    /// The UA has no parameters, which means 128 bytes and a window of 1.
    Absent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DiscReply {
    Ua,
    UaWithParameters,
    Dm,
}

/// The user information of an AARE that rejects a password.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rejection {
    Absent,
    ServiceError,
    InitiateResponse,
}

/// The answer to an RLRQ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Release {
    Answered,
    Exception,
    Ignored,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StaleCounter {
    Rejected,
    /// Rejected, with 0 for the counter that it expects.
    Unexplained,
    Ignored,
    /// Closes the connection, or over HDLC the link.
    HangsUp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Text {
    Octets,
    Visible,
    /// Octets, filled to 24 bytes with zeros.
    Padded,
    /// Octets, with a type name in Cyrillic.
    Windows1251,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScalerProfiles {
    /// A column for each register, in the profile's order.
    Standard,
    Reversed,
    /// A pair for every column of the profile, the clock included.
    WithClock,
    /// As `WithClock`, and its capture objects cannot be read.
    Unnamed,
    /// Profiles use their registers' scalers.
    Absent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Garble {
    /// The bytes end inside the last row.
    Truncated,
    /// The last row lacks its last cell.
    ShortRow,
    /// The last row's time is in month 13.
    ImpossibleTime,
    /// A number comes in place of the array.
    NotAnArray,
    /// Arrays nested a thousand deep.
    TooDeep,
    /// The first row, a hundred million times.
    Oversized,
}

impl Default for Quirks {
    fn default() -> Self {
        Self {
            babbles: false,
            quiet_time: Duration::ZERO,
            flag_bytes: false,
            address_width: None,
            wide_address: false,
            answers_as: None,
            link_only: false,
            ua_parameters: UaParameters::Short,
            disc_reply: DiscReply::Ua,
            max_info: 512,
            window: 1,
            bare_rr_first: false,
            inactivity: Duration::from_secs(120),
            rejection: Rejection::Absent,
            aarq_exception_every: None,
            exception_sticks: false,
            release: Release::Answered,
            max_pdu: 1024,
            block_window: 0,
            no_lists: false,
            max_list: 64,
            password_attempts: None,
            pre_established: false,
            only_object: None,
            logs_connections: false,
            stale_counter: StaleCounter::Rejected,
            counter_object: Obis([0, 0, 43, 1, 0, 255]),
            protection: Protection::Both,
            reader_protection: Protection::Clear,
            challenge_length: 16,
            long_cipher_length: false,
            needs_dedicated_key: false,
            ignores_new_keys: false,
            new_keys_after: Duration::ZERO,
            clears_service_class: false,
            missing: Vec::new(),
            lists_no_rights: false,
            text: Text::Octets,
            numeric_serial: false,
            energy_type: None,
            energy_scaler: None,
            absolute_energy: false,
            no_range_access: false,
            no_entry_access: false,
            no_column_selection: false,
            null_times: false,
            scaler_profiles: ScalerProfiles::Standard,
            load_totals: false,
            status_column: false,
            absent_row_every: None,
            empty_is_error: None,
            reply_delay: Duration::ZERO,
            structured_cells: false,
            newest_first: false,
            row_at_power_off: false,
            garbled: None,
            null_columns: None,
            vague_times: false,
            range_in_local_time: false,
            invalid_clock: false,
            clock_error: 0,
            jalali_dates: false,
            drops_image_block: None,
        }
    }
}
