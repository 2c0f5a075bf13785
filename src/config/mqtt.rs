//! `[mqtt]`: the uplink.

use super::{Host, Table, Unit, check_name, secret::Source, tls};
use crate::document::{Mistake, Period};
use serde::Deserialize;
use std::{path::PathBuf, sync::Arc, time::Duration};
use zeroize::Zeroizing;

pub(crate) struct Mqtt {
    pub(crate) host: Host,
    pub(crate) tls: Option<Arc<rustls::ClientConfig>>,
    pub(crate) login: Option<(String, Zeroizing<String>)>,
    pub(crate) client_id: String,
    /// Every topic begins with this: `meterhub/<unit>`.
    pub(crate) root: String,
    pub(crate) protocol: Protocol,
    pub(crate) keep_alive: Duration,
    /// Messages a second.
    pub(crate) rate: u32,
    pub(crate) once_timeout: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub(crate) enum Protocol {
    #[default]
    #[serde(rename = "auto")]
    Auto,
    #[serde(rename = "5")]
    V5,
    #[serde(rename = "3.1.1")]
    V311,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    url: String,
    username: Option<String>,
    password: Option<Source>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    client_id: Option<String>,
    prefix: Option<String>,
    #[serde(default)]
    protocol: Protocol,
    keep_alive: Option<Period>,
    rate: Option<u32>,
    once_timeout: Option<Period>,
}

impl Keys {
    pub(super) fn resolve(self, table: &Table<'_>, unit: &Unit) -> Result<Mqtt, Mistake> {
        let (secure, host) = parse_url(&self.url).map_err(|cause| table.mistake("url", cause))?;
        let files = tls::Files { ca: self.ca_file, cert: self.cert_file, key: self.key_file };
        if !secure {
            let tls_only = [
                ("ca_file", files.ca.is_some()),
                ("cert_file", files.cert.is_some()),
                ("key_file", files.key.is_some()),
            ];
            table.forbid(&tls_only, "certificates are used only with an mqtts:// url")?;
        }
        let login = match (self.username, &self.password) {
            (Some(name), Some(password)) => Some((name, password.text(table, "password")?)),
            (Some(name), None) => Some((name, Zeroizing::default())),
            (None, Some(_)) => return Err(table.mistake("username", "a password needs a username")),
            (None, None) => None,
        };
        let prefix = self.prefix.unwrap_or_else(|| "meterhub".to_owned());
        prefix.split('/').try_for_each(check_name).map_err(|cause| table.mistake("prefix", cause))?;
        let client_id = self.client_id.unwrap_or_else(|| format!("meterhub-{}", unit.id));
        table.within("client_id", client_id.len(), 1, 300)?;
        Ok(Mqtt {
            host,
            tls: secure.then(|| files.client_config(table)).transpose()?,
            login,
            client_id,
            root: format!("{prefix}/{}", unit.id),
            protocol: self.protocol,
            keep_alive: table.period(
                "keep_alive",
                self.keep_alive.unwrap_or(Period::seconds(60)),
                "5s",
                "18h",
            )?,
            rate: table.within("rate", self.rate.unwrap_or(50), 1, 100_000)?,
            once_timeout: table.period(
                "once_timeout",
                self.once_timeout.unwrap_or(Period::seconds(15)),
                "100ms",
                "1d",
            )?,
        })
    }
}

fn parse_url(url: &str) -> Result<(bool, Host), String> {
    if url.contains('@') {
        return Err("put the login into `username` and `password`, which stay out of logs".to_owned());
    }
    let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
    let (secure, port) = match scheme.to_ascii_lowercase().as_str() {
        "mqtt" | "tcp" => (false, 1883),
        "mqtts" | "ssl" | "tls" => (true, 8883),
        _ => return Err("a broker's url begins with mqtts:// (TLS) or mqtt:// (plain)".to_owned()),
    };
    Ok((secure, Host::parse(rest.trim_end_matches('/'), Some(port))?))
}
