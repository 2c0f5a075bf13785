//! What `scan` and `probe` ask of a meter that is not configured.

use super::{
    NativeDriver,
    client::{Answer, Fault, Greeting},
};
use crate::{
    collect::driver::{contact::Cells, error::Failure},
    command::Found,
    model::Protocol,
};
use dlms::client::Error;
use native::mbus::{Outcome, Secondary};

impl NativeDriver<'_> {
    /// Returns `None` if nothing answers. An error is one of the line.
    pub(in crate::collect::driver) async fn greet(mut self) -> Result<Option<Found>, Failure> {
        if let (Protocol::MBus, Some(mask)) =
            (self.session.meter.bus.protocol, self.session.meter.long_address)
        {
            return self.try_mask(Secondary(mask)).await;
        }
        let mut answer = self.client.greet(&mut self.session).await;
        if matches!(answer, Err(Fault::Failure(Failure::Protocol(Error::Garbled)))) {
            answer = self.client.greet(&mut self.session).await;
        }
        self.client.log_out(&mut self.session).await;
        let (meter, protocol) = (self.session.meter, self.session.meter.bus.protocol);
        let asked = Found {
            protocol: Some(protocol),
            address: Some(meter.address)
                .filter(|_| !meter.bus.framing.signs_on() && meter.long_address.is_none()),
            baud: Some(meter.bus.baud),
            ..Found::default()
        };
        let Greeting { address, serial, model, family } = match answer {
            Ok(greeting) => greeting,
            Err(Fault::Refusal(refusal)) => {
                return Ok(Some(Found { is_meter: true, note: Some(refusal.to_string()), ..asked }));
            }
            Err(Fault::Failure(
                failure @ (Failure::NoLine(_) | Failure::LineLost(_) | Failure::Store(_)),
            )) => {
                return Err(failure);
            }
            Err(Fault::Failure(failure)) if failure.for_planning(meter) == crate::model::Cause::NoAnswer => {
                return Ok(None);
            }
            Err(Fault::Failure(failure)) => {
                return Ok(Some(Found { note: Some(failure.to_string()), ..asked }));
            }
        };
        let number =
            address.as_ref().and_then(|it| it.parse().ok()).filter(|_| !meter.bus.framing.signs_on());
        let note = "it fits none of the register maps, so it needs a family file of its own";
        Ok(Some(Found {
            is_meter: true,
            address: if address.is_some() { number } else { asked.address },
            long_address: address.filter(|_| number.is_none()),
            note: (protocol == Protocol::Modbus && family.is_none()).then(|| note.to_owned()),
            serial,
            model,
            family,
            ..asked
        }))
    }

    /// One step of the search among secondary addresses. Several meters at once count as noise.
    async fn try_mask(&mut self, mask: Secondary) -> Result<Option<Found>, Failure> {
        let baud = Some(self.session.meter.bus.baud);
        let found = Found { protocol: Some(Protocol::MBus), baud, ..Found::default() };
        Ok(match super::mbus::try_mask(&mut self.session, mask).await? {
            Outcome::Silence => None,
            Outcome::Collision => Some(found),
            Outcome::One(meter) => Some(Found {
                is_meter: true,
                secondary: Some(meter.to_string()),
                serial: Some(meter.id()),
                model: Some(format!("{} {}", meter.manufacturer(), meter.medium_name().replace('_', " "))),
                ..found
            }),
        })
    }

    pub(in crate::collect::driver) async fn first_reading(mut self) -> Result<Cells, Failure> {
        let cells = self.present_values().await;
        self.client.log_out(&mut self.session).await;
        Ok(cells?)
    }

    async fn present_values(&mut self) -> Answer<Cells> {
        self.client.log_in(&mut self.session, false).await?;
        let found = self.client.describe(&mut self.session).await?;
        let cells = self.client.present(&mut self.session, &found.present).await?;
        Ok((Some(found.serial), found.family.name.clone(), found.present.into_iter().zip(cells).collect()))
    }
}
