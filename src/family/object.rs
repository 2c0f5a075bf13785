//! How family files refer to COSEM objects.

use dlms::{Attribute, Obis};
use std::{fmt, str::FromStr};

/// An interface class and an OBIS code, written `7/1.0.99.1.0.255`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    pub(crate) class: u16,
    pub(crate) obis: Obis,
}

impl Object {
    /// The objects that DLMS itself fixes for every meter.
    pub(crate) const CLOCK: Self = Self { class: 8, obis: Obis([0, 0, 1, 0, 0, 255]) };
    pub(crate) const ASSOCIATION: Self = Self { class: 15, obis: Obis([0, 0, 40, 0, 0, 255]) };
    pub(crate) const DEVICE_NAME: Self = Self { class: 1, obis: Obis([0, 0, 42, 0, 0, 255]) };

    pub(crate) fn profile(obis: Obis) -> Self {
        Self { class: 7, obis }
    }

    pub(crate) fn attribute(self, index: i8) -> Attribute {
        Attribute { class: self.class, obis: self.obis, index }
    }
}

impl fmt::Display for Object {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.class, self.obis)
    }
}

impl FromStr for Object {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once('/').and_then(|(class, obis)| Some((class.trim().parse().ok()?, obis)));
        let (class, obis) = parts.ok_or_else(|| {
            format!("`{text}` is not a class and an OBIS code such as \"1/0.0.96.1.0.255\"")
        })?;
        Ok(Self { class, obis: obis.trim().parse::<Obis>().map_err(|error| error.to_string())? })
    }
}

/// An OBIS code in which one group may be a range, as in `1.0.1.8.{1-8}.255`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pattern(Vec<(Option<u8>, Obis)>);

impl Pattern {
    /// Each code, with its number in place of `{}` in `name`.
    pub(super) fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (Obis, String)> + 'a {
        self.0.iter().map(move |(number, obis)| match number {
            Some(number) => (*obis, name.replace("{}", &number.to_string())),
            None => (*obis, name.to_owned()),
        })
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let obis = |text: &str| text.trim().parse::<Obis>().map_err(|error| error.to_string());
        let Some((head, rest)) = text.split_once('{') else { return Ok(Self(vec![(None, obis(text)?)])) };
        let range = rest.split_once('}').and_then(|(range, tail)| {
            let (first, last) = range.split_once('-')?;
            Some((first.parse::<u8>().ok()?..=last.parse().ok()?, tail))
                .filter(|(range, _)| !range.is_empty())
        });
        let (range, tail) = range.ok_or_else(|| format!("`{text}` has no range such as {{1-8}}"))?;
        range.map(|n| Ok((Some(n), obis(&format!("{head}{n}{tail}"))?))).collect::<Result<_, _>>().map(Self)
    }
}

/// One OBIS code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Code(pub(super) Obis);

impl FromStr for Code {
    type Err = <Obis as FromStr>::Err;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim().parse().map(Self)
    }
}

crate::model::deserialize_from_text!(Object, Pattern, Code);
