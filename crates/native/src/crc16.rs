//! The CRC of Modbus RTU, which Mercury meters use too. It is sent low byte first.

use crc::{CRC_16_MODBUS, Crc};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

pub fn append(mut frame: Vec<u8>) -> Vec<u8> {
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

/// Returns the frame without its CRC, or `None` if the CRC is wrong.
pub fn strip(frame: &[u8]) -> Option<&[u8]> {
    let (body, crc) = frame.split_last_chunk()?;
    (CRC.checksum(body).to_le_bytes() == *crc).then_some(body)
}
