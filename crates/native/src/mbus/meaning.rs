//! What a VIF and its VIFEs say about a value.

pub(super) const UNCORRECTED: u8 = 0x3A;
pub(super) const FORWARD: u8 = 0x3B;
pub(super) const BACKWARD: u8 = 0x3C;
const FUTURE: u8 = 0x7E;
/// The VIFEs after this one are the maker's own.
const MAKERS_OWN: u8 = 0x7F;
/// The international calorie has 4.1868 J.
const JOULES_IN_10_KCAL: u32 = 41_868;

/// A value in `unit` is the number that is sent, times `factor`, times 10^`exponent`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meaning {
    /// The quantity, or the meter's own text for it. An unknown one is `vif_` and its bytes.
    pub name: String,
    pub unit: Option<&'static str>,
    pub factor: u32,
    pub exponent: i8,
    /// The VIFEs that are not part of the other fields, without their extension bits.
    pub extensions: Vec<u8>,
    /// The meter has given the name as text, so it may be any word.
    pub is_named_by_meter: bool,
}

/// The name, the unit, the factor and the exponent.
type Entry = (&'static str, Option<&'static str>, u32, i8);

impl Meaning {
    /// `codes` are the VIF and its VIFEs. `text` is the text that follows the VIF 7C or FC.
    pub(super) fn of(codes: &[u8], text: Option<String>) -> Self {
        let (entry, length) = match *codes {
            [0xFB, code, ..] => (first_extension(code & 0x7F), 2),
            [0xFD, code, ..] => (second_extension(code & 0x7F), 2),
            [0x7F | 0xFF, ..] | [] => (None, codes.len()),
            [code, ..] => (primary(code & 0x7F), 1),
        };
        let (own, further) = codes.split_at(length);
        let (name, unit, factor, exponent) = entry.unwrap_or(("", None, 1, 0));
        let unknown = || own.iter().fold("vif_".to_owned(), |name, byte| format!("{name}{byte:02x}"));
        let mut meaning = Self {
            is_named_by_meter: text.is_some(),
            name: text.unwrap_or_else(|| if entry.is_some() { name.to_owned() } else { unknown() }),
            unit,
            factor,
            exponent,
            extensions: Vec::new(),
        };
        further.iter().for_each(|code| meaning.extend(code & 0x7F));
        meaning
    }

    pub(super) fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::of(&[], None) }
    }

    fn extend(&mut self, code: u8) {
        match code {
            _ if self.extensions.contains(&MAKERS_OWN) => self.extensions.push(code),
            // The record has no error.
            0x00 => {}
            0x70..=0x77 => self.exponent += (code & 7).cast_signed() - 6,
            0x7D => self.exponent += 3,
            UNCORRECTED | FORWARD | BACKWARD | FUTURE | MAKERS_OWN => self.extensions.push(code),
            // The value may be a rate, a count, a duration or a date, so it is no longer in the VIF's unit.
            _ => {
                self.unit = None;
                self.extensions.push(code);
            }
        }
    }

    /// Whether the quantity is the one of the standard that has this name.
    pub fn is(&self, name: &str) -> bool {
        !self.is_named_by_meter && self.name == name
    }

    /// Whether the value is one that is still to come, such as the next due date.
    pub fn is_future(&self) -> bool {
        self.extensions.iter().take_while(|code| **code != MAKERS_OWN).any(|code| *code == FUTURE)
    }

    /// Whether the meter counts in calories. No recording confirms the scale of those codes.
    pub fn is_from_calories(&self) -> bool {
        self.factor == JOULES_IN_10_KCAL
    }
}

fn primary(code: u8) -> Option<Entry> {
    let (of_8, of_4) = ((code & 7).cast_signed(), (code & 3).cast_signed());
    let duration = |name| (name, Some("s"), [1, 60, 3600, 86_400][usize::from(code & 3)], 0);
    Some(match code {
        0x00..=0x07 => ("energy", Some("Wh"), 1, of_8 - 3),
        0x08..=0x0F => ("energy", Some("J"), 1, of_8),
        0x10..=0x17 => ("volume", Some("m3"), 1, of_8 - 6),
        0x18..=0x1F => ("mass", Some("kg"), 1, of_8 - 3),
        0x20..=0x23 => duration("on_time"),
        0x24..=0x27 => duration("operating_time"),
        0x28..=0x2F => ("power", Some("W"), 1, of_8 - 3),
        0x30..=0x37 => ("power", Some("J/h"), 1, of_8),
        0x38..=0x3F => ("volume_flow", Some("m3/h"), 1, of_8 - 6),
        0x40..=0x47 => ("volume_flow", Some("m3/h"), 60, of_8 - 7),
        0x48..=0x4F => ("volume_flow", Some("m3/h"), 3600, of_8 - 9),
        0x50..=0x57 => ("mass_flow", Some("kg/h"), 1, of_8 - 3),
        0x58..=0x5B => ("flow_temperature", Some("°C"), 1, of_4 - 3),
        0x5C..=0x5F => ("return_temperature", Some("°C"), 1, of_4 - 3),
        0x60..=0x63 => ("temperature_difference", Some("K"), 1, of_4 - 3),
        0x64..=0x67 => ("outdoor_temperature", Some("°C"), 1, of_4 - 3),
        0x68..=0x6B => ("pressure", Some("bar"), 1, of_4 - 3),
        0x6C => plain("date"),
        0x6D => plain("date_time"),
        0x6E => plain("heat_cost_units"),
        0x70..=0x73 => duration("averaging_time"),
        0x74..=0x77 => duration("age"),
        0x78 => plain("fabrication_number"),
        0x79 => plain("identification"),
        0x7A => plain("bus_address"),
        _ => return None,
    })
}

fn first_extension(code: u8) -> Option<Entry> {
    let step = (code & 3).cast_signed();
    Some(match code {
        0x00..=0x01 => ("energy", Some("Wh"), 1, step + 5),
        0x08..=0x09 => ("energy", Some("J"), 1, step + 8),
        0x0C..=0x0F => ("energy", Some("J"), JOULES_IN_10_KCAL, step + 1),
        0x10..=0x11 => ("volume", Some("m3"), 1, step + 2),
        0x28..=0x29 => ("power", Some("W"), 1, step + 5),
        _ => return None,
    })
}

fn second_extension(code: u8) -> Option<Entry> {
    let step = (code & 0x0F).cast_signed();
    Some(match code {
        0x09 => plain("medium"),
        0x0B => plain("parameter_set"),
        0x0C => plain("model"),
        0x0E => plain("firmware"),
        0x0F => plain("software"),
        0x10 => plain("location"),
        0x17 => plain("errors"),
        0x1A => plain("outputs"),
        0x1B => plain("inputs"),
        0x3A => plain("number"),
        0x40..=0x4F => ("voltage", Some("V"), 1, step - 9),
        0x50..=0x5F => ("current", Some("A"), 1, step - 12),
        0x60 => plain("reset_count"),
        0x67 => plain("supplier_information"),
        _ => return None,
    })
}

fn plain(name: &'static str) -> Entry {
    (name, None, 1, 0)
}
