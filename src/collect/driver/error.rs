//! Why a conversation ends, and why one item of a request has no value.

use crate::{
    model::{Cause, ErrorClass, Utc, text},
    store,
};
use dlms::{AccessError, client::Error};
use std::io;

const MAX_ERROR_TEXT: usize = 64;

/// An error that ends a visit.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    NoLine(io::Error),
    #[error("the line closed: {0}")]
    LineLost(io::Error),
    #[error("{0}")]
    Protocol(Error),
    /// The meter has refused the credentials, as far as `lockout` can judge.
    #[error("{error}")]
    Refused { error: Error, certainty: Certainty },
    /// The meter wants a higher counter, and its own could not be read.
    #[error("the meter has already seen our invocation counter")]
    StaleCounter,
    /// The meter has answered in this conversation, and has then fallen silent or dropped the line.
    #[error("the meter answers, but {request} has failed: {error}")]
    RequestFailed { request: String, error: String },
    #[error("the meter cannot say what it is just now: {0}")]
    Busy(Refusal),
    #[error("{0}")]
    Unrecognised(String),
    #[error("the meter answers, but shows this client no profile and no journal")]
    NoProfiles,
    /// The driver gives its own advice. A new protocol reports its failures in this form.
    #[error("{detail}")]
    Advised { cause: Cause, detail: String, advice: String },
    /// Only the echo of a sign-on came back.
    #[error("{detail}")]
    Echoed { detail: String, advice: String },
    #[error(transparent)]
    Store(#[from] store::Error),
}

/// How sure it is that the credentials are wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Certainty {
    /// A busy meter or a bad line would look the same.
    Doubtful,
    /// It is believed if the meter has never accepted the unit.
    Likely,
    Certain,
}

impl Failure {
    pub(crate) fn is_echo(&self) -> bool {
        matches!(self, Self::Protocol(Error::OnlyEcho) | Self::Echoed { .. })
    }

    pub(super) fn not_connected() -> Self {
        Self::LineLost(io::ErrorKind::NotConnected.into())
    }
}

/// An error that costs only one item of a request.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}")]
    Access(AccessError),
    #[error("{0}")]
    Request(Error),
    /// The answer is well formed, but it is not what was asked for.
    #[error("{0}")]
    UnexpectedData(String),
    /// The meter has answered with an error text.
    #[error("the meter answered {0}")]
    ErrorText(String),
    /// The request was not sent.
    #[error("the meter keeps dropping the line or restarting at {0}, so that is not sent for a while")]
    Avoided(String),
    /// The unit's own reading was not stored.
    #[error("the unit's clock shows {0}, which is not believed")]
    WrongUnitClock(Utc),
}

impl Refusal {
    /// The meter cannot give the item just now.
    pub(crate) const BUSY: Self = Self::Access(AccessError::TEMPORARY_FAILURE);
    /// The meter does not have the item, or its protocol has no way to ask for it.
    pub(crate) const MISSING: Self = Self::Access(AccessError::OBJECT_UNDEFINED);

    pub(crate) fn said(error_text: &str) -> Self {
        Self::ErrorText(text::printable(error_text).chars().take(MAX_ERROR_TEXT).collect())
    }

    pub(crate) fn cause(&self) -> Cause {
        match self {
            Self::Access(AccessError::TEMPORARY_FAILURE | AccessError::HARDWARE_FAULT) => Cause::NoAnswer,
            // A lost packet puts a block transfer out of step.
            Self::Access(
                AccessError::LONG_GET_ABORTED | AccessError::NO_LONG_GET | AccessError::BLOCK_NUMBER_INVALID,
            ) => Cause::Garbled,
            Self::Access(_)
            | Self::ErrorText(_)
            | Self::Request(Error::Exception { .. } | Error::Service(..) | Error::RequestTooLarge) => {
                Cause::Denied
            }
            Self::Request(Error::Malformed(_) | Error::TooLarge | Error::Stalled)
            | Self::UnexpectedData(_)
            | Self::Avoided(_) => Cause::BadData,
            Self::WrongUnitClock(_) => Cause::NotCollected,
            Self::Request(Error::NoAnswer | Error::OnlyEcho) => Cause::NoAnswer,
            Self::Request(_) => Cause::Garbled,
        }
    }

    /// Whether another client might be granted the request. A client without any right to write is told that
    /// the service is not supported.
    pub(crate) fn is_about_rights(&self) -> bool {
        matches!(
            self,
            Self::Access(AccessError::READ_WRITE_DENIED | AccessError::SCOPE_VIOLATED)
                | Self::Request(Error::Exception { .. } | Error::Service(..))
        )
    }

    pub(crate) fn class(&self) -> ErrorClass {
        match (self, self.cause().class()) {
            // The meter has sent this result itself, so it is not silent.
            (Self::Access(_), ErrorClass::Silence) => ErrorClass::Busy,
            (_, class) => class,
        }
    }

    pub(crate) fn is_transient(&self) -> bool {
        self.class().is_transient()
    }

    /// Whether the meter has declined only for now.
    pub(crate) fn is_temporary(&self) -> bool {
        matches!(self, Self::Access(AccessError::TEMPORARY_FAILURE))
    }

    /// Whether the answer leaves open if the meter has the item, because it was lost or not understood.
    pub(crate) fn is_inconclusive(&self) -> bool {
        self.is_transient()
            || matches!(self, Self::Request(Error::Malformed(_) | Error::Stalled) | Self::UnexpectedData(_))
    }

    /// Whether the meter says that it does not have the item.
    pub(crate) fn is_missing(&self) -> bool {
        matches!(self, Self::Access(AccessError::OBJECT_UNDEFINED))
    }

    /// Whether the answer was longer than its query allows.
    pub(crate) fn is_too_large(&self) -> bool {
        matches!(self, Self::Request(Error::TooLarge))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_has_one_class() {
        let class = |refusal: Refusal| refusal.class();
        assert_eq!(class(Refusal::BUSY), ErrorClass::Busy);
        assert_eq!(class(Refusal::Access(AccessError::LONG_GET_ABORTED)), ErrorClass::Busy);
        assert_eq!(class(Refusal::Request(Error::NoAnswer)), ErrorClass::Silence);
        assert_eq!(class(Refusal::Request(Error::Garbled)), ErrorClass::Silence);
        assert_eq!(class(Refusal::MISSING), ErrorClass::Denied);
        assert_eq!(class(Refusal::said("ERR12")), ErrorClass::Denied);
        assert_eq!(class(Refusal::Request(Error::TooLarge)), ErrorClass::Unusable);
    }
}
