//! Senders and receivers for npemu: one reliable transport under pluggable congestion control.
//!
//! Both ends exchange real IP packets with TCP headers. They do no I/O and read no clock: packets and
//! the time go in, headers and the next deadline come out. The payload never passes through them, so a
//! simulator can leave it out and a file transfer can read and write it in place.
//!
//! ```
//! use npemu_dataplane::{Params, units::Nanos};
//! use npemu_endhost::{Connection, MAX_HEADER, Protocol, Receiver, Sender, Settings};
//!
//! let settings = Settings::new(Protocol::Sack, Params::default())?;
//! let (source, destination) = ("10.0.0.1:4000".parse()?, "10.0.0.2:5001".parse()?);
//! let connection = Connection::new(source, destination, 1000).with_bytes(Some(50_000));
//! let (mut sender, mut receiver) = (Sender::new(&settings, connection)?, Receiver::new(2));
//!
//! let (now, mut packet) = (Nanos::ZERO, [0; MAX_HEADER]);
//! while let Some(data) = sender.poll_transmit(now, &mut packet) {
//!     receiver.handle_packet(now, &packet[..data.stored_len], data.wire_len);
//!     if let Some(ack) = receiver.poll_transmit(now, &mut packet) {
//!         sender.handle_packet(now, &packet[..ack.stored_len], ack.wire_len);
//!     }
//! }
//! assert!(sender.is_done());
//! assert_eq!(receiver.status().bytes, 50_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod echo;
mod law;
mod packet;
pub mod probe;
mod protocol;
mod receiver;
mod sender;
mod settings;
mod status;

use std::net::IpAddr;

pub use packet::{Identity, MAX_HEADER, Transmit};
pub use protocol::Protocol;
pub use receiver::{Payload, Receiver};
pub use sender::{Connection, Sender};
pub use settings::Settings;
pub use status::{Feedback, Mode, ReceiverStatus, SenderStatus};

/// Why a protocol or connection cannot be set up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No protocol has this name.
    #[error("unknown protocol `{0}`; use one of {names}", names = Protocol::ALL.iter().map(|protocol| protocol.name()).collect::<Vec<_>>().join(", "))]
    UnknownProtocol(String),
    /// One address is IPv4 and the other IPv6.
    #[error("cannot send from {from} to {to}; use two IPv4 or two IPv6 addresses")]
    #[non_exhaustive]
    MixedFamilies {
        /// The source.
        from: IpAddr,
        /// The destination.
        to: IpAddr,
    },
    /// The packet has no room for data, or is too long for IP.
    #[error("a packet of {packet_size} bytes is out of range; use {} to 65535, as the headers take {headers}", headers + 1)]
    #[non_exhaustive]
    PacketSize {
        /// The size asked for.
        packet_size: usize,
        /// The bytes of header in each packet.
        headers: usize,
    },
}
