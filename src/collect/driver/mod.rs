//! The seam between collection and the protocols in which meters are read.
//!
//! The rest of `collect` asks a [`Driver`] for profiles, and never learns which protocol brought
//! them. To add a protocol, add a folder here, a variant to [`Driver`], and its configuration.

mod advice;
mod batch;
mod capabilities;
mod channel;
mod command;
mod contact;
mod cosem;
mod discovery;
mod error;
mod iec21;
mod keys;
mod lockout;
mod native;
mod own_readings;
mod push;
mod push_decoding;
mod push_frames;
mod readout;
mod round_trip;
mod session;
mod sync_clock;

pub(super) use batch::{BufferQuery, ProfileData, ProfileQuery, ReadBatch, ReadReply};
pub(super) use channel::{open_line, tap};
pub(super) use command::{Attempt, Execution, Stop};
pub(super) use contact::probe;
pub(crate) use contact::{ShownValue, first_reading, greet, lone_station, open_for, values_in_push};
pub(super) use cosem::{PassThroughOutcome, Probed, ShownAttribute, call_all, identify, pass_through};
pub(super) use discovery::{Discovery, config_fingerprint, valid_for};
pub(super) use error::{Failure, Refusal};
pub(super) use lockout::Lockout;
pub use native::search_bus;
pub(super) use own_readings::own_layouts_of_push;
pub(super) use push::{
    ALARM_REGISTER, Push, PushContents, PushError, PushSecurity, PushedValue, SenderNames,
};
pub(super) use push_decoding::{DecodedPush, decode_push};
pub(super) use push_frames::PushReceiver;
pub(super) use round_trip::RoundTrip;
pub(super) use session::{History, LineQuality, Session, SessionEnd};

use crate::{
    family::{Clearing, Family},
    model::{LearnedParameters, MeterState, RelayState},
};
use capabilities::Capabilities;
use cosem::CosemDriver;
use dlms::Data;
use native::NativeDriver;
use readout::ReadoutDriver;

/// The drivers' parsers that the fuzzer calls directly.
pub mod parsers {
    pub use crate::collect::driver::native::listening::columns_of_unasked;
    pub use crate::collect::driver::native::mbus_values;
    pub use crate::collect::driver::readout::shown::shown_readout;
}

/// One conversation with a meter, in the meter's protocol. It must end with [`Driver::close`].
pub(super) enum Driver<'a> {
    /// DLMS/COSEM, and FAHAM-2's text form of the same objects.
    Cosem(Box<CosemDriver<'a>>),
    /// The plain readout of IEC 62056-21.
    Readout(Box<ReadoutDriver<'a>>),
    /// The protocols that have fixed requests, and no objects.
    Native(Box<NativeDriver<'a>>),
}

/// Calls the same method on whichever driver it is.
macro_rules! each {
    ($self:ident, $driver:ident => $call:expr) => {
        match $self {
            Self::Cosem($driver) => $call,
            Self::Readout($driver) => $call,
            Self::Native($driver) => $call,
        }
    };
}

impl<'a> Driver<'a> {
    /// Picks the driver for the session's meter. Nothing is sent yet.
    pub(super) fn new(session: Session<'a>) -> Self {
        if session.meter.bus.protocol.is_native() {
            Self::Native(Box::new(NativeDriver::new(session)))
        } else if session.meter.reads_out() {
            Self::Readout(Box::new(ReadoutDriver::new(session)))
        } else {
            Self::Cosem(Box::new(CosemDriver::new(session)))
        }
    }

    pub(super) fn capabilities(&self) -> Capabilities {
        each!(self, driver => driver.capabilities())
    }

    /// Opens the line and logs in, if the protocol does that before its first request.
    pub(super) async fn connect(&mut self) -> Result<(), Failure> {
        match self {
            Self::Cosem(driver) => driver.connect().await,
            Self::Readout(_) => Ok(()),
            Self::Native(driver) => driver.connect().await,
        }
    }

    /// Asks the meter what it is and which profiles it has. `last_serial` is the serial number of
    /// the device that answered at this address before.
    pub(super) async fn discover(&mut self, last_serial: Option<&str>) -> Result<Discovery, Failure> {
        self.confirm_identity();
        match self {
            Self::Cosem(driver) => driver.discover(last_serial).await,
            Self::Readout(driver) => driver.discover().await,
            Self::Native(driver) => driver.discover().await,
        }
    }

    /// Reads all of the batch in as few turns as the protocol allows.
    pub(super) async fn read(&mut self, batch: &ReadBatch<'_>) -> Result<ReadReply, Failure> {
        match self {
            Self::Cosem(driver) => driver.read(batch).await,
            Self::Readout(driver) => Ok(driver.read(batch)),
            Self::Native(driver) => driver.read(batch).await,
        }
    }

    /// Returns `None` if the meter has no relay, or does not show it.
    pub(super) async fn read_relay(&mut self, family: &Family) -> Option<RelayState> {
        match self {
            Self::Cosem(driver) => driver.read_relay(family).await,
            Self::Readout(_) => None,
            Self::Native(driver) => driver.read_relay().await,
        }
    }

    /// Asks the meter to clear the bits that are set in `word`. Only a read shows whether it has done so.
    pub(super) async fn clear_alarm_word(
        &mut self,
        clearing: &Clearing,
        word: Data,
    ) -> Result<Result<(), Refusal>, Failure> {
        match self {
            Self::Cosem(driver) => driver.clear_alarm_word(clearing, word).await,
            Self::Readout(_) | Self::Native(_) => Ok(Err(Refusal::MISSING)),
        }
    }

    /// Makes one attempt at a command.
    pub(super) async fn execute(&mut self, attempt: Attempt<'_>) -> Execution {
        each!(self, driver => driver.execute(attempt).await)
    }

    /// Leaves the meter. `failure` is what ended the conversation, and comes back with the best
    /// explanation that the driver has. `before` is the meter's state without that failure.
    pub(super) async fn close(self, failure: Option<Failure>, before: &MeterState) -> SessionEnd {
        match self {
            Self::Cosem(driver) => driver.close(failure, before).await,
            Self::Readout(driver) => driver.close(failure).await,
            Self::Native(driver) => driver.close(failure).await,
        }
    }

    /// Whether another meter may have answered since the serial number was last read.
    pub(super) fn doubts_identity(&mut self) -> bool {
        self.session().losses.doubts_identity
    }

    /// Notes that the serial number has just been read.
    pub(super) fn confirm_identity(&mut self) {
        self.session().losses.doubts_identity = false;
    }

    pub(super) fn has_lost_requests(&mut self) -> bool {
        self.session().losses.count > 0
    }

    pub(super) fn learned(&mut self) -> &mut LearnedParameters {
        &mut self.session().history.learned
    }

    fn session(&mut self) -> &mut Session<'a> {
        each!(self, driver => driver.session())
    }
}
