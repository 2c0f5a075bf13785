//! A meter's firmware image, fetched once for all the meters of a command.

use super::{Status, Upgrade, run::Run};
use crate::{config::hex_digits, document::encoding, link, system};
use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};
use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
    time::Duration,
};
use tokio::sync::OwnedSemaphorePermit;

const MAX_IMAGE_BYTES: u64 = 16 << 20;
/// Tries in a row that add nothing, for a command that names no expiry.
const ATTEMPTS: u32 = 5;

pub(crate) struct Image {
    file: File,
    pub(crate) size: u64,
    _room: Option<OwnedSemaphorePermit>,
}

impl Image {
    pub(crate) fn block(&self, number: u64, block_size: u64) -> io::Result<Vec<u8>> {
        let start = number * block_size;
        let mut bytes = vec![0; block_size.min(self.size.saturating_sub(start)) as usize];
        self.file.read_exact_at(&mut bytes, start).map(|()| bytes)
    }

    fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { size: file.metadata()?.len(), file, _room: None })
    }

    fn digest(&self) -> io::Result<Vec<u8>> {
        const PIECE: u64 = 1 << 16;
        let mut digest = Sha256::new();
        for piece in 0..self.size.div_ceil(PIECE) {
            digest.update(self.block(piece, PIECE)?);
        }
        Ok(digest.finalize().to_vec())
    }
}

pub(super) async fn fetch(run: &Run, upgrade: &Upgrade) -> Result<(), Status> {
    let _room = run.unless_halted(run.commands.room_for_image()).await?;
    let path = run.commands.around().vault.image_file(&run.queued.id);
    let wanted = upgrade.sha256.as_ref().and_then(|digest| hex_digits(digest).ok());
    let checked = || {
        let is_right =
            |image: &Image| wanted.as_ref().is_none_or(|wanted| image.digest().is_ok_and(|it| it == *wanted));
        Image::open(&path).ok().filter(is_right)
    };
    let mut image = checked();
    // What a power cut has left of a download may be damaged, so that gets a second go.
    for _ in 0..1 + usize::from(path.exists()) {
        if image.is_none() {
            run.unless_halted(obtain(run, upgrade, &path)).await??;
            image = checked();
            image.is_none().then(|| fs::remove_file(&path));
        }
    }
    let image = image.ok_or_else(|| Status::failed("the image does not have this sha256"))?;
    if image.size == 0 {
        return Err(Status::failed("the image is empty"));
    }
    let _ = run.image.set(Image { _room, ..image });
    Ok(())
}

async fn obtain(run: &Run, upgrade: &Upgrade, path: &Path) -> Result<(), Status> {
    let bytes = match (&upgrade.url, &upgrade.image, &upgrade.file) {
        (Some(url), ..) => return download(run, url, path).await,
        (_, Some(text), _) => BASE64_STANDARD
            .decode(text.split_whitespace().collect::<String>())
            .map_err(|_| Status::failed("image: this is not base64"))?,
        (.., file) => encoding::read_limited(file.as_deref().unwrap_or(Path::new("")), MAX_IMAGE_BYTES)
            .map_err(|error| Status::failed(format!("cannot read the file: {error}")))?,
    };
    system::replace_file(path, &bytes)
        .map_err(|error| Status::failed(format!("cannot keep the image: {error}")))
}

async fn download(run: &Run, url: &link::Url, path: &Path) -> Result<(), Status> {
    run.announce();
    let (mut failures, mut most) = (0, 0);
    while let Err(error) = link::download(url, path, MAX_IMAGE_BYTES).await {
        let size = fs::metadata(path).map_or(0, |file| file.len());
        (failures, most) = if size > most { (0, size) } else { (failures + 1, most) };
        if !error.may_pass || (failures >= ATTEMPTS && run.request.expires.is_none()) {
            return Err(Status::failed(format!("cannot download {}: {error}", url.shown())));
        }
        tokio::time::sleep(Duration::from_millis(500 << failures.min(9))).await;
    }
    Ok(())
}
