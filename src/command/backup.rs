//! The `backup` operation. Its file is always encrypted, because it leaves the box.

use super::{Status, run::Run};
use crate::{
    backup,
    link::{self, Url},
    model::age_key::Recipient,
    system::DataDir,
};
use serde::Deserialize;
use serde_json::json;
use std::path::Path;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Backup {
    pub(super) recipient: Recipient,
    /// The file is sent here with an HTTP PUT.
    pub(super) upload: Option<Url>,
}

pub(super) async fn carry_out(run: &Run, Backup { recipient, upload }: &Backup) -> Result<Status, Status> {
    run.halt().map_or(Ok(()), Err)?;
    run.announce();
    run.store().commit()?;
    let config = run.config();
    let origin =
        config.origin.as_ref().ok_or_else(|| Status::rejected("the configuration comes from no file"))?;
    let data_dir = &config.unit.data_dir;
    let file = std::path::absolute(DataDir::backup_file(data_dir)).map_err(Status::failed)?;
    let (from, to, key, now) = (origin.file.clone(), file.clone(), recipient.clone(), run.now());
    let made = tokio::task::spawn_blocking(move || {
        anyhow::Ok((backup::create(&from, &to, Some(&key), now)?, digest(&to)?))
    });
    let (manifest, (bytes, sha256)) =
        made.await.map_err(Status::failed)?.map_err(|error| Status::failed(format!("{error:#}")))?;
    let mut result = json!({"bytes": bytes, "sha256": sha256, "left_out": manifest.left_out});
    if let Some(url) = upload {
        run.unless_halted(link::upload(url, &file)).await?.map_err(|why| {
            Status::failed(format!("the backup is in {}, and the upload has failed: {why}", file.display()))
        })?;
        let _ = std::fs::remove_file(&file);
        result["uploaded"] = url.shown().into();
    } else {
        result["file"] = json!(file);
        result["route"] = json!(config.web.as_ref().map(|_| "/api/backup"));
    }
    manifest.note_as_last(data_dir).map_err(Status::failed)?;
    Ok(Status::done(&result))
}

/// The file's size, and its SHA-256 in hex.
fn digest(file: &Path) -> std::io::Result<(u64, String)> {
    Ok((file.metadata()?.len(), hex::encode(super::download::digest(file)?)))
}
