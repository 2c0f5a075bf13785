//! Meter families. What an OBIS code means is said in a family file, and nowhere else.

mod file;
mod load;
mod object;

pub(crate) use file::{Bits, Recognise, Rows, Switch};
pub(crate) use load::Families;
pub(crate) use object::Object;

use crate::{document::Interval, model::Kind};
use dlms::{Data, Obis};
use std::collections::{BTreeMap, HashMap};

#[derive(Debug)]
pub(crate) struct Family {
    pub(crate) name: String,
    /// Changes whenever the file does, which is cause to survey its meters again.
    pub(crate) digest: String,
    pub(crate) recognise: Option<Recognise>,
    /// Each item with the objects that may hold it, best first. `serial` identifies the device.
    pub(crate) passport: BTreeMap<String, Vec<Object>>,
    /// Journals come first, so that reprogramming is seen before the readings that it affects.
    pub(crate) profiles: Vec<Profile>,
    /// Also collect the profiles that the meter's object list shows and this file does not name.
    pub(crate) discover: bool,
    pub(crate) max_list: Option<usize>,
    /// Switches that make a meter multiply its readings by the transformer ratios.
    pub(crate) ratios_applied: Vec<Switch>,
    names: HashMap<Obis, String>,
    bits: HashMap<Obis, Bits>,
}

/// A profile or a journal.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) obis: Obis,
    pub(crate) kind: Kind,
    pub(crate) rows: Rows,
    pub(crate) every: Option<Interval>,
    pub(crate) scalers: Option<Obis>,
    /// The column that dates a row, where that is not the clock.
    pub(crate) time: Option<Obis>,
    /// The column that holds the event code.
    pub(crate) code: Option<Obis>,
    pub(crate) codes: BTreeMap<i64, String>,
    /// Events in this journal may have changed columns or scalers, except for these codes.
    pub(crate) reprograms_except: Option<Vec<i64>>,
}

impl Family {
    pub(crate) fn profile(&self, name: &str) -> Option<&Profile> {
        self.profiles.iter().find(|profile| profile.name == name)
    }

    /// Group B is a channel, so a name given for channel 0 serves all that have none of their own.
    pub(crate) fn name_of(&self, obis: Obis) -> Option<String> {
        let [a, channel, c, d, e, f] = obis.0;
        self.names
            .get(&obis)
            .cloned()
            .or_else(|| self.names.get(&Obis([a, 0, c, d, e, f])).map(|name| format!("{name}_ch{channel}")))
    }

    pub(crate) fn bits_of(&self, obis: Obis) -> Option<&Bits> {
        self.bits.get(&obis)
    }
}

impl Bits {
    /// The names of the bits that are set; `bit_N` for those that have none.
    pub(crate) fn set_in(&self, word: &Data) -> Vec<String> {
        let name = |bit: u32| self.names.get(&bit).cloned().unwrap_or_else(|| format!("bit_{bit}"));
        (0..128).filter(|bit| bit_is_set(word, *bit)).map(name).collect()
    }
}

/// Bit 0 is the lowest of a number or of the first octet, and the first of a bit string.
pub(crate) fn bit_is_set(word: &Data, bit: u32) -> bool {
    let in_bytes =
        |bytes: &[u8], shift: u32| bytes.get(bit as usize / 8).is_some_and(|byte| byte >> shift & 1 == 1);
    let number = match word {
        Data::Octets(bytes) => return in_bytes(bytes, bit % 8),
        Data::BitString { bytes, .. } => return in_bytes(bytes, 7 - bit % 8),
        Data::Bool(flag) => u64::from(*flag),
        Data::I8(number) => number.cast_unsigned().into(),
        Data::I16(number) => number.cast_unsigned().into(),
        Data::I32(number) => number.cast_unsigned().into(),
        other => other.as_integer().unwrap_or(0) as u64,
    };
    number.checked_shr(bit).is_some_and(|rest| rest & 1 == 1)
}
