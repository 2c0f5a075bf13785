//! G3-PLC: one wrapper packet in each UDP datagram, and an address for each meter.

use std::sync::Arc;

use dlms::wrapper::Packet;
use tokio::net::UdpSocket;
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::Segment;
use crate::session::LOGICAL_DEVICE;
use crate::{Meter, lock};

/// An MTU of 1280, less the IPv6 and UDP headers. Longer datagrams are dropped.
const LONGEST_DATAGRAM: usize = 1280 - 40 - 8;
const GENERAL_BLOCK: u8 = 0xE0;
const QUEUE: usize = 64;

impl Segment {
    /// A socket in memory: datagrams to `meter`, and datagrams from it.
    pub fn connect_g3(&self, meter: &Meter) -> (Sender<Vec<u8>>, Receiver<Vec<u8>>) {
        let (segment, node) = (self.clone(), lock(&self.0).index(meter));
        let (to_meter, mut requests) = mpsc::channel::<Vec<u8>>(QUEUE);
        let (replies, from_meter) = mpsc::channel(QUEUE);
        tokio::spawn(async move {
            while let Some(datagram) = requests.recv().await {
                let replies = replies.clone();
                // As with UDP, a reply is dropped if the receiver's queue is full.
                segment.take_datagram(node, &datagram, move |reply| drop(replies.try_send(reply)));
            }
        });
        (to_meter, from_meter)
    }

    /// Lets `meter` answer on a real socket, until that fails.
    pub async fn serve_g3(&self, meter: &Meter, socket: UdpSocket) {
        let (socket, node) = (Arc::new(socket), lock(&self.0).index(meter));
        let mut buffer = vec![0; 2 * LONGEST_DATAGRAM];
        while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
            let socket = socket.clone();
            self.take_datagram(node, &buffer[..length], move |reply| {
                let socket = socket.clone();
                tokio::spawn(async move { socket.send_to(&reply, peer).await });
            });
        }
    }

    fn take_datagram(&self, node: usize, datagram: &[u8], send: impl Fn(Vec<u8>) + Send + 'static) {
        let Ok((Packet { source: client, destination: LOGICAL_DEVICE, apdu }, [])) =
            Packet::decode_prefix(datagram)
        else {
            return;
        };
        let drops_general_blocks = lock(&self.0).spec.drops_general_blocks;
        let deliver = move |apdu: Vec<u8>| {
            if drops_general_blocks && apdu.first() == Some(&GENERAL_BLOCK) {
                return;
            }
            let reply = Packet { source: LOGICAL_DEVICE, destination: client, apdu }.to_bytes();
            if reply.len() <= LONGEST_DATAGRAM {
                send(reply);
            }
        };
        if datagram.len() <= LONGEST_DATAGRAM {
            tokio::spawn(self.clone().exchange(node, client, apdu, (), deliver));
        }
    }
}
