//! TCP and UDP lines.

use super::{Line, Port};
use crate::config::Host;
use socket2::{Domain, Socket, Type};
use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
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

/// A name such as `fe80::1%plc0` resolves with its interface as the scope id.
async fn resolve(host: &Host) -> io::Result<SocketAddr> {
    Ok(lookup_host((host.name.as_str(), host.port)).await?.next().ok_or(io::ErrorKind::NotFound)?)
}

pub(super) async fn udp(host: &Host, local_port: u16) -> io::Result<Line> {
    let peer = resolve(host).await?;
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, None)?;
    // Visits share a fixed port, and the kernel sorts the answers by their sender.
    socket.set_reuse_address(local_port != 0)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::new(any, local_port).into())?;
    socket.connect(&peer.into())?;
    // Until it was connected, the socket could catch another meter's packet.
    let socket = std::net::UdpSocket::from(socket);
    while socket.recv(&mut [0]).is_ok() {}
    Ok(Box::new(Datagrams(UdpSocket::from_std(socket)?)))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_link_local_address_keeps_its_interface() {
        let peer = resolve(&Host { name: "fe80::781d:ff:fe00:1%lo".to_owned(), port: 61_616 }).await.unwrap();
        assert_eq!(peer.to_string(), "[fe80::781d:ff:fe00:1%1]:61616");
    }
}
