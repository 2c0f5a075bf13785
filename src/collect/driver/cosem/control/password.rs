//! `change_password`: saves the new password, sends it, and proves it by a login.

use super::job::{Job, method};
use crate::{
    collect::driver::command::{Step, check_still_wanted, fail, fail_with, refused, resume_in},
    command::{AccessKey, NewPassword, to_json},
    config::{Access, Meter},
    family::{Feature, Object},
    model::cosem::{
        LOGICAL_NAME,
        association_ln::{CLASS, SECRET, method::CHANGE_HLS_SECRET},
    },
};
use dlms::{Data, security::Authentication};
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use std::time::Duration;

/// A request may be lost. But each proof that fails counts towards the meter's lockout.
const MAX_TRIES: u32 = 2;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct PasswordProgress {
    tries: u32,
}

pub(super) async fn change(
    job: &mut Job<'_, '_>,
    new: &NewPassword,
    configured: &Meter,
) -> Step<Box<RawValue>> {
    let access = if new.of == AccessKey::Access { &configured.access } else { &configured.control };
    if access.password().is_none() {
        return Err(fail("this access of the meter uses no password; keys are changed with `rotate_keys`"));
    }
    if job.was_sent() {
        return prove(job, new).await;
    }
    let object = association(job, access)?;
    job.read(object.attribute(LOGICAL_NAME)).await?;
    check_still_wanted(job.command)?;
    let saved = job.collector().vault.stage_password(configured, access, &new.password);
    saved.map_err(|error| fail(format!("the new password cannot be kept, so it is not sent: {error}")))?;
    job.command.save_step(&PasswordProgress { tries: job.command.step::<PasswordProgress>().tries + 1 })?;
    job.prepare_to_send().await?;
    job.hide_secret();
    let secret = Data::Octets(new.password.expose().to_vec());
    let answer = match access.authentication {
        Authentication::Low(_) => job.try_write(object.attribute(SECRET), secret).await?,
        _ if job.family.control.writes_hls_secret => job.try_write(object.attribute(SECRET), secret).await?,
        _ => job.try_invoke(method(object, CHANGE_HLS_SECRET), Some(secret)).await?.map(drop),
    };
    // The next attempt logs in with the access whose password this is.
    Err(answer
        .map_or_else(|refusal| refused("take a new password", &refusal), |()| resume_in(Duration::ZERO)))
}

fn association(job: &Job<'_, '_>, access: &Access) -> Step<Object> {
    let own = (access.client == job.meter().access.client).then_some(Object::ASSOCIATION.obis);
    let named = job.family.control.associations.get(&access.client.to_string()).and_then(|it| it.0);
    job.object(
        Feature(named.or(own)),
        CLASS,
        &format!("known association object for client {}", access.client),
    )
}

/// The login tries the new password first, and then the old one.
async fn prove(job: &mut Job<'_, '_>, new: &NewPassword) -> Step<Box<RawValue>> {
    job.client.log_in().await?;
    if job.client.session.keys.current().password() == Some(&new.password) {
        return Ok(to_json(&json!({"proven": true})));
    }
    if job.command.step::<PasswordProgress>().tries < MAX_TRIES && job.command.may_act() {
        job.command.note_declined(true)?;
        return Err(resume_in(Duration::ZERO));
    }
    let why = "the meter still has its old password; the new one is kept, should it take that up later";
    Err(fail_with(why, &json!({"proven": false})))
}
