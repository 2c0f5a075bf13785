//! The numbers that one to four registers hold. Modbus itself knows only the single register.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
}

/// Which register of a longer number comes first. Within a register, the high byte always does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WordOrder {
    HighFirst,
    LowFirst,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Integer(i128),
    F32(f32),
    F64(f64),
}

impl Type {
    pub fn registers(self) -> u16 {
        match self {
            Self::U16 | Self::I16 => 1,
            Self::U32 | Self::I32 | Self::F32 => 2,
            Self::U64 | Self::I64 | Self::F64 => 4,
        }
    }

    pub fn is_signed(self) -> bool {
        !matches!(self, Self::U16 | Self::U32 | Self::U64)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    /// The smallest and the largest integer of this width and sign.
    pub fn limits(self) -> (i128, i128) {
        let values = 1_i128 << (16 * self.registers());
        if self.is_signed() { (-values / 2, values / 2 - 1) } else { (0, values - 1) }
    }

    /// Decodes the number at the start of `bytes`. Returns `None` if they are too few, and for a NaN or an
    /// infinity.
    pub fn decode(self, bytes: &[u8], order: WordOrder) -> Option<Number> {
        let words = bytes.get(..2 * usize::from(self.registers()))?.as_chunks::<2>().0.iter();
        let join = |bits: u64, word: &[u8; 2]| bits << 16 | u64::from(u16::from_be_bytes(*word));
        let bits = match order {
            WordOrder::HighFirst => words.fold(0, join),
            WordOrder::LowFirst => words.rev().fold(0, join),
        };
        match self {
            Self::F32 => Some(f32::from_bits(bits as u32)).filter(|it| it.is_finite()).map(Number::F32),
            Self::F64 => Some(f64::from_bits(bits)).filter(|it| it.is_finite()).map(Number::F64),
            _ => {
                let ((smallest, largest), number) = (self.limits(), i128::from(bits));
                Some(Number::Integer(if number > largest { number + 2 * smallest } else { number }))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Number::*, WordOrder::*, *};

    #[test]
    fn each_type_is_decoded_in_both_orders() {
        for (kind, order, bytes, number) in [
            (Type::U16, LowFirst, "fffe", Some(Integer(65_534))),
            (Type::I16, HighFirst, "fffe", Some(Integer(-2))),
            (Type::I32, HighFirst, "80000000", Some(Integer(i32::MIN.into()))),
            (Type::U32, LowFirst, "00020001", Some(Integer(0x1_0002))),
            (Type::U64, LowFirst, "0004000300020001", Some(Integer(0x1_0002_0003_0004))),
            (Type::U64, HighFirst, "ffffffffffffffff", Some(Integer(u64::MAX.into()))),
            (Type::I64, HighFirst, "ffffffffffffffff", Some(Integer(-1))),
            (Type::F32, LowFirst, "00004366", Some(F32(230.0))),
            (Type::F64, HighFirst, "3ff8000000000000", Some(F64(1.5))),
            (Type::F32, HighFirst, "7fc00000", None),
            (Type::F32, HighFirst, "ff800000", None),
            (Type::U32, HighFirst, "000100", None),
        ] {
            assert_eq!(kind.decode(&hex::decode(bytes).unwrap(), order), number, "{bytes}");
        }
    }
}
