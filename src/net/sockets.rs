//! Sockets that bear other hosts' addresses.

use std::io;
use std::io::ErrorKind::{AddrInUse, AddrNotAvailable};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::routes::Egress;
use super::{Family, Mark, PROXY_PORT};
use crate::wire::ip::Flow;

const BACKLOG: i32 = 1024;
/// The ports that we connect from in a viewer's name. The viewer cannot know that one is taken, and
/// a connection of its own from there to the same origin would hang. So these lie below the ports that
/// Linux, Windows and macOS choose from by default, and above those of older systems.
const UPSTREAM_PORTS: Range<u16> = 10_000..32_768;
const MAX_PORT_TRIES: usize = 32;
/// With these settings, a peer that has vanished is noticed after about two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Opens a non-blocking socket that is bound to `address`, which need not be the box's.
pub fn transparent(address: SocketAddr, kind: Type, mark: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    match address {
        SocketAddr::V4(_) => socket.set_ip_transparent_v4(true)?,
        SocketAddr::V6(_) => socket.set_ip_transparent_v6(true)?,
    }
    socket.set_mark(mark)?;
    socket.set_reuse_address(address.port() != 0)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Listens where TPROXY delivers. An accepted socket's local address is the one that the viewer
/// asked for.
pub fn listen(family: Family) -> io::Result<TcpListener> {
    let socket = transparent(
        (family.loopback(), PROXY_PORT).into(),
        Type::STREAM,
        Mark::Listener.within(0),
    )?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Opens a socket at a viewer's `address`, whose packets leave the box as the viewer's own do.
pub fn as_viewer(address: SocketAddr, kind: Type, egress: Egress) -> io::Result<Socket> {
    let socket = transparent(address, kind, Mark::Upstream.within(egress.mark))?;
    if egress.interface.is_some() {
        // The option is the same for both families.
        socket.bind_device_by_index_v4(egress.interface)?;
    }
    Ok(socket)
}

/// Connects to the origin from the viewer's address.
pub async fn connect(flow: Flow, egress: Egress) -> io::Result<TcpStream> {
    let attempt = async |port| {
        let socket = as_viewer(SocketAddr::new(flow.from.ip(), port), Type::STREAM, egress)?;
        TcpSocket::from_std_stream(socket.into()).connect(flow.to).await
    };
    // With the viewer's own port, the two connections could not be told apart.
    let ports = std::iter::repeat_with(|| fastrand::u16(UPSTREAM_PORTS));
    for port in ports.filter(|&port| port != flow.from.port()).take(MAX_PORT_TRIES) {
        match attempt(port).await {
            Err(error) if matches!(error.kind(), AddrInUse | AddrNotAvailable) => {}
            outcome => return outcome.and_then(|stream| tune(&stream).map(|()| stream)),
        }
    }
    Err(AddrInUse.into())
}

/// Connects from the box's own address, and returns the flow from there to `server` too.
pub async fn connect_as_box(
    server: SocketAddr,
    patience: Duration,
) -> io::Result<(TcpStream, Flow)> {
    let stream = tokio::time::timeout(patience, TcpStream::connect(server)).await??;
    tune(&stream)?;
    let flow = Flow { from: stream.local_addr()?, to: server };
    Ok((stream, flow))
}

/// Turns Nagle's algorithm off and keepalives on.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE)
}

/// Makes dropping the stream reset the connection.
pub fn abort(stream: &TcpStream) {
    let _ = socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

/// Sends a packet that was being forwarded back into the box, marked for local delivery.
#[derive(Debug)]
pub struct Reinjector(Socket);

impl Reinjector {
    pub fn open(family: Family) -> io::Result<Self> {
        // A raw socket of this protocol takes whole IP packets, and receives nothing.
        let protocol = Protocol::from(nix::libc::IPPROTO_RAW);
        let socket = Socket::new(
            family.pick(Domain::IPV4, Domain::IPV6),
            Type::RAW.nonblocking(),
            Some(protocol),
        )?;
        socket.set_mark(Mark::Local.within(0))?;
        // The policy rules tell our packets from a reverse-path look-up by this.
        socket.bind_device(Some(b"lo"))?;
        Ok(Self(socket))
    }

    pub fn send(&self, packet: &[u8], destination: IpAddr) -> io::Result<()> {
        self.0.send_to(packet, &SocketAddr::new(destination, 0).into()).map(drop)
    }
}
