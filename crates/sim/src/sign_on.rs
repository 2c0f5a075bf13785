//! A port that starts in IEC 62056-21, and what meters do there in the field. An id such as M3 names
//! a reported behaviour.

use std::time::Duration;

use dlms::iec21::Check;
use dlms::iec21::faham::Dialect;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The readout follows the identification.
    A,
    /// M5: it follows at `top_baud`, which the identification gives as a letter.
    B,
    /// The client chooses the speed, and a readout or programming.
    C,
    /// The client chooses the speed, and a readout or HDLC.
    E,
}

/// M4: what an electricity meter calls its values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// `1.8.0(001234.567*kWh)`
    Obis,
    /// `ET0PE(68.42)`, with a line and no name for each tariff.
    Words,
    /// `0F0880FF(000046.24,000031.14,...)`
    PackedHex,
}

/// The text is at 7E1. A meter answers its own `address` and an empty one.
#[derive(Debug, Clone)]
pub struct SignOn {
    pub mode: Mode,
    pub address: String,
    /// Of the sign-on. Behind a converter, the meter has been set to the converter's instead.
    pub first_baud: u32,
    /// What the identification offers.
    pub top_baud: u32,
    /// M5: three letters. With the third in lower case, the meter answers in 20 ms and not 200.
    pub maker: String,
    /// M2, M5: shown each after a backslash, besides the `2` of mode E.
    pub escapes: Vec<char>,
    pub model: String,
    /// M1: how long the meter is deaf after changing to HDLC.
    pub settle: Duration,
    /// M2: gives a readout when asked for mode E.
    pub always_reads_out: bool,
    /// M2: is silent when asked for a readout.
    pub no_readout: bool,
    /// M3
    pub check: Check,
    /// M4
    pub naming: Naming,
    /// M6: the zero bytes that must come in the seconds before a sign-on.
    pub wake_up_zeros: usize,
    /// M6: with fewer than this, the readout lacks the billing history.
    pub history_zeros: usize,
    /// History goes by the count of billing periods in `0.1.0`, so that `*01` is the oldest and not
    /// the newest.
    pub counts_periods: bool,
    /// FAHAM-2: how its ciphering is read.
    pub dialect: Dialect,
    /// FAHAM-2: each cell of a row has its own brackets, instead of `&` between them.
    pub bracketed_cells: bool,
}

impl SignOn {
    /// From 300 to 9600 baud, by the standard.
    pub fn new(mode: Mode, address: u16) -> Self {
        Self {
            mode,
            address: address.to_string(),
            first_baud: 300,
            top_baud: 9600,
            maker: crate::spec::MAKER.into(),
            escapes: Vec::new(),
            model: "METER1".into(),
            settle: Duration::from_millis(200),
            always_reads_out: false,
            no_readout: false,
            check: Check::Xor,
            naming: Naming::Obis,
            wake_up_zeros: 0,
            history_zeros: 0,
            counts_periods: false,
            dialect: Dialect::Literal,
            bracketed_cells: false,
        }
    }
}
