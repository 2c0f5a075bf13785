//! TCP and UDP lines.

use super::{Line, Port};
use crate::config::Host;
use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UdpSocket, lookup_host},
};

/// A lost SYN is sent again after 1 s and 3 s, whatever the meters' own timeout.
const MIN_CONNECT_TIME: Duration = Duration::from_secs(5);

pub(super) async fn tcp(host: &Host, timeout: Duration) -> io::Result<Line> {
    let connecting = TcpStream::connect((host.name.as_str(), host.port));
    let stream = tokio::time::timeout(timeout.max(MIN_CONNECT_TIME), connecting).await??;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

pub(super) async fn udp(host: &Host) -> io::Result<Line> {
    let peer = lookup_host((host.name.as_str(), host.port)).await?.next().ok_or(io::ErrorKind::NotFound)?;
    let any: SocketAddr =
        if peer.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = UdpSocket::bind(any).await?;
    socket.connect(peer).await?;
    Ok(Box::new(Datagrams(socket)))
}

impl Port for TcpStream {}

struct Datagrams(UdpSocket);

impl Port for Datagrams {}

impl AsyncRead for Datagrams {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        std::task::ready!(self.0.poll_recv(context, buffer))?;
        if buffer.filled().len() == before {
            // An empty datagram would read as the end of the line.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Datagrams {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.poll_send(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
