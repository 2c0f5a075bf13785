//! Finds out which meter is at an address, from the little that a meter tells every client.

use super::{client::Client, discovery::serial_number};
use crate::{
    collect::{
        context::Collector,
        driver::{
            error::Failure,
            session::{History, Session},
        },
    },
    command::Found,
    config::Meter,
    family::Object,
    link::Line,
    model::{
        Cause, LearnedParameters, MeterState,
        cosem::{VALUE, data},
        text,
    },
};
use dlms::{Obis, client::Error};

pub(crate) const SERIAL_NUMBER: Object = Object { class: data::CLASS, obis: Obis([0, 0, 96, 1, 0, 255]) };

#[derive(Default)]
pub(crate) struct Identity {
    pub(crate) device_name: Option<String>,
    pub(crate) serial: Option<String>,
}

impl Identity {
    /// A logical device name is the maker's three letters, and then commonly the padded serial number.
    pub(crate) fn has_serial(&self, serial: &str) -> bool {
        let in_name = self.device_name.as_ref().and_then(|name| name.get(3..));
        let same = |own: &str| text::same_serial(own, serial);
        self.device_name.as_deref() == Some(serial) || self.serial.as_deref().or(in_name).is_some_and(same)
    }
}

async fn identity(client: &mut Client<'_>) -> Result<Identity, Failure> {
    let answers = client
        .get([Object::DEVICE_NAME, SERIAL_NUMBER].map(|object| object.attribute(VALUE).into()).into())
        .await?;
    let value = |place: usize| answers.get(place)?.as_ref().ok();
    let device_name = value(0).and_then(|name| name.as_bytes()).map(text::text_or_hex);
    Ok(Identity { device_name, serial: value(1).and_then(serial_number) })
}

/// Asks a meter that has called the unit who it is. `placeholder` gives the address to ask.
pub(crate) async fn identify(
    collector: &Collector,
    placeholder: &Meter,
    line: &mut Option<Line>,
) -> Result<Identity, Failure> {
    // A meter that gives only a readout has no objects to ask for.
    if placeholder.reads_out() || placeholder.bus.protocol.is_native() {
        return Ok(Identity::default());
    }
    let mut client = Client::new(Session::new(collector, placeholder, line, History::default()));
    let identity = identity(&mut client).await?;
    client.log_out().await;
    Ok(identity)
}

pub(crate) struct Probed {
    /// It is `None` if nothing answers.
    pub(crate) found: Option<Found>,
    /// Why a meter that is there has not said who it is.
    pub(crate) failure: Option<Failure>,
    pub(crate) learned: LearnedParameters,
}

/// Asks whatever is at the address of `placeholder` who it is.
pub(crate) async fn probe(
    collector: &Collector,
    placeholder: &Meter,
    line: &mut Option<Line>,
    learned: LearnedParameters,
) -> Result<Probed, Failure> {
    // Like a meter that has long been silent, the address is called only once in each width.
    let history = History { failures: u32::MAX, learned, ..History::default() };
    let mut client = Client::new(Session::new(collector, placeholder, line, history));
    let mut asked = identity(&mut client).await;
    if matches!(asked, Err(Failure::Protocol(Error::Garbled))) {
        asked = identity(&mut client).await;
    }
    let learned = client.close(None, &MeterState::default()).await.learned;
    let address_width = learned.address_width;
    // An address width is learned only when a link has opened.
    let linked = address_width.is_some();
    let (Identity { device_name, serial }, failure) = match asked {
        Ok(identity) => (identity, None),
        Err(Failure::Protocol(Error::NoAnswer | Error::OnlyEcho | Error::OtherAddress)) if !linked => {
            return Ok(Probed { found: None, failure: None, learned });
        }
        Err(
            failure @ (Failure::Protocol(_)
            | Failure::Refused { .. }
            | Failure::Advised { cause: Cause::AddressClash | Cause::NoAssociation, .. }),
        ) => (Identity::default(), Some(failure)),
        Err(other) => return Err(other),
    };
    let found = Found {
        address: Some(placeholder.address),
        address_width,
        baud: Some(placeholder.bus.baud),
        is_meter: linked || failure.is_none(),
        logical_device_name: device_name,
        serial,
        note: failure.as_ref().map(Failure::to_string),
        ..Found::default()
    };
    Ok(Probed { found: Some(found), failure, learned })
}
