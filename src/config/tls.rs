//! Certificates for the uplink.

use super::Table;
use crate::document::{Mistake, encoding};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

const MAX_PEM_BYTES: u64 = 1 << 20;

pub(super) struct Files {
    pub(super) ca: Option<PathBuf>,
    pub(super) cert: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
}

impl Files {
    pub(super) fn client_config(&self, table: &Table<'_>) -> Result<Arc<ClientConfig>, Mistake> {
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is small and builds for ARM")]
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|error| table.mistake("url", error))?
            .with_root_certificates(self.roots(table)?);
        let config = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => {
                let key = PrivateKeyDer::from_pem_slice(read(table, "key_file", key)?.as_bytes()).map_err(
                    |_| table.mistake("key_file", "this file holds no unencrypted private key in PEM form"),
                )?;
                builder.with_client_auth_cert(certificates(table, "cert_file", cert)?, key).map_err(
                    |error| {
                        table.mistake("key_file", format!("this key cannot be used with cert_file: {error}"))
                    },
                )?
            }
            (None, None) => builder.with_no_client_auth(),
            (Some(_), None) => return Err(table.mistake("key_file", "a client certificate needs its key")),
            (None, Some(_)) => return Err(table.mistake("cert_file", "a key needs its client certificate")),
        };
        Ok(Arc::new(config))
    }

    fn roots(&self, table: &Table<'_>) -> Result<RootCertStore, Mistake> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca {
            Some(path) => certificates(table, "ca_file", path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if roots.is_empty() {
            return Err(
                table.mistake("ca_file", "there is no certificate to trust; name the broker's CA here")
            );
        }
        Ok(roots)
    }
}

fn read(table: &Table<'_>, key: &str, path: &Path) -> Result<String, Mistake> {
    let path = table.directory.join(path);
    let bytes = encoding::read_limited(&path, MAX_PEM_BYTES)
        .map_err(|error| table.mistake(key, format!("cannot read {}: {error}", path.display())))?;
    encoding::decode(&bytes).map_err(|_| table.mistake(key, format!("{} is not PEM text", path.display())))
}

fn certificates(table: &Table<'_>, key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Mistake> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read(table, key, path)?.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| table.mistake(key, format!("{} holds no certificate in PEM form", path.display())))
}
