//! The server's application layer.
//!
//! Implement [`Device`], and keep one [`Association`] for each client on each connection. It turns
//! request APDUs into response APDUs and knows nothing of the link, so the caller joins the layers
//! and may rewrite, route or delay what passes between them:
//!
//! ```text
//! // HDLC: hdlc::Deframer gives frames; keep one hdlc::Station beside each association.
//! match station.receive(&frame) {
//!     Some(hdlc::Event::Request(apdu)) => station.respond(&association.handle(&mut device, &apdu)),
//!     Some(_) => association = Association::new(client),
//!     None => {}
//! }
//! for frame in station.transmit() { send(frame.to_bytes()) }
//!
//! // Wrapper: wrapper::Deframer gives packets.
//! let apdu = association.handle(&mut device, &packet.apdu);
//! send(Packet { source: packet.destination, destination: packet.source, apdu }.to_bytes());
//! ```

mod admission;
mod association;
mod device;
mod general_blocks;
mod guard;
mod services;
mod session;
mod stream;

pub use association::Association;
pub use device::{Answer, Device, Event, Policy};
