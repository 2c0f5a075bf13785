//! A meter's firmware image, fetched once for all the meters of a command.

use super::{Status, Upgrade, download, run::Run};
use crate::{config::hex_digits, document::encoding, link, system};
use base64::{Engine, prelude::BASE64_STANDARD};
use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
};
use tokio::sync::OwnedSemaphorePermit;

const MAX_IMAGE_BYTES: u64 = 16 << 20;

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
}

pub(super) async fn fetch(run: &Run, upgrade: &Upgrade) -> Result<(), Status> {
    let _room = run.unless_halted(run.commands.room_for_image()).await?;
    let path = run.commands.around().vault.image_file(&run.queued.id);
    let wanted = upgrade.sha256.as_ref().and_then(|digest| hex_digits(digest).ok());
    let checked = || {
        let is_right = |_: &Image| {
            wanted.as_ref().is_none_or(|wanted| download::digest(&path).is_ok_and(|it| it == *wanted))
        };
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
        (Some(url), ..) => {
            let terms = link::Terms { limit: MAX_IMAGE_BYTES, rate: None, report: &|_| run.announce() };
            return download::persevere(run, url, path, &terms).await;
        }
        (_, Some(text), _) => BASE64_STANDARD
            .decode(text.split_whitespace().collect::<String>())
            .map_err(|_| Status::failed("image: this is not base64"))?,
        (.., file) => encoding::read_limited(file.as_deref().unwrap_or(Path::new("")), MAX_IMAGE_BYTES)
            .map_err(|error| Status::failed(format!("cannot read the file: {error}")))?,
    };
    system::replace_file(path, &bytes)
        .map_err(|error| Status::failed(format!("cannot keep the image: {error}")))
}
