//! The lockout policy. Meters lock a client out after a few wrong passwords, so the unit must not
//! repeat refused credentials. This file alone decides whether a failed login was about the
//! credentials, and when they may be sent again.

use super::error::{Certainty, Failure};
use crate::{
    collect::context::Collector,
    config::{Access, Meter},
    model::{AuthBackoff, DAY, HOUR, LearnedParameters, MeterState},
    system::Backoff,
};
use sha2::{Digest, Sha256};
use std::time::Duration;

/// After this many rejections in a row that give no reason, the credentials are suspected.
const MAX_REJECTIONS: u8 = 2;
const PAUSE: Backoff =
    Backoff::new(Duration::from_secs(HOUR as u64), Duration::from_secs(7 * DAY as u64)).times(4);

/// How a login has failed, as its driver saw it.
#[derive(Clone, Copy, Debug)]
pub(super) enum LoginError {
    /// The meter says that the authentication has failed.
    Authentication { may_be_noise: bool },
    /// The meter or the unit could not decipher the other. A doubled or late frame looks the same.
    Deciphering,
    /// The meter has rejected the login, and has not blamed the credentials.
    Rejected { permanent: bool },
    /// The meter has answered with another error, or has closed the connection.
    Aborted,
    /// The login has failed after the secret was sent, in a protocol that gives no reasons.
    AfterSecret,
}

/// Returns `None` if the failure is no sign of wrong credentials.
pub(super) fn judge(
    error: LoginError,
    access: &Access,
    learned: &mut LearnedParameters,
) -> Option<Certainty> {
    let has_credentials = access.has_secret();
    // Meters give no reason when they are busy. But some give none for a wrong password, and count it.
    let mut is_repeated = || {
        learned.aarq_rejections = learned.aarq_rejections.saturating_add(1);
        learned.aarq_rejections >= MAX_REJECTIONS
    };
    match error {
        LoginError::Authentication { may_be_noise: false } => Some(Certainty::Certain),
        LoginError::Authentication { may_be_noise: true } | LoginError::AfterSecret => {
            Some(Certainty::Likely)
        }
        LoginError::Deciphering => Some(Certainty::Doubtful),
        LoginError::Rejected { permanent } => {
            ((is_repeated() || permanent) && has_credentials).then_some(Certainty::Likely)
        }
        LoginError::Aborted => (is_repeated() && has_credentials).then_some(Certainty::Doubtful),
    }
}

/// The meter has accepted the credentials.
pub(super) fn accepted(learned: &mut LearnedParameters) {
    learned.aarq_rejections = 0;
}

/// The pauses of one meter's refused credentials.
#[derive(Clone, Copy)]
pub(crate) struct Lockout<'a> {
    pub(crate) collector: &'a Collector,
    pub(crate) meter: &'a Meter,
}

impl Lockout<'_> {
    /// Seconds for which `access` must still not be sent. Changed credentials may be sent at once.
    pub(crate) fn remaining(&self, pause: Option<&AuthBackoff>, access: &Access) -> Option<i64> {
        let pause = pause.filter(|pause| self.applies(pause, access))?;
        let age = self.collector.clock.now().0 - pause.since.0;
        // If the unit's clock has started in the past, only the time since the start is known.
        let age = if age >= 0 { age } else { self.collector.started.elapsed().as_secs().cast_signed() };
        Some(pause.seconds - age).filter(|seconds| *seconds > 0)
    }

    /// Returns the next pause of `access`, if `failure` is a refusal. `before` is its last pause.
    pub(crate) fn after(
        &self,
        failure: Option<&Failure>,
        state: &MeterState,
        before: Option<&AuthBackoff>,
        access: &Access,
    ) -> Option<AuthBackoff> {
        let Some(Failure::Refused { certainty, .. }) = failure else { return None };
        let before = before.filter(|pause| self.applies(pause, access)).map_or(0, |pause| pause.seconds);
        Some(AuthBackoff {
            credentials: self.fingerprint(access),
            since: self.collector.clock.now(),
            seconds: next_pause(before, *certainty, state.last_contact.is_some()),
        })
    }

    /// Whether the pause was caused by the credentials that `access` has now.
    pub(crate) fn applies(&self, pause: &AuthBackoff, access: &Access) -> bool {
        pause.credentials == self.fingerprint(access)
    }

    /// A bad line causes doubtful refusals, and their pauses must not add up to days. So a short
    /// pause is forgotten after a visit that was not refused, or that met noise.
    pub(crate) fn forget_doubtful(state: &mut MeterState, failure: Option<&Failure>, was_noisy: bool) {
        if state.last_contact.is_some() && (was_noisy || !matches!(failure, Some(Failure::Refused { .. }))) {
            state.auth_backoff.take_if(|pause| pause.seconds < DAY);
        }
    }

    /// Ends the pause, because a person insists with `retry`.
    pub(crate) fn lift(state: &mut MeterState) {
        state.auth_backoff.iter_mut().for_each(|pause| pause.seconds = 0);
    }

    pub(crate) fn is_lifted(state: &MeterState) -> bool {
        state.auth_backoff.as_ref().is_some_and(|pause| pause.seconds == 0)
    }

    /// The fingerprint is short and salted, so that a reader of the store cannot find the password from it.
    fn fingerprint(&self, access: &Access) -> String {
        let meter = self.meter;
        let mut salt = format!(
            "{} {:?}",
            self.collector.store.id(),
            (&meter.bus.name, &meter.host, meter.address, meter.logical_device)
        );
        if meter.bus.framing.signs_on() {
            salt += &format!(" {:?}", meter.bus.sign_on);
        }
        if meter.bus.protocol.is_native() {
            salt += &format!(" {} {:?}", meter.bus.protocol, meter.long_address);
        }
        hex::encode(&Sha256::new_with_prefix(salt).chain_update(access.digest).finalize()[..3])
    }
}

/// Both pauses are in seconds.
fn next_pause(before: i64, certainty: Certainty, has_answered_before: bool) -> i64 {
    let is_believed =
        certainty == Certainty::Certain || (certainty == Certainty::Likely && !has_answered_before);
    let next = PAUSE.after(Duration::from_secs(before.max(0).unsigned_abs())).as_secs().cast_signed();
    if is_believed { next.max(DAY) } else { next }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Utc;
    use dlms::security::Authentication;

    #[test]
    fn a_doubtful_refusal_pauses_for_an_hour_and_a_certain_one_for_a_day() {
        let pauses = |certainty, has_answered_before| {
            let next = |before: &i64| Some(next_pause(*before, certainty, has_answered_before));
            std::iter::successors(Some(0), next).skip(1).take(5).map(|pause| pause / HOUR).collect::<Vec<_>>()
        };
        assert_eq!(pauses(Certainty::Doubtful, false), [1, 4, 16, 64, 168]);
        assert_eq!(pauses(Certainty::Likely, true), [1, 4, 16, 64, 168]);
        assert_eq!(pauses(Certainty::Likely, false), [24, 96, 168, 168, 168]);
        assert_eq!(pauses(Certainty::Certain, true), [24, 96, 168, 168, 168]);
    }

    #[test]
    fn a_rejection_without_a_reason_counts_only_when_it_is_repeated_and_a_secret_was_sent() {
        let with_password =
            Access { authentication: Authentication::Low(b"1".as_slice().into()), ..Access::public() };
        let busy = LoginError::Rejected { permanent: false };
        let mut learned = LearnedParameters::default();
        assert_eq!(judge(busy, &with_password, &mut learned), None);
        accepted(&mut learned);
        assert_eq!(judge(busy, &with_password, &mut learned), None);
        assert_eq!(judge(busy, &with_password, &mut learned), Some(Certainty::Likely));
        assert_eq!(judge(LoginError::Aborted, &with_password, &mut learned), Some(Certainty::Doubtful));
        assert_eq!(judge(busy, &Access::public(), &mut learned), None);
    }

    #[test]
    fn doubtful_refusals_on_a_bad_line_do_not_add_up_to_days() {
        let refused =
            Failure::Refused { error: dlms::client::Error::Deciphering, certainty: Certainty::Doubtful };
        let is_kept = |seconds, failure, was_noisy| {
            let pause = AuthBackoff { credentials: String::new(), since: Utc(0), seconds };
            let mut state =
                MeterState { last_contact: Some(Utc(0)), auth_backoff: Some(pause), ..MeterState::default() };
            Lockout::forget_doubtful(&mut state, failure, was_noisy);
            state.auth_backoff.is_some()
        };
        assert!(!is_kept(16 * HOUR, Some(&refused), true));
        assert!(!is_kept(16 * HOUR, Some(&Failure::NoProfiles), false));
        assert!(is_kept(16 * HOUR, Some(&refused), false));
        assert!(is_kept(DAY, Some(&refused), true));
    }
}
