//! Requests in the IEC dialect, with a session or without one.
//!
//! A read without a session is preferred: it names its meter, it leaves nothing open, and it cannot time out.

use super::super::{
    super::{
        client::{Answer, Fault},
        link::{Link, Request},
    },
    password, repeats,
};
use crate::{
    collect::driver::{
        error::{Failure, Refusal},
        lockout::{self, LoginError},
        session::Session,
    },
    config::{Format, Medium, SignOnParity},
    model::{Cause, SerialSettings},
};
use dlms::{
    client::Error,
    iec21::{Check, Identification},
};
use native::energomera::{
    text::{Frame, Style},
    values::{self, ACCESS_REFUSED, Values},
};
use std::time::Duration;

/// The time that a meter gets to leave its session.
const AFTER_BREAK: Duration = Duration::from_millis(100);

/// How a meter lets itself be read. The numbers are stored.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Mode {
    #[default]
    Session = 0,
    Sessionless = 1,
    Password = 2,
}

/// When an answer is believed.
#[derive(Clone, Copy)]
pub(super) enum Proof {
    /// The caller checks it.
    None,
    /// It has come twice.
    Fixed,
    /// So many of its first values have come twice.
    First(usize),
    /// Each value is the median of three answers, unless two are equal.
    Moving,
}

#[derive(Default)]
pub(super) struct Port {
    pub(super) mode: Mode,
    pub(super) identification: String,
    /// A refused read is not tried again with the password.
    pub(super) sends_no_password: bool,
    link: Link,
    /// For the steps that open a session. Their late answers cannot be taken for values.
    handshakes: Link,
    /// It is `None` until the line has been set up.
    style: Option<Style>,
    /// While a session is open: whether the password has been accepted in it.
    open: Option<bool>,
}

/// Every meter answers to an empty address, so only a meter that is alone on its line is called by it.
fn address(session: &Session<'_>) -> Result<String, Failure> {
    let (meter, meters) = (session.meter, &session.collector.config.meters);
    let is_configured = meters.contains_key(&meter.name);
    let mut signing = meters.values().filter(|it| it.bus.framing.signs_on() && it.name != meter.name);
    let has_neighbours =
        is_configured && signing.any(|it| it.bus.name == meter.bus.name && it.host == meter.host);
    match (meter.bus.sign_on.address(), meter.long_address) {
        (Some(address), _) => Ok(address.to_owned()),
        (None, Some(digits)) if has_neighbours || !is_configured => Ok(format!("{digits:09}")),
        _ if has_neighbours => Err(Failure::Advised {
            cause: Cause::WrongAddress,
            detail: "the meter has no address, and others on its line would answer too".to_owned(),
            advice: "Give it its `address`, which is often the last nine digits of its serial number."
                .to_owned(),
        }),
        _ if meter.address != 0 => Ok(meter.address.to_string()),
        _ => Ok(String::new()),
    }
}

/// Whether the unit makes the parity bits itself, with the most likely choice first.
fn parities(session: &Session<'_>) -> Vec<bool> {
    let bus = &session.meter.bus;
    let learned = session.history.learned.sign_on.map(|it| it.software_parity);
    let first = learned.unwrap_or(matches!(bus.medium, Medium::Converter(_)));
    match (bus.sign_on.parity, &bus.medium) {
        (Some(parity), _) => vec![parity == SignOnParity::Software],
        (None, Medium::Serial(_)) => vec![false],
        (None, _) => vec![first, !first],
    }
}

fn baud(session: &Session<'_>) -> u32 {
    session.meter.bus.sign_on.baud.unwrap_or(session.meter.bus.baud)
}

fn is_silence(fault: &Fault) -> bool {
    matches!(fault, Fault::Failure(Failure::Protocol(_)))
}

pub(super) fn refusal(code: u8) -> Refusal {
    match code {
        values::UNKNOWN_NAME => Refusal::MISSING,
        19 => Refusal::BUSY,
        _ => Refusal::said(&format!("ERR{code} ({})", values::error_meaning(code))),
    }
}

impl Port {
    async fn set_up(&mut self, session: &mut Session<'_>) -> Result<Style, Failure> {
        if let Some(style) = self.style {
            return Ok(style);
        }
        self.link.open(session).await?;
        self.handshakes.open(session).await?;
        let bus = &session.meter.bus;
        if matches!(bus.medium, Medium::Serial(_)) {
            let is_seven = bus.sign_on.parity.is_none_or(|parity| parity == SignOnParity::Even);
            let format = if is_seven { Format::SEVEN_EVEN } else { Format::EIGHT_NONE };
            session.channel.configure(baud(session), format).await?;
        }
        let style = Style { xor: bus.sign_on.check() == Some(Check::Xor), parity: parities(session)[0] };
        Ok(*self.style.insert(style))
    }

    /// Sends the frame once, and returns the first answer that is `wanted`.
    async fn step(
        &mut self,
        session: &mut Session<'_>,
        frame: &Frame,
        wanted: fn(&Frame) -> bool,
    ) -> Answer<Frame> {
        let style = self.set_up(session).await?;
        let decode = |bytes: &[u8]| Frame::decode(bytes, style).ok().filter(|(frame, _)| wanted(frame));
        let recognise = |bytes: &[u8]| Some(decode(bytes)?.1);
        let bytes = zeroize::Zeroizing::new(frame.encode(style));
        let is_secret = matches!(frame, Frame::Command { name, .. } if name == "P1");
        let request =
            Request { is_secret, changes_meter: true, ..Request::new("the sign-on", &bytes, &recognise) };
        let overdue = session.history.round_trip.overdue;
        let answer = self.handshakes.ask(session, request).await;
        session.history.round_trip.overdue = overdue;
        Ok(decode(&answer?).ok_or_else(repeats::garbled)?.0)
    }

    /// Ends the session of whichever meter has one. There is no answer.
    async fn send_break(&mut self, session: &mut Session<'_>) -> Result<(), Failure> {
        let (bytes, meter) = (Frame::command("B0", "").encode(self.set_up(session).await?), session.meter);
        self.open = None;
        let pause = session.channel.pause().max(4 * meter.bus.byte_time());
        let mut wire = session.channel.wire(&meter.access).ok_or_else(Failure::not_connected)?;
        let sent = wire.send(&bytes, false, pause).await;
        sent.map_err(|error| session.channel.lose(error))?;
        tokio::time::sleep(AFTER_BREAK).await;
        Ok(())
    }

    async fn sign_on(&mut self, session: &mut Session<'_>) -> Answer<()> {
        let call = Frame::SignOn(address(session)?);
        // A meter that has missed the end of its session would answer the requests that follow.
        self.send_break(session).await?;
        let is_identification = |it: &Frame| matches!(it, Frame::Identification(text) if text.len() > 4);
        if let Frame::Identification(text) = self.step(session, &call, is_identification).await? {
            self.identification = text;
        }
        let speed = match session.meter.bus.medium {
            Medium::Serial(_) => Identification::baud_digit(baud(session)).map(char::from),
            _ => None,
        };
        let speed = speed.or(self.identification.chars().nth(3)).unwrap_or('5');
        let is_opening = |it: &Frame| matches!(it, Frame::Command { name, .. } if name == "P0");
        self.step(session, &Frame::Options(format!("0{speed}1")), is_opening).await.map(drop)
    }

    /// Opens a session, unless one is open. The password is sent only if it is wanted and configured.
    pub(super) async fn open(&mut self, session: &mut Session<'_>, wants_password: bool) -> Answer<()> {
        let secret =
            password(session).filter(|_| wants_password).map(|it| format!("({})", it.escape_ascii()));
        if self.open.is_some_and(|has_password| has_password || secret.is_none()) {
            return Ok(());
        }
        let (style, parities) = (self.set_up(session).await?, parities(session));
        let retries = if session.history.failures >= 2 { 0 } else { usize::from(session.meter.bus.retries) };
        let mut result = Ok(());
        for &parity in parities.iter().cycle().take(parities.len() + retries) {
            // Once the meter has been heard, its parity is known.
            if self.identification.is_empty() {
                self.style = Some(Style { parity, ..style });
            }
            result = self.sign_on(session).await;
            if !result.as_ref().is_err_and(is_silence) {
                break;
            }
        }
        if result.is_err() && !self.identification.is_empty() && !self.is_energomera() {
            return Err(Failure::Advised {
                cause: Cause::Unrecognised,
                detail: format!("{} answers, and is no Energomera meter", self.identification),
                advice: "Take the meter's `protocol` away, and give it framing = \"mode-c\" or \"mode-e\"."
                    .to_owned(),
            }
            .into());
        }
        result?;
        let parity = self.style.is_some_and(|style| style.parity);
        let settings = SerialSettings { baud: baud(session), eight_bits: parity, software_parity: parity };
        (session.history.learned.sign_on, self.open) = (Some(settings), Some(false));
        match secret {
            Some(secret) => self.send_password(session, &zeroize::Zeroizing::new(secret)).await,
            None => Ok(()),
        }
    }

    pub(super) fn is_energomera(&self) -> bool {
        let maker = self.identification.get(..3).unwrap_or_default();
        ["EKT", "EMR"].iter().any(|it| it.eq_ignore_ascii_case(maker))
    }

    async fn send_password(&mut self, session: &mut Session<'_>, secret: &str) -> Answer<()> {
        let is_verdict = |it: &Frame| match it {
            Frame::Command { name, .. } => name == "B0",
            Frame::Answer(text) => matches!(values::answer(text, ""), Some(Err(ACCESS_REFUSED))),
            other => matches!(other, Frame::Ack | Frame::Nak),
        };
        let error = match self.step(session, &Frame::command("P1", secret), is_verdict).await {
            Ok(Frame::Ack) => {
                lockout::accepted(&mut session.history.learned);
                self.open = Some(true);
                return Ok(());
            }
            Ok(Frame::Nak) => LoginError::Aborted,
            Ok(_) => LoginError::Authentication { may_be_noise: false },
            Err(fault) if is_silence(&fault) => LoginError::Aborted,
            Err(fault) => return Err(fault),
        };
        Err(match lockout::judge(error, session.keys.current(), &mut session.history.learned) {
            Some(certainty) => Failure::Refused { error: Error::AuthenticationFailed, certainty }.into(),
            None => Failure::Protocol(Error::NoAnswer).into(),
        })
    }

    /// Finds the meter's parity, and whether it can be read without a session.
    pub(super) async fn choose_mode(&mut self, session: &mut Session<'_>) -> Answer<()> {
        self.open(session, false).await?;
        let (name, text) = ("R1".to_owned(), "SNUMB()".to_owned());
        let read = Frame::Command { address: Some(address(session)?), name, text };
        let is_serial = |it: &Frame| matches!(it, Frame::Answer(text) if matches!(values::answer(text, "SNUMB"), Some(Ok(_))));
        self.mode = Mode::Session;
        for _ in 0..=session.meter.bus.retries.min(2) {
            self.send_break(session).await?;
            match self.step(session, &read, is_serial).await {
                Err(fault) if is_silence(&fault) => {}
                other => return other.map(|_| self.mode = Mode::Sessionless),
            }
        }
        Ok(())
    }

    /// `query` is a name with its arguments, such as `ENMPE(04.22)`.
    pub(super) async fn read(
        &mut self,
        session: &mut Session<'_>,
        query: &str,
        proof: Proof,
    ) -> Answer<Values> {
        let answer = self.read_in_mode(session, query, proof).await;
        let has_password = !self.sends_no_password && password(session).is_some();
        match &answer {
            Ok(Err(ACCESS_REFUSED)) if self.mode != Mode::Password && has_password => {
                self.mode = Mode::Password;
            }
            // A meter ends a session by itself after a few seconds of silence.
            Err(fault) if is_silence(fault) && self.open.is_some() => self.open = None,
            _ => return answer,
        }
        self.read_in_mode(session, query, proof).await
    }

    async fn read_in_mode(&mut self, session: &mut Session<'_>, query: &str, proof: Proof) -> Answer<Values> {
        if self.mode != Mode::Sessionless {
            self.open(session, self.mode == Mode::Password).await?;
        }
        let (style, name) = (self.set_up(session).await?, query.split('(').next().unwrap_or_default());
        let address = if self.open.is_none() { Some(address(session)?) } else { None };
        let bytes = Frame::Command { address, name: "R1".to_owned(), text: query.to_owned() }.encode(style);
        let decode = |bytes: &[u8]| match Frame::decode(bytes, style).ok()? {
            (Frame::Answer(text), length) => Some((values::answer(&text, name)?, length)),
            _ => None,
        };
        let (recognise, purpose) =
            (|bytes: &[u8]| Some(decode(bytes)?.1), format!("the request for {query}"));
        let (request, link) = (Request::new(&purpose, &bytes, &recognise), &mut self.link);
        let count = if let Proof::First(count) = proof { count } else { usize::MAX };
        let first =
            |bytes: &[u8]| Some(decode(bytes)?.0.map(|all| Vec::from_iter(all.into_iter().take(count))));
        let frames = match proof {
            Proof::None => vec![repeats::once(link, session, request).await?],
            Proof::Moving => repeats::moving(link, session, request, &|_| false).await?,
            _ => vec![
                repeats::fixed(link, session, request, &|_| false, &|one, other| first(one) == first(other))
                    .await?,
            ],
        };
        median(frames.iter().filter_map(|frame| Some(decode(frame)?.0)).collect())
            .ok_or_else(repeats::garbled)
    }

    /// The command is sent once, in the session that is open. The caller reads its result back.
    pub(super) async fn write(&mut self, session: &mut Session<'_>, text: &str) -> Answer<()> {
        let error = |text: &str| values::items(text)?.first().and_then(|item| values::error(item.value));
        let is_verdict = |it: &Frame| match it {
            Frame::Answer(text) => text.contains("(ERR"),
            other => matches!(other, Frame::Ack | Frame::Nak),
        };
        match self.step(session, &Frame::command("W1", text), is_verdict).await? {
            Frame::Ack => Ok(()),
            Frame::Answer(text) => Err(error(&text).map_or(Refusal::said(&text), refusal).into()),
            _ => Err(repeats::garbled()),
        }
    }

    pub(super) async fn end_session(&mut self, session: &mut Session<'_>) -> Result<(), Failure> {
        if self.open.is_some() { self.send_break(session).await } else { Ok(()) }
    }

    /// Leaves the line as a listener for pushes needs it.
    pub(super) async fn close(&mut self, session: &mut Session<'_>) {
        let _ = self.end_session(session).await;
        if let (Medium::Serial(port), Some(_)) = (&session.meter.bus.medium, self.style.take()) {
            let _ = session.channel.configure(session.meter.bus.baud, port.format).await;
        }
    }
}

/// Returns `None` if the answers differ in more than their numbers.
fn median(mut answers: Vec<Values>) -> Option<Values> {
    let [Ok(first), Ok(second), Ok(third)] = &answers[..] else {
        return answers.pop().filter(|_| answers.is_empty());
    };
    let middle = |place: usize| {
        let mut three = [first.get(place)?, second.get(place)?, third.get(place)?];
        // A date may come before the number.
        three.sort_by_key(|text| text.rsplit(',').next().and_then(values::number));
        Some(three[1].clone())
    };
    (0..first.len().max(second.len()).max(third.len())).map(middle).collect::<Option<_>>().map(Ok)
}
