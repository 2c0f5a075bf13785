//! Reads the registers of a map from one meter.

use super::{
    blocks::{self, Block},
    plausible::Cell,
};
use crate::{
    collect::driver::{
        error::{Failure, Refusal},
        native::{
            client::Answer,
            link::{Link, Request},
        },
        session::Session,
    },
    config::Framing,
    family::{Register, RegisterMap},
    model::Cause,
};
use dlms::{AccessError, client::Error};
use native::modbus::{Exception, Read};
use std::sync::atomic::{AtomicU16, Ordering};

/// A connection may outlast a conversation, so each request of the process has another number.
static NEXT_TRANSACTION: AtomicU16 = AtomicU16::new(1);

#[derive(Default)]
pub(super) struct Reader {
    link: Link,
    /// The meter refuses a block of values that it gives one by one.
    pub(super) is_single: bool,
}

/// The outcome of reading some values.
#[derive(Default)]
pub(super) struct Values<'m> {
    pub(super) cells: Vec<Cell<'m>>,
    /// The first value that the meter lacks, though the map requires it. Nothing is read after it.
    pub(super) lacking: Option<(&'m Register, Exception)>,
}

impl Reader {
    /// Returns the bytes of the registers, or the exception with which the meter says that it lacks them.
    pub(super) async fn registers(
        &mut self,
        session: &mut Session<'_>,
        (function, address, count): (u8, u16, u16),
    ) -> Answer<Result<Vec<u8>, Exception>> {
        let (unit, is_tcp) = (session.meter.address as u8, session.meter.bus.framing == Framing::ModbusTcp);
        let transaction = is_tcp.then(|| NEXT_TRANSACTION.fetch_add(1, Ordering::Relaxed));
        let read = Read { transaction, unit, function, address, count };
        let (name, bytes) = (format!("the request for register {address:#06X}"), read.to_bytes());
        let recognise = |bytes: &[u8]| read.answer(bytes).map(|(_, length)| length);
        let request = Request { is_self_describing: is_tcp, ..Request::new(&name, &bytes, &recognise) };
        let frame = self.link.ask(session, request).await?;
        match read.answer(&frame).ok_or(Refusal::Request(Error::Garbled))?.0 {
            Ok(registers) => Ok(Ok(registers.to_vec())),
            Err(exception) if exception.is_about_registers() => Ok(Err(exception)),
            Err(exception) if exception.is_from_gateway() => Err(Failure::Advised {
                cause: Cause::NoAnswer,
                detail: format!("unit {unit} is not reached: {}", exception.meaning()),
                advice: "The gateway answers. Check the meter's power and its `address`, and the speed, parity and \
                         wires A and B of the gateway's serial line."
                    .to_owned(),
            }
            .into()),
            Err(Exception(4)) => Err(Refusal::Access(AccessError::HARDWARE_FAULT).into()),
            Err(Exception(5 | 6)) => Err(Refusal::BUSY.into()),
            Err(Exception(code)) => Err(Refusal::said(&format!("exception {code}")).into()),
        }
    }

    /// Optional values that the meter lacks are left out.
    pub(super) async fn values<'m>(
        &mut self,
        session: &mut Session<'_>,
        map: &RegisterMap,
        wanted: Vec<&'m Register>,
    ) -> Answer<Values<'m>> {
        let (mut found, mut waiting) = (Values::default(), blocks::plan(wanted, map, self.is_single));
        waiting.reverse();
        // The last block that has been refused: how many cells there are if all its values come one by one.
        let mut refused = None;
        while let Some(Block { function, address, count, values }) = waiting.pop() {
            match (self.registers(session, (function, address, count)).await?, &values[..]) {
                (Ok(bytes), _) => found.cells.extend(values.iter().map(|&value| {
                    let own = bytes.get(2 * usize::from(value.address - address)..);
                    (value, value.cell(own.unwrap_or_default()))
                })),
                (Err(_), [value]) if value.is_optional => refused = None,
                (Err(exception), &[value]) => {
                    return Ok(Values { lacking: Some((value, exception)), ..found });
                }
                (Err(_), _) => {
                    refused = Some(found.cells.len() + values.len());
                    waiting.extend(values.iter().rev().map(|value| Block::of(value)));
                }
            }
            self.is_single |= refused == Some(found.cells.len());
        }
        Ok(found)
    }
}
