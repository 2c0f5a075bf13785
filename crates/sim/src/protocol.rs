//! The protocols other than DLMS and plain IEC 62056-21.

/// What a meter from [`Meter::speaking`](crate::Meter::speaking) speaks, and so which make it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    Mercury230,
    Mercury200,
    Energomera,
    EnergomeraCe,
    MBus,
    Modbus,
}

impl Protocol {
    pub const ALL: &[Self] =
        &[Self::Mercury230, Self::Mercury200, Self::Energomera, Self::EnergomeraCe, Self::MBus, Self::Modbus];
}
