//! Compact arrays: the element type once, then the elements without tags.

use super::scalar::{deeper, simple};
use super::{Data, tag};
use crate::reader::{DecodeError, Reader, Result};

enum Type {
    Simple(u8),
    Array(u16, Box<Type>),
    Structure(Vec<Type>),
}

pub(super) fn array(reader: &mut Reader, depth: u8) -> Result<Data> {
    let element_type = description(reader, depth)?;
    reader.within_octets(|contents| {
        let mut elements = Vec::new();
        while !contents.is_empty() {
            let before = contents.rest().len();
            elements.push(element(contents, &element_type)?);
            if contents.rest().len() == before {
                return Err(DecodeError::Invalid("compact array of an empty type"));
            }
        }
        Ok(Data::Array(elements))
    })
}

fn description(reader: &mut Reader, depth: u8) -> Result<Type> {
    Ok(match reader.u8()? {
        tag::ARRAY => Type::Array(reader.u16()?, Box::new(description(reader, deeper(depth)?)?)),
        tag::STRUCTURE => Type::Structure(reader.sequence(|reader| description(reader, deeper(depth)?))?),
        other => Type::Simple(other),
    })
}

fn element(reader: &mut Reader, element_type: &Type) -> Result<Data> {
    reader.claim_elements(1)?;
    match element_type {
        Type::Simple(tag) => simple(reader, *tag),
        Type::Array(count, item) => {
            (0..*count).map(|_| element(reader, item)).collect::<Result<_>>().map(Data::Array)
        }
        Type::Structure(fields) => {
            fields.iter().map(|field| element(reader, field)).collect::<Result<_>>().map(Data::Structure)
        }
    }
}
