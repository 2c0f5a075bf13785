use crate::{CaptureObject, Data};

const BY_RANGE: u8 = 1;
const BY_ENTRY: u8 = 2;

/// Selective access to a profile's buffer, or to another attribute that offers it.
#[derive(Debug, Clone, PartialEq)]
pub enum Selection {
    /// The rows whose column `by` lies between the bounds, inclusive. No `columns` means all.
    Range {
        by: CaptureObject,
        from: Data,
        to: Data,
        columns: Vec<CaptureObject>,
    },
    /// Rows and columns by number, from 1. An upper bound of 0 means the last.
    Entries {
        from: u32,
        to: u32,
        first_column: u16,
        last_column: u16,
    },
    Other {
        selector: u8,
        parameters: Data,
    },
}

impl Selection {
    /// Parameters that do not have the shape of a range or of entries give `Other`.
    pub fn from_parts(selector: u8, parameters: Data) -> Self {
        Self::of_profile(selector, &parameters).unwrap_or(Self::Other { selector, parameters })
    }

    fn of_profile(selector: u8, parameters: &Data) -> Option<Self> {
        match (selector, parameters.as_items()?) {
            (BY_RANGE, [by, from, to, columns]) => Some(Self::Range {
                by: CaptureObject::from_data(by)?,
                from: from.clone(),
                to: to.clone(),
                columns: columns.as_items()?.iter().map(CaptureObject::from_data).collect::<Option<_>>()?,
            }),
            (BY_ENTRY, [from, to, first_column, last_column]) => Some(Self::Entries {
                from: from.narrow()?,
                to: to.narrow()?,
                first_column: first_column.narrow()?,
                last_column: last_column.narrow()?,
            }),
            _ => None,
        }
    }

    /// The access selector and its parameters.
    pub fn to_parts(&self) -> (u8, Data) {
        match self {
            Self::Range { by, from, to, columns } => {
                let columns = Data::Array(columns.iter().map(|column| column.to_data()).collect());
                (BY_RANGE, Data::Structure(vec![by.to_data(), from.clone(), to.clone(), columns]))
            }
            &Self::Entries { from, to, first_column, last_column } => {
                let bounds =
                    [Data::U32(from), Data::U32(to), Data::U16(first_column), Data::U16(last_column)];
                (BY_ENTRY, Data::Structure(bounds.into()))
            }
            Self::Other { selector, parameters } => (*selector, parameters.clone()),
        }
    }
}
