//! The client's sockets: commands out, acknowledgements and media in.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::mpsc::{self, Receiver, Sender};
use std::{io, thread};

use millpond::clock::Instant;
use millpond::wire::dsmcc::Command;
use socket2::SockRef;

/// Key frames come in bursts. The kernel grants no more than `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;

pub struct Link {
    commands: UdpSocket,
    arrivals: Receiver<io::Result<Vec<u8>>>,
}

impl Link {
    pub fn open(server: SocketAddr, media_port: Option<u16>) -> io::Result<Self> {
        let (sender, arrivals) = mpsc::channel();
        let commands = listen(server, 0, sender.clone())?;
        if let Some(port) = media_port {
            listen(server, port, sender)?;
        }
        Ok(Self { commands, arrivals })
    }

    pub fn send(&self, command: Command) -> io::Result<()> {
        self.commands.send(&command.encode()).map(drop)
    }

    /// Returns the next datagram from the server, or `None` at the deadline.
    pub fn receive(&self, deadline: Instant) -> io::Result<Option<Vec<u8>>> {
        let wait = deadline.saturating_duration_since(Instant::now());
        self.arrivals.recv_timeout(wait).ok().transpose()
    }
}

fn listen(server: SocketAddr, port: u16, to: Sender<io::Result<Vec<u8>>>) -> io::Result<UdpSocket> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, port))?;
    socket.connect(server)?;
    SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
    let reader = socket.try_clone()?;
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while to.send(reader.recv(&mut buffer).map(|len| buffer[..len].to_vec())).is_ok() {}
    });
    Ok(socket)
}
