//! Detects the protocol layer of the input, and cuts the input into frames, packets or messages.

use anyhow::{Context, anyhow};
use dlms::Data;
use dlms::apdu::{Apdu, InitiateRequest};
use dlms::hdlc::Frame;
use dlms::inspect::{self, AnyMessage, Decoder, Message};
use dlms::wrapper::Packet;

use super::input::Bytes;
use super::keys::{KeyArgs, Keyring};
use super::report::Report;
use super::{iec21, messages, native};
use crate::model::Protocol;

const FLAG: u8 = 0x7E;
const MAX_MESSAGE: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Layer {
    /// HDLC frames
    Hdlc,
    /// APDUs, each behind the 8-byte header of TCP and UDP
    Wrapper,
    /// Bare APDUs
    Apdu,
    /// A-XDR values
    Data,
    /// IEC 62056-21 characters
    Iec21,
    /// Wired M-Bus
    Mbus,
    /// Modbus RTU or TCP; give each request before its answer
    Modbus,
    /// DSMR P1 telegrams
    P1,
    /// SML frames
    Sml,
    /// Mercury 230, 234 and 236; give each request before its answer
    #[value(name = "mercury-230")]
    Mercury230,
    /// Mercury 200 and 206
    #[value(name = "mercury-200")]
    Mercury200,
    /// Energomera's text protocol, and its binary one
    #[value(alias = "energomera-iec", alias = "energomera-ce")]
    Energomera,
}

#[derive(Default)]
pub(super) struct Decoded {
    pub(super) reports: Vec<Report>,
    /// The first error, if there were several.
    pub(super) failure: Option<anyhow::Error>,
}

pub(super) fn decode(pieces: &[Bytes], layer: Option<Layer>, keys: &KeyArgs) -> Decoded {
    let pieces: Vec<&[u8]> =
        pieces.iter().map(|piece| &piece.0[..]).filter(|piece| !piece.is_empty()).collect();
    let joined = pieces.concat();
    if joined.is_empty() {
        return Decoded { failure: Some(anyhow!("there are no bytes to decode")), ..Decoded::default() };
    }
    // A shell splits an unquoted message at its spaces and a dump splits it into lines, so the pieces are
    // also tried as one message.
    let is_cut_into_bytes = pieces.len() == joined.len();
    let cuts = [&pieces[..], &[&joined[..]]];
    let layers = layer.map_or_else(|| likely_layers(&joined), |layer| vec![layer]);
    let mut attempts = layers.into_iter().flat_map(|layer| {
        cuts.iter().skip(is_cut_into_bytes.into()).map(move |pieces| attempt(layer, pieces, keys))
    });
    let first = attempts.next().unwrap_or_default();
    if first.failure.is_none() {
        first
    } else {
        attempts.find(|other| other.failure.is_none()).unwrap_or(first)
    }
}

/// Returns the layers to try, in order. If all fail, the error of the first is reported.
fn likely_layers(bytes: &[u8]) -> Vec<Layer> {
    match bytes {
        [FLAG | 0xA0..=0xAF, ..] => vec![Layer::Hdlc, Layer::Iec21],
        [0x00, 0x01, ..] => vec![Layer::Wrapper],
        _ if bytes.starts_with(&::native::sml::START) => vec![Layer::Sml],
        // A readout may have the same form, but has no CRC.
        [b'/', ..] if ::native::p1::first(bytes, None).is_ok_and(|(it, _)| it.is_checked) => vec![Layer::P1],
        [0x68, length, again, 0x68, ..] if length == again => vec![Layer::Mbus],
        [0xC0, 0x48, .., 0xC0] => vec![Layer::Energomera, Layer::Apdu],
        _ if iec21::looks_like(bytes) => vec![Layer::Iec21, Layer::Apdu, Layer::Data],
        [0x00..=0x0D | 0x10..=0x1B, ..] => vec![Layer::Data, Layer::Apdu, Layer::Iec21],
        _ => vec![Layer::Apdu, Layer::Data, Layer::Iec21],
    }
}

fn attempt(layer: Layer, pieces: &[&[u8]], keys: &KeyArgs) -> Decoded {
    let (decoder, keyring) = (Decoder::new(MAX_MESSAGE), Keyring::new(keys));
    let mut run = Run { decoder, keyring, keys, request: Vec::new(), decoded: Decoded::default() };
    for (number, piece) in (1..).zip(pieces) {
        if let Err(error) = run.piece(layer, piece) {
            let error = if pieces.len() > 1 {
                error.context(format!("in piece {number} of {}", pieces.len()))
            } else {
                error
            };
            run.decoded.failure.get_or_insert(error);
        }
    }
    let Run { decoder, mut decoded, .. } = run;
    for unfinished in decoder.finish() {
        match unfinished {
            Ok(message) => decoded.reports.push(messages::report(&message, None)),
            Err(error) => decoded.failure = decoded.failure.or_else(|| Some(error.into())),
        }
    }
    decoded
}

struct Run<'a> {
    decoder: Decoder,
    keyring: Keyring<'a>,
    keys: &'a KeyArgs,
    /// The last request in a native protocol.
    request: Vec<u8>,
    decoded: Decoded,
}

impl Run<'_> {
    fn piece(&mut self, layer: Layer, bytes: &[u8]) -> anyhow::Result<()> {
        match layer {
            Layer::Hdlc if bytes.starts_with(&[FLAG]) => self.frames(bytes),
            Layer::Hdlc => self.frames(&[&[FLAG], bytes, &[FLAG]].concat()),
            Layer::Wrapper => self.packets(bytes),
            Layer::Apdu => {
                let message = self.decoder.any_apdu(bytes, &mut self.keyring);
                self.record(message)
            }
            Layer::Data => {
                let data = Data::decode(bytes).context("cannot decode the value")?;
                self.decoded.reports.push(Report { data: Some(data), ..Report::new("data") });
                Ok(())
            }
            Layer::Iec21 => iec21::decode(bytes, &mut self.decoded.reports)
                .context("cannot decode the IEC 62056-21 message"),
            Layer::Mbus => self.native(Protocol::MBus, bytes),
            Layer::Modbus => self.native(Protocol::Modbus, bytes),
            Layer::P1 => self.native(Protocol::P1, bytes),
            Layer::Sml => self.native(Protocol::Sml, bytes),
            Layer::Mercury230 => self.native(Protocol::Mercury230, bytes),
            Layer::Mercury200 => self.native(Protocol::Mercury200, bytes),
            Layer::Energomera if bytes.starts_with(&[0xC0]) => self.native(Protocol::EnergomeraCe, bytes),
            Layer::Energomera => self.native(Protocol::Energomera, bytes),
        }
    }

    fn native(&mut self, protocol: Protocol, bytes: &[u8]) -> anyhow::Result<()> {
        let [encryption_key, authentication_key] = self.keys.both();
        let keys = native::Context { encryption_key, authentication_key, ..Default::default() };
        native::decode(protocol, bytes, (&mut self.request, keys), &mut self.decoded.reports)
    }

    fn frames(&mut self, mut bytes: &[u8]) -> anyhow::Result<()> {
        loop {
            bytes = match bytes {
                [FLAG] => return Ok(()),
                [FLAG, FLAG, ..] => &bytes[1..],
                _ => {
                    let (frame, rest) =
                        Frame::decode_prefix(bytes).context("cannot decode the HDLC frame")?;
                    let message = self.decoder.any_frame(&frame, &mut self.keyring);
                    self.record(message)?;
                    rest
                }
            };
        }
    }

    fn packets(&mut self, mut bytes: &[u8]) -> anyhow::Result<()> {
        while !bytes.is_empty() {
            let (packet, rest) = Packet::decode_prefix(bytes).context("cannot decode the wrapper packet")?;
            let message = self.decoder.any_packet(&packet, &mut self.keyring);
            self.record(message)?;
            bytes = rest;
        }
        Ok(())
    }

    fn record(&mut self, message: Result<Option<AnyMessage>, inspect::Error>) -> anyhow::Result<()> {
        let Some(message) = message.context("cannot decode the APDU")? else { return Ok(()) };
        if let AnyMessage::Common(Message { information: Some(information), .. }) = &message
            && let Apdu::InitiateRequest(InitiateRequest { dedicated_key: Some(key), .. }) = information
        {
            self.keyring.dedicated = Some(key.clone());
        }
        self.decoded.reports.push(messages::any_report(&message, self.keyring.missing.take()));
        Ok(())
    }
}
