//! The TCP and UDP ports to which meters push.

use super::{Intake, Place, ear::Ear};
use crate::{config::Listener, link};
use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    time::Duration,
};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream, UdpSocket},
    task::yield_now,
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

/// Of one listener. A further one takes the place of another.
const MAX_CONNECTIONS: usize = 128;
/// UDP senders whose unfinished pushes are kept.
const MAX_SENDERS: usize = 64;
/// The kernel drops datagrams that find this full, whoever has sent them.
const UDP_BUFFER_BYTES: usize = 2 << 20;

pub(crate) async fn listen(intake: Intake, listener: Listener) {
    match listener {
        Listener::Tcp(address) => {
            let socket = link::keep_binding(address, || TcpListener::bind(address)).await;
            info!("listening for pushes on {listener}");
            accept(&intake, socket).await;
        }
        Listener::Udp(address) => {
            let socket = link::keep_binding(address, || UdpSocket::bind(address)).await;
            let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(UDP_BUFFER_BYTES);
            info!("listening for pushes on {listener}");
            receive(&intake, socket).await;
        }
    }
}

async fn accept(intake: &Intake, socket: TcpListener) {
    let mut open: Vec<(IpAddr, AbortOnDropHandle<()>)> = Vec::new();
    loop {
        let Ok((stream, peer)) =
            socket.accept().await.inspect_err(|error| warn!("cannot accept a push: {error}"))
        else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        open.retain(|(_, reader)| !reader.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            // The oldest connection of the peer that has the most.
            let mut counts = HashMap::<IpAddr, usize>::new();
            open.iter().for_each(|(peer, _)| *counts.entry(*peer).or_default() += 1);
            drop(open.remove((0..open.len()).rev().max_by_key(|place| counts[&open[*place].0]).unwrap_or(0)));
        }
        let peer = peer.ip().to_canonical();
        open.push((peer, AbortOnDropHandle::new(tokio::spawn(read(stream, intake.ear(Place::Peer(peer)))))));
        yield_now().await;
    }
}

async fn read(mut stream: TcpStream, mut ear: Ear) {
    let _ = link::keep_alive(&stream);
    let mut buffer = vec![0; 2048];
    while let Ok(count @ 1..) = stream.read(&mut buffer).await {
        ear.hear(&buffer[..count]);
        yield_now().await;
    }
    // What is left unfinished is counted.
    ear.hear_datagram(&[]);
}

async fn receive(intake: &Intake, socket: UdpSocket) {
    let (mut ears, mut buffer) = (VecDeque::<(SocketAddr, Ear)>::new(), vec![0; 1 << 16]);
    loop {
        let Ok((count, peer)) = socket.recv_from(&mut buffer).await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let known = ears.iter().position(|(known, _)| *known == peer).and_then(|place| ears.remove(place));
        let mut ear = known.map_or_else(|| intake.ear(Place::Peer(peer.ip().to_canonical())), |(_, ear)| ear);
        ear.hear_datagram(&buffer[..count]);
        ears.push_front((peer, ear));
        ears.truncate(MAX_SENDERS);
        yield_now().await;
    }
}
