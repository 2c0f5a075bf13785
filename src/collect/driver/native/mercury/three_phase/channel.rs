//! Requests to a three-phase meter, and the channel that has to be open for them.

use crate::collect::driver::{
    error::{Failure, Refusal},
    lockout::{self, LoginError},
    native::{
        client::{Answer, Fault},
        link::{self, Link},
        mercury::{identity, is_unanswered, understood},
    },
    session::Session,
};
use crate::model::ErrorClass;
use dlms::{AccessError, client::Error, security::Authentication};
use native::mercury::three_phase::{self as codec, ANY_METER, Request, Status};
use zeroize::Zeroizing;

const READ: u8 = 1;
const WRITE: u8 = 2;

#[derive(Default)]
pub(super) struct Channel {
    link: Link,
    address: u8,
    /// The level at which the channel is open, or 0.
    level: u8,
    /// The serial number that has been read since the channel was opened.
    serial: Option<String>,
}

/// Whether the conversation uses the configured `control`, whose password is that of level 2.
fn uses_control(session: &Session<'_>) -> bool {
    session.meter.has_control && session.meter.access == session.meter.control
}

/// The serial number, if the address follows from it.
fn as_serial(session: &Session<'_>) -> Option<u32> {
    session.meter.long_address?.try_into().ok()
}

/// The encodings of the password, each with whether it is text. The one that has worked before comes first.
fn passwords(session: &Session<'_>, level: u8) -> Zeroizing<Vec<([u8; 6], bool)>> {
    let configured = match &session.meter.access.authentication {
        Authentication::Low(secret) if level == READ || uses_control(session) => {
            secret.expose().try_into().ok()
        }
        _ => None,
    };
    let text = configured.unwrap_or(codec::factory_password(level));
    let mut all =
        Vec::from_iter(codec::password_digits(text).map(|it| (it, false)).into_iter().chain([(text, true)]));
    all.sort_by_key(|(_, is_text)| *is_text != session.history.learned.password_is_text);
    all.into()
}

fn refusal(status: Status) -> Refusal {
    match status {
        Status::BadRequest => Refusal::MISSING,
        Status::LevelTooLow => Refusal::Access(AccessError::READ_WRITE_DENIED),
        Status::InternalError => Refusal::Access(AccessError::HARDWARE_FAULT),
        Status::ChannelClosed => Refusal::BUSY,
        Status::Done | Status::AlreadyCorrected => Refusal::said(&status.to_string()),
    }
}

impl Channel {
    /// Returns the body of the answer, or the status with which the meter refuses.
    async fn send(&mut self, session: &mut Session<'_>, request: Request) -> Answer<Result<Vec<u8>, Status>> {
        let (address, name) = (self.address, format!("the request for {}", request.subject()));
        let bytes = Zeroizing::new(codec::frame(address, &Zeroizing::new(request.to_body())));
        let recognise = |bytes: &[u8]| Some(codec::answer(address, &request, bytes)?.len() + codec::OVERHEAD);
        let sent = link::Request {
            is_secret: matches!(request, Request::Open { .. }),
            changes_meter: request.changes_meter() || request == Request::Close,
            ..link::Request::new(&name, &bytes, &recognise)
        };
        let answer = self.link.ask(session, sent).await;
        if is_unanswered(&answer) {
            self.link.expect_late(codec::frame(address, &vec![0; request.answer_length()]));
        }
        let body = codec::answer(address, &request, &answer?).unwrap_or_default().to_vec();
        Ok(Status::of(&body).filter(|status| *status != Status::Done).map_or(Ok(body), Err))
    }

    /// Returns the body of the answer. A channel that has closed is opened again.
    pub(super) async fn ask(&mut self, session: &mut Session<'_>, request: Request) -> Answer<Vec<u8>> {
        let mut answer = self.send(session, request).await?;
        if answer == Err(Status::ChannelClosed) && self.level > 0 {
            self.open(session, self.level, false).await?;
            // The meter has restarted, or another has taken its place.
            let before = self.serial.clone();
            if before.is_some() && self.identify(session).await?.map(|(serial, _)| serial) != before {
                return Err(Failure::Busy(Refusal::BUSY).into());
            }
            answer = self.send(session, request).await?;
        }
        Ok(answer.map_err(refusal)?)
    }

    /// Returns `None` if the meter lacks the request. Silence shows that only if the meter answers otherwise.
    pub(super) async fn ask_optional(
        &mut self,
        session: &mut Session<'_>,
        request: Request,
    ) -> Answer<Option<Vec<u8>>> {
        let losses = session.losses.count;
        for _ in 0..2 {
            match self.ask(session, request).await {
                Err(Fault::Refusal(refusal)) if refusal.class() == ErrorClass::Denied => return Ok(None),
                answer if !is_unanswered(&answer) => return answer.map(Some),
                _ => self.ask(session, Request::Clock).await?,
            };
        }
        session.losses.count = losses;
        Ok(None)
    }

    /// The serial number and the date of manufacture. It is `None` if the meter wants its channel open for that.
    async fn identify(&mut self, session: &mut Session<'_>) -> Answer<Option<(String, Option<String>)>> {
        let body = match self.send(session, Request::Serial).await? {
            Err(Status::ChannelClosed) => return Ok(None),
            answer => answer.map_err(refusal)?,
        };
        let identity = understood(codec::serial(&body), "serial number")?;
        if as_serial(session).is_some() {
            identity::check(session, self.address.into(), &identity.0)?;
        }
        Ok(Some(identity))
    }

    pub(super) async fn serial(&mut self, session: &mut Session<'_>) -> Answer<(String, Option<String>)> {
        let identity = self.identify(session).await?.ok_or(Refusal::BUSY)?;
        self.serial = Some(identity.0.clone());
        Ok(identity)
    }

    /// The serial number and the meter's own address, as far as it gives them without a password.
    pub(super) async fn greet(&mut self, session: &mut Session<'_>) -> Answer<(Option<String>, Option<u8>)> {
        self.address = session.meter.address as u8;
        let serial = self.identify(session).await?.map(|(serial, _)| serial);
        let address = match self.address {
            ANY_METER => {
                self.send(session, Request::Address).await?.ok().and_then(|body| body.get(1).copied())
            }
            address => Some(address),
        };
        Ok((serial, address))
    }

    pub(super) async fn log_in(&mut self, session: &mut Session<'_>, to_write: bool) -> Answer<()> {
        let level = if to_write || uses_control(session) { WRITE } else { READ };
        if self.level >= level {
            return Ok(());
        } else if self.level > 0 {
            return self.open(session, level, false).await;
        }
        let by_rules = as_serial(session).map(|serial| codec::factory_addresses(serial).map(u32::from));
        let mut fault = None;
        for address in identity::candidates(session, by_rules.unwrap_or([session.meter.address.into(); 2])) {
            match self.enter(session, address, level).await {
                Ok(()) => return Ok(()),
                Err(new) => fault = identity::more_telling(fault, new)?,
            }
        }
        self.level = 0;
        fault.map_or(Ok(()), Err)
    }

    /// At an address that is new or has been silent, the password is sent only after the meter has answered.
    async fn enter(&mut self, session: &mut Session<'_>, address: u32, level: u8) -> Answer<()> {
        self.address = address as u8;
        let is_new = session.history.learned.found_address != Some(address);
        let is_unnamed = (is_new || session.history.failures > 0) && self.identify(session).await?.is_none();
        self.open(session, level, is_new).await?;
        if is_unnamed {
            self.serial(session).await?;
        }
        session.history.learned.found_address = Some(address);
        Ok(())
    }

    /// If a meter `is_new` and has just answered, silence may be its way to refuse a password.
    async fn open(&mut self, session: &mut Session<'_>, level: u8, is_new: bool) -> Answer<()> {
        let mut silence = None;
        for &(password, is_text) in passwords(session, level).iter() {
            match self.send(session, Request::Open { level, password }).await {
                Ok(Ok(_)) => {
                    (self.level, session.history.learned.password_is_text) = (level, is_text);
                    lockout::accepted(&mut session.history.learned);
                    return Ok(());
                }
                Ok(Err(status @ Status::InternalError)) => return Err(refusal(status).into()),
                Ok(Err(_)) => {}
                answer if is_new && is_unanswered(&answer) => silence = answer.err(),
                Err(fault) => return Err(fault),
            }
        }
        if level == WRITE && !uses_control(session) {
            // A pause would stop the collection, whose own password is right.
            let cause = "that the factory password of level 2 is wrong; set `control_password`";
            return Err(silence.unwrap_or(Refusal::ErrorText(cause.to_owned()).into()));
        }
        let error = if silence.is_some() {
            LoginError::Aborted
        } else {
            LoginError::Authentication { may_be_noise: true }
        };
        Err(match lockout::judge(error, &session.meter.access, &mut session.history.learned) {
            Some(certainty) => Failure::Refused { error: Error::AuthenticationFailed, certainty }.into(),
            None => silence.unwrap_or(Refusal::BUSY.into()),
        })
    }

    /// Sends a request that changes the meter.
    pub(super) async fn write(&mut self, session: &mut Session<'_>, request: Request) -> Answer<()> {
        if self.address == ANY_METER {
            self.address = understood(self.ask(session, Request::Address).await?.get(1).copied(), "address")?;
        }
        self.ask(session, request).await.map(drop)
    }

    /// A channel closes by itself after four minutes. Only one that can write is worth a request to close it.
    pub(super) async fn close(&mut self, session: &mut Session<'_>) {
        if std::mem::take(&mut self.level) == WRITE && session.losses.unanswered.is_none() {
            let _ = self.send(session, Request::Close).await;
            session.losses.unanswered = None;
        }
    }
}
