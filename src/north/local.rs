//! The Unix socket through which subcommands reach a running daemon: a line of JSON each way.

use crate::{
    command::{Commands, Operation, Outcome},
    report::{Live, Uplink},
    store::Store,
    system::DataDir,
};
use serde::{Deserialize, Serialize};
use std::{io, os::unix::fs::PermissionsExt, path::Path, time::Duration};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::{mpsc, oneshot, watch},
    task::JoinSet,
    time::timeout,
};

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_CLIENTS: usize = 32;
const REQUEST_TIME: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    /// Commit, so that another process sees all that is collected, and tell the uplink's state.
    Sync,
    /// Read the configuration and its overlay again. The answer is whether they are now in force: a
    /// single run keeps to what it started with.
    Reload,
    Command(Operation),
}

/// Where the answer to a `Request::Reload` goes.
pub(crate) type Reload = oneshot::Sender<Result<bool, String>>;

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) store: Store,
    /// Each reload brings new ones.
    pub(crate) commands: watch::Receiver<Commands>,
    pub(crate) reloads: mpsc::UnboundedSender<Reload>,
    pub(crate) uplink: watch::Receiver<Uplink>,
}

/// The caller has claimed the directory, so a socket that lies there is left over from a crash.
pub(crate) fn listen(directory: &DataDir) -> io::Result<UnixListener> {
    let path = directory.socket();
    std::fs::remove_file(&path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
    let listener = UnixListener::bind(&path)?;
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o660))?;
    Ok(listener)
}

impl Server {
    pub(crate) async fn serve(self, listener: UnixListener) {
        let mut clients = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept(), if clients.len() < MAX_CLIENTS => match accepted {
                    Ok((stream, _)) => drop(clients.spawn(self.clone().answer(stream))),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept on the local socket");
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                },
                Some(_) = clients.join_next() => {}
            }
        }
    }

    async fn answer(self, mut stream: UnixStream) -> io::Result<()> {
        let mut line = Vec::new();
        timeout(
            REQUEST_TIME,
            BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line),
        )
        .await??;
        let outcome: Outcome = match serde_json::from_slice(&line) {
            Ok(Request::Command(operation)) => {
                let commands = self.commands.borrow().clone();
                commands.submit(operation).await
            }
            Ok(Request::Reload) => {
                let (reply, answer) = oneshot::channel();
                let _ = self.reloads.send(reply);
                let in_force = answer.await.unwrap_or(Ok(false));
                in_force
                    .and_then(|it| serde_json::value::to_raw_value(&it).map_err(|error| error.to_string()))
            }
            Ok(Request::Sync) => {
                // If the disk fails, that is logged here, and `status` is needed all the more.
                let _ = self.store.commit().inspect_err(|error| tracing::error!("{error}"));
                let live = Live {
                    uplink: self.uplink.borrow().clone(),
                    store_error: self.store.fault().borrow().clone(),
                };
                serde_json::value::to_raw_value(&live).map_err(|error| error.to_string())
            }
            Err(error) => Err(format!("not a request of up to {MAX_REQUEST_BYTES} bytes: {error}")),
        };
        timeout(REQUEST_TIME, stream.write_all(&serde_json::to_vec(&outcome)?)).await?
    }
}

/// `None` if no daemon is running.
pub(crate) async fn ask(data_dir: &Path, request: &Request) -> io::Result<Option<Outcome>> {
    let connect = async {
        let directory = DataDir::open(data_dir)?;
        UnixStream::connect(directory.socket()).await
    };
    let mut stream = match connect.await {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
            return Ok(None);
        }
        connected => connected?,
    };
    let mut answer = Vec::new();
    stream.write_all(&[&serde_json::to_vec(request)?[..], b"\n"].concat()).await?;
    stream.read_to_end(&mut answer).await?;
    if answer.is_empty() {
        return Err(io::Error::other("the daemon stopped before it answered"));
    }
    Ok(Some(serde_json::from_slice(&answer)?))
}
