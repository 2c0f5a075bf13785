//! Records when each part of the configuration was changed, by any interface, and writes the programming
//! journal.

use super::{clock_threshold, journal::Journal, table_codes::Table};
use crate::{
    config::{Config, Number, Peer},
    model::Utc,
    north::gateway::Gateway,
    store::{self, Store},
    system::locked,
};
use dlms::security::Authentication;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use tracing::error;

const MARKS: &str = "marks";

const PUSH_MODE: u16 = 52;
const MASTER_KEY: u16 = 58;
pub(super) const FIRMWARE: u16 = 65;
const CLOCK_THRESHOLD: u16 = 241;
/// For the reader and the configurator, these are the event codes for the password, the encryption key and
/// the authentication key.
const SECRETS: [(u16, [u16; 3]); 2] = [(32, [13, 53, 69]), (48, [14, 55, 57])];

/// For each event code, a digest of the settings that it covers, and the time of their last change.
type Marks = BTreeMap<u16, (String, Utc)>;

pub(super) fn last(store: &Store, code: u16) -> store::Result<Option<Utc>> {
    Ok(store.memo::<Marks>(MARKS)?.and_then(|marks| marks.get(&code).map(|(_, time)| *time)))
}

pub(super) async fn watch(gateway: &Gateway) {
    let mut configs = gateway.services.configs.clone();
    configs.mark_changed();
    while configs.changed().await.is_ok() {
        let gateway = gateway.clone();
        let noting = move || {
            let _guard = locked(&gateway.unit.changing);
            note_or_log(&gateway, None);
        };
        let _ = tokio::task::spawn_blocking(noting).await;
    }
}

/// The caller must hold `changing`. If this fails, the change is recorded together with the next change.
pub(super) fn note_or_log(gateway: &Gateway, author: Option<Peer>) {
    let _ = note(gateway, author).inspect_err(|error| error!("{error}"));
}

fn note(gateway: &Gateway, author: Option<Peer>) -> store::Result<()> {
    let (store, now) = (&gateway.services.store, gateway.services.clock.now());
    let before: Marks = store.memo(MARKS)?.unwrap_or_default();
    let mut marks = before.clone();
    for (code, digest) in store.in_one_view(|| digests(&gateway.services.config(), store))? {
        let digest = hex::encode(&digest.finalize()[..8]);
        if before.get(&code).is_none_or(|(known, _)| *known != digest)
            && marks.insert(code, (digest, now)).is_some()
        {
            Journal::Programming.add(gateway, code, author.map(|peer| (peer, 0)))?;
        }
    }
    if marks == before { Ok(()) } else { store.keep_memo(MARKS, &marks).and_then(|()| store.commit()) }
}

fn digests(config: &Config, store: &Store) -> store::Result<BTreeMap<u16, Sha256>> {
    let mut digests = BTreeMap::<u16, Sha256>::new();
    let mut feed = |code, bytes: &[u8]| digests.entry(code).or_default().update(bytes);
    let [list, direct, policies, tasks] = Table::ALL.map(Table::event);
    [list, direct, policies].into_iter().for_each(|code| feed(code, &[]));
    let channels = config.buses.keys().map(|bus| Ok((bus, store.number(Number::Network, bus)?)));
    let channels = channels.collect::<store::Result<BTreeMap<_, _>>>()?;
    for (name, meter) in &config.meters {
        let channel = channels.get(&meter.bus.name).copied().flatten();
        let place = (channel, meter.address, &meter.host, &meter.node, meter.bus.sign_on.address());
        feed(list, format!("{:?}", (name, &meter.meter_id, &meter.model, place)).as_bytes());
        if meter.direct {
            feed(direct, format!("{:?}", (name, store.number(Number::Direct, name)?, channel)).as_bytes());
        }
        feed(policies, &[name.as_bytes(), &meter.access.digest, &meter.control.digest].concat());
        feed(policies, meter.control.master_key.clone().unwrap_or_default().expose());
    }
    let gateway = &config.gateway;
    for (id, task) in &gateway.tasks {
        feed(tasks, format!("{:?}", (id, &task.meters, &task.order)).as_bytes());
    }
    feed(tasks, &[]);
    feed(PUSH_MODE, format!("{:?}", (&gateway.push.to, gateway.push.retry, gateway.push.mask)).as_bytes());
    feed(FIRMWARE, env!("CARGO_PKG_VERSION").as_bytes());
    feed(CLOCK_THRESHOLD, &[clock_threshold(config)]);
    for (client, [password, encryption, authentication]) in SECRETS {
        let Some(access) = gateway.clients.get(&client).map(|client| &client.access) else { continue };
        let keys = access.keys();
        let (first, second) = keys.expose().split_at(keys.expose().len() / 2);
        feed(encryption, first);
        feed(authentication, second);
        feed(MASTER_KEY, access.master_key.clone().unwrap_or_default().expose());
        if let Authentication::Low(secret)
        | Authentication::High(secret)
        | Authentication::Md5(secret)
        | Authentication::Sha1(secret)
        | Authentication::Sha256(secret) = &access.authentication
        {
            feed(password, secret.expose());
        }
    }
    Ok(digests)
}
