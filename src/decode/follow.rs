//! Explains the frames of a live conversation, and masks its secrets.

use super::{explain, iec21, messages, native, report::Report};
use crate::model::cosem::{association_ln, security_setup};
use crate::{config::Framing, link::monitor::Piece};
use dlms::{
    Attribute, DecodeError, Obis,
    hdlc::Frame,
    inspect::{self, AnyMessage, Decoder, KeySource, Route},
    security::{Envelope, Keys},
    wrapper::Packet,
};
use zeroize::Zeroizing;

const FLAG: u8 = 0x7E;
const MAX_MESSAGE: usize = 64 << 10;
/// An unfinished frame that grows beyond this size is shown as noise.
const MAX_WAITING: usize = 16 << 10;
const MAX_HEX_BYTES: usize = 512;
const MAX_LINES: usize = 60;
const MAX_LINE_CHARS: usize = 200;
/// The explanation of these messages masks any secret in them, so their fields can be shown.
const SAFE_KINDS: [&str; 11] =
    ["aarq", "aare", "rlrq", "rlre", "snrm", "ua", "disc", "dm", "rr", "rnr", "ack"];

type Names<'a> = &'a dyn Fn(Obis) -> Option<String>;

/// An explained frame, or a run of bytes outside any frame.
pub(crate) struct ExplainedFrame {
    pub(crate) is_sent: bool,
    pub(crate) length: usize,
    pub(crate) hex: String,
    pub(crate) summary: String,
    pub(crate) lines: Vec<String>,
}

/// Follows the conversation with one meter.
pub(crate) struct FrameExplainer {
    decoder: Decoder,
    /// The bytes of an unfinished frame.
    waiting: Option<Piece>,
    sent: Zeroizing<Vec<u8>>,
    /// The last request names an object whose value may be a secret.
    hides_answer: bool,
}

enum Parsed {
    Hdlc(Frame),
    Wrapper(Packet),
    Text(Report),
}

impl FrameExplainer {
    pub(crate) fn new() -> Self {
        Self {
            decoder: Decoder::new(MAX_MESSAGE),
            waiting: None,
            sent: Zeroizing::default(),
            hides_answer: false,
        }
    }

    pub(crate) fn follow(&mut self, mut piece: Piece, names: Names) -> Vec<ExplainedFrame> {
        let mut shown = if piece.is_sent { self.flush(names) } else { Vec::new() };
        if let Some(before) = self.waiting.take() {
            piece.is_secret |= before.is_secret;
            piece.bytes = [&before.bytes[..], &piece.bytes].concat().into();
        }
        let is_whole = piece.is_sent || piece.bytes.len() > MAX_WAITING;
        shown.extend(self.split_frames(piece, is_whole, names));
        shown
    }

    /// The time at which the bytes of the unfinished frame arrived.
    pub(crate) fn waits_since(&self) -> Option<jiff::Timestamp> {
        self.waiting.as_ref().map(|piece| piece.time)
    }

    /// Stops waiting for the rest of a frame, and explains the bytes received.
    pub(crate) fn flush(&mut self, names: Names) -> Vec<ExplainedFrame> {
        self.waiting.take().map(|piece| self.split_frames(piece, true, names)).unwrap_or_default()
    }

    fn split_frames(&mut self, mut piece: Piece, is_whole: bool, names: Names) -> Vec<ExplainedFrame> {
        let (mut shown, mut start, mut at) = (Vec::new(), 0, 0);
        while at < piece.bytes.len() {
            match self.parse_prefix(&piece, &piece.bytes[at..]) {
                Ok((found, length)) => {
                    shown.extend(self.noise(&piece, &piece.bytes[start..at]));
                    // A closing flag may open the next frame.
                    let next = at + length - usize::from(matches!(found, Parsed::Hdlc(_)));
                    shown.push(self.explain(&piece, &piece.bytes[at..at + length], found, names));
                    (start, at) = (next, next);
                }
                Err(Some(DecodeError::Truncated)) if !is_whole => break,
                Err(_) => at += 1,
            }
        }
        if is_whole {
            shown.extend(self.noise(&piece, &piece.bytes[start..]));
        } else if start < piece.bytes.len() {
            piece.bytes.drain(..start);
            self.waiting = Some(piece);
        }
        shown
    }

    /// Decodes the frame or message at the start of `bytes`, and returns it with its length.
    fn parse_prefix(&self, piece: &Piece, bytes: &[u8]) -> Result<(Parsed, usize), Option<DecodeError>> {
        if !piece.protocol.is_native() {
            return parse_dlms_prefix(piece.framing, bytes);
        }
        let keys = piece.access.keys();
        let keys = Some(keys.expose().split_at(keys.expose().len() / 2)).filter(|(key, _)| !key.is_empty());
        let is_echo = !self.sent.is_empty() && bytes.starts_with(&self.sent);
        let context = native::Context {
            request: &self.sent,
            is_sent: Some(piece.is_sent || is_echo),
            framing: Some(piece.framing),
            encryption_key: keys.map(|keys| keys.0),
            authentication_key: keys.map(|keys| keys.1),
        };
        match native::first(piece.protocol, bytes, context) {
            Ok((report, length)) => Ok((Parsed::Text(report), length.clamp(1, bytes.len()))),
            Err(native::Unreadable::Truncated) => Err(Some(DecodeError::Truncated)),
            Err(native::Unreadable::Wrong(_)) => Err(None),
        }
    }

    fn noise(&self, piece: &Piece, bytes: &[u8]) -> Option<ExplainedFrame> {
        let summary = if piece.is_sent { "bytes outside a frame" } else { "noise, or a damaged frame" };
        let is_secret = piece.is_secret || self.hides_answer;
        bytes
            .iter()
            .any(|byte| *byte != FLAG)
            .then(|| ExplainedFrame::new(piece, bytes, is_secret, summary.to_owned()))
    }

    fn explain(&mut self, piece: &Piece, bytes: &[u8], found: Parsed, names: Names) -> ExplainedFrame {
        if piece.is_sent {
            self.sent = bytes.to_vec().into();
        } else if bytes == *self.sent && bytes.len() > 1 {
            return ExplainedFrame::new(piece, bytes, true, "our own echo".to_owned());
        }
        let keys = &mut AccessKeys(piece.access.ciphering.as_ref().map(|it| &it.keys));
        let of_message = |message: Result<Option<AnyMessage>, inspect::Error>| {
            message.map(|message| message.map(|message| messages::any_report(&message, None)))
        };
        let report = match found {
            Parsed::Hdlc(frame) => of_message(self.decoder.any_frame(&frame, keys)),
            Parsed::Wrapper(packet) => of_message(self.decoder.any_packet(&packet, keys)),
            Parsed::Text(report) => Ok(Some(report)),
        };
        if let (true, Ok(Some(Report { targets, .. }))) = (piece.is_sent, &report)
            && !targets.is_empty()
        {
            // The object list and the security policy are not secret.
            let is_public = |it: &Attribute| {
                it.index
                    == if it.class == security_setup::CLASS {
                        security_setup::SECURITY_POLICY
                    } else {
                        association_ln::OBJECT_LIST
                    }
            };
            self.hides_answer =
                targets.iter().any(|it| messages::CLASSES_WITH_SECRETS.contains(&it.class) && !is_public(it));
        }
        if let (true, Ok(Some(report))) = (piece.is_sent, &report)
            && matches!(report.kind.as_str(), "read-request" | "write-request")
        {
            self.hides_answer = report.is_secret;
        }
        let is_secret = piece.is_secret || self.hides_answer;
        let mut report = match report {
            Ok(Some(report)) => report,
            Ok(None) => {
                return ExplainedFrame::new(piece, bytes, is_secret, "a part of a longer message".to_owned());
            }
            Err(error) => {
                return ExplainedFrame::new(piece, bytes, is_secret, format!("cannot be decoded: {error}"));
            }
        };
        if report.kind == "snrm" || report.kind == "aarq" {
            self.hides_answer = false;
        }
        let is_secret = is_secret || report.is_secret || (report.kind == "aarq" && !piece.is_sent);
        if is_secret && !SAFE_KINDS.contains(&report.kind.as_str()) {
            report.is_secret = true;
            report.fields.retain(|field| matches!(field.name, "result" | "data_access_result" | "command"));
        }
        let text = explain::report(&report, names);
        let mut lines: Vec<String> = text
            .lines()
            .skip(1)
            .take(MAX_LINES + 1)
            .map(|line| line.chars().skip(2).take(MAX_LINE_CHARS).collect())
            .collect();
        if let Some(last) = lines.get_mut(MAX_LINES) {
            *last = "…".to_owned();
        }
        ExplainedFrame {
            lines,
            ..ExplainedFrame::new(piece, bytes, is_secret, explain::summary(&report, names))
        }
    }
}

impl ExplainedFrame {
    fn new(piece: &Piece, bytes: &[u8], is_secret: bool, summary: String) -> Self {
        let start = &bytes[..bytes.len().min(MAX_HEX_BYTES)];
        // All bytes are masked, because even a checksum would help to guess a password.
        let hex = if is_secret { "**".repeat(start.len().min(8)) } else { hex::encode(start) };
        Self { is_sent: piece.is_sent, length: bytes.len(), hex, summary, lines: Vec::new() }
    }
}

fn parse_dlms_prefix(framing: Framing, bytes: &[u8]) -> Result<(Parsed, usize), Option<DecodeError>> {
    match (framing, bytes) {
        (Framing::Wrapper, _) => Packet::decode_prefix(bytes)
            .map(|(packet, rest)| (Parsed::Wrapper(packet), bytes.len() - rest.len()))
            .map_err(Some),
        (Framing::Hdlc | Framing::ModeE, [FLAG, ..]) => Frame::decode_prefix(bytes)
            .map(|(frame, rest)| (Parsed::Hdlc(frame), bytes.len() - rest.len() + 1))
            .map_err(Some),
        (Framing::Hdlc, _) => Err(None),
        _ => iec21::first(bytes).map(|(report, length)| (Parsed::Text(report), length)),
    }
}

struct AccessKeys<'a>(Option<&'a Keys>);

impl KeySource for AccessKeys<'_> {
    fn keys(&mut self, _: Route, envelope: &Envelope, sender: Option<[u8; 8]>) -> Option<(Keys, [u8; 8])> {
        self.0.filter(|_| !envelope.form.is_dedicated()).cloned().zip(sender)
    }
}
