use super::scalar::{deeper, simple};
use super::{Data, compact, tag};
use crate::reader::{Reader, Result};

pub(super) fn tagged(reader: &mut Reader, depth: u8) -> Result<Data> {
    match reader.u8()? {
        tag::ARRAY => items(reader, deeper(depth)?).map(Data::Array),
        tag::STRUCTURE => items(reader, deeper(depth)?).map(Data::Structure),
        tag::COMPACT_ARRAY => compact::array(reader, deeper(depth)?),
        other => simple(reader, other),
    }
}

fn items(reader: &mut Reader, depth: u8) -> Result<Vec<Data>> {
    reader.sequence(|reader| tagged(reader, depth))
}
