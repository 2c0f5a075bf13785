//! The first contact with a DLMS meter whose address and family are not known.

use super::client::Client;
use crate::{
    collect::driver::{error::Failure, session::Session},
    model::{Column, MeterState, Scale, Scaling, cosem::register},
};
use dlms::{
    Attribute, Data, Obis,
    hdlc::{Address, Control, Deframer, Frame},
};
use std::time::Duration;

/// Groups C and D of the values that most electricity meters have.
const USUAL: [[u8; 2]; 7] = [[1, 8], [2, 8], [15, 8], [1, 7], [12, 7], [32, 7], [14, 7]];
/// The first address that is not reserved, and the last that fits into one byte.
const FIRST_ADDRESS: u16 = 16;
const LAST_SHORT_ADDRESS: u16 = 125;
const MARGIN: Duration = Duration::from_millis(30);

/// Calls all stations. A meter that answers without naming itself is then looked for at the short addresses.
pub(in crate::collect::driver) async fn lone_station(session: &mut Session<'_>) -> Option<u16> {
    let all_stations = if session.meter.address_width == Some(2) { 0x7F } else { 0x3FFF };
    let (named, round_trip) = call(session, all_stations, session.meter.bus.timeout).await?;
    if named != all_stations {
        return Some(named);
    }
    for address in (FIRST_ADDRESS..=LAST_SHORT_ADDRESS).chain(1..FIRST_ADDRESS) {
        if let Some((named, _)) = call(session, address, round_trip + MARGIN).await {
            return Some(named);
        }
    }
    None
}

/// Sends a disconnect, which every station answers and which leaves no link open. Returns the address in the
/// answer, and the time that it has taken.
async fn call(session: &mut Session<'_>, address: u16, timeout: Duration) -> Option<(u16, Duration)> {
    let (meter, pause) = (session.meter, session.channel.pause());
    let server = Address::new(meter.logical_device, address, meter.address_width?).ok()?;
    let client = Address::client(meter.access.client).ok()?;
    let mut wire = session.channel.wire(&meter.access)?;
    wire.send(&Frame::new(server, client, Control::Disc).to_bytes(), false, pause).await.ok()?;
    let (sent, mut frames) = (wire.now(), Deframer::new());
    while wire.now() < sent + timeout {
        let (bytes, now) = wire.receive(sent + timeout).await.ok()?;
        frames.push(bytes);
        let mut answers = std::iter::from_fn(|| frames.next_frame());
        if let Some(answer) = answers.find(|frame| matches!(frame.control, Control::Ua | Control::Dm)) {
            return Some((answer.source.physical(), now.saturating_sub(sent)));
        }
    }
    None
}

/// Reads those of the usual registers that the meter has and shows to this client.
pub(in crate::collect::driver) async fn usual_values(
    session: Session<'_>,
) -> Result<Vec<(Column, Data)>, Failure> {
    let columns = USUAL.map(|[c, d]| Column::register(Obis([1, 0, c, d, 0, 255]), 0, u8::MAX));
    let attributes = columns.iter().flat_map(|column| {
        let value = column.capture_object().attribute;
        [value, Attribute { index: register::SCALER_UNIT, ..value }]
    });
    let mut client = Client::new(session);
    let answers = client.get(attributes.map(Into::into).collect()).await;
    client.close(None, &MeterState::default()).await;
    let cell = |(column, [value, scale]): (Column, &[super::Answer; 2])| {
        let scaling = Scaling::Known(Scale::from_data(scale.as_ref().ok()?)?);
        Some((Column { scaling, ..column }, value.clone().ok()?))
    };
    Ok(columns.into_iter().zip(answers?.as_chunks().0).filter_map(cell).collect())
}
