//! One viewer's session. Its sockets are read in turn and never waited on, so that no server is
//! charged for waking it.

use std::io::{ErrorKind, IoSliceMut, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use millpond::net::udp;
use millpond::wire::Micros;
use millpond::wire::rtsp::{Frame, Framer, Message, url};
use millpond::wire::sdp::Sdp;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::{TimeSpec, TimeValLike};
use socket2::{Domain, Socket, Type};

use crate::Result;

const BUFFER_BYTES: usize = 4 << 20;
const AT_ONCE: usize = 32;
const MAX_DATAGRAM: usize = 2 << 10;

pub struct Client {
    pub sdp: Vec<u8>,
    url: String,
    stream: TcpStream,
    framer: Framer,
    session: Option<String>,
    cseq: u32,
    ports: Vec<[UdpSocket; 2]>,
    /// Interleaved packets that came before the reply to PLAY.
    early: Vec<(usize, Vec<u8>)>,
}

/// Reads the wall clock, which is what the kernel stamps datagrams with.
pub fn now() -> Micros {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().into()
}

impl Client {
    /// Connects `from` one of this host's addresses, or else from the one that the kernel picks.
    pub fn play(url: &str, over_tcp: bool, from: Option<IpAddr>) -> Result<Self> {
        let server = url.split('/').nth(2).ok_or("a URL is like rtsp://host:port/title")?;
        let stream = match from {
            Some(from) => connect_from(from, server.parse()?)?,
            None => TcpStream::connect(server)?,
        };
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(20)))?;
        let _ = setsockopt(&stream, sockopt::RcvBufForce, &BUFFER_BYTES);
        let mut client = Self {
            sdp: Vec::new(),
            url: url.into(),
            stream,
            framer: Framer::default(),
            session: None,
            cseq: 0,
            ports: Vec::new(),
            early: Vec::new(),
        };
        client.sdp = client.ask(Message::request("DESCRIBE", url))?.body().into();
        for (number, track) in Sdp::parse(&client.sdp).tracks.iter().enumerate() {
            let transport = if over_tcp {
                format!("RTP/AVP/TCP;unicast;interleaved={}-{}", 2 * number, 2 * number + 1)
            } else {
                client.open_ports()?
            };
            let control = track.control.as_deref().unwrap_or_default();
            let own = url::resolve(&format!("{url}/"), control).swap_remove(0);
            let reply = client.ask(Message::request("SETUP", &own).with("Transport", transport))?;
            client.session = reply.session().map(Into::into);
        }
        client.ask(Message::request("PLAY", url).with("Range", "npt=0.000-"))?;
        client.stream.set_nonblocking(true)?;
        Ok(client)
    }

    /// Gives `take` each RTP packet that has come: its track, and when it came if that is known.
    pub fn receive(&mut self, mut take: impl FnMut(usize, Option<Micros>, &[u8])) -> Result<()> {
        thread_local! {
            static BUFFER: std::cell::RefCell<Vec<u8>> = vec![0; AT_ONCE * MAX_DATAGRAM].into();
        }
        for (track, packet) in self.early.drain(..) {
            take(track, None, &packet);
        }
        BUFFER.with_borrow_mut(|buffer| {
            for (track, [rtp, _]) in self.ports.iter().enumerate() {
                while read_datagrams(rtp, buffer, |at, packet| take(track, at, packet)) == AT_ONCE {
                }
            }
            while self.ports.is_empty() {
                while let Some(frame) = self.framer.pop() {
                    match frame {
                        Frame::Interleaved { channel, bytes } if channel % 2 == 0 => {
                            take(usize::from(channel / 2), None, &bytes[4..])
                        }
                        _ => {}
                    }
                }
                match self.stream.read(buffer) {
                    Ok(0) => return Err("the server hung up".into()),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    len => self.framer.push(&buffer[..len?]),
                }
            }
            Ok(())
        })
    }

    pub fn leave(mut self) {
        let _ = self.send(Message::request("TEARDOWN", &self.url));
    }

    fn open_ports(&mut self) -> Result<String> {
        let pair = udp::open_pair(self.stream.local_addr()?)?;
        let _ = setsockopt(&pair[0], sockopt::RcvBufForce, &BUFFER_BYTES);
        setsockopt(&pair[0], sockopt::ReceiveTimestampns, &true)?;
        let port = pair[0].local_addr()?.port();
        self.ports.push(pair);
        Ok(format!("RTP/AVP;unicast;client_port={port}-{}", port + 1))
    }

    fn send(&mut self, mut request: Message) -> Result<()> {
        self.cseq += 1;
        request.set("CSeq", self.cseq);
        if let Some(session) = &self.session {
            request.set("Session", session);
        }
        Ok(self.stream.write_all(request.as_bytes())?)
    }

    fn ask(&mut self, request: Message) -> Result<Message> {
        self.send(request)?;
        let mut buffer = [0; 4 << 10];
        loop {
            while let Some(frame) = self.framer.pop() {
                match frame {
                    Frame::Message(reply) if reply.is_success() => return Ok(reply),
                    Frame::Message(reply) => return Err(format!("refused: {reply:?}").into()),
                    Frame::Interleaved { channel, bytes } if channel % 2 == 0 => {
                        self.early.push((usize::from(channel / 2), bytes[4..].into()))
                    }
                    _ => {}
                }
            }
            match self.stream.read(&mut buffer)? {
                0 => return Err("the server hung up".into()),
                len => self.framer.push(&buffer[..len]),
            }
        }
    }
}

fn connect_from(from: IpAddr, server: SocketAddr) -> Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
    socket.bind(&SocketAddr::new(from, 0).into())?;
    socket.connect(&server.into())?;
    Ok(socket.into())
}

fn read_datagrams(
    socket: &UdpSocket,
    buffer: &mut [u8],
    mut take: impl FnMut(Option<Micros>, &[u8]),
) -> usize {
    let mut headers = MultiHeaders::<()>::preallocate(AT_ONCE, Some(nix::cmsg_space!(TimeSpec)));
    let mut slices: Vec<_> =
        buffer.chunks_mut(MAX_DATAGRAM).map(|chunk| [IoSliceMut::new(chunk)]).collect();
    let received = recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::empty(), None);
    let mut count = 0;
    for message in received.into_iter().flatten() {
        let at = message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(at) => Some(Micros(at.num_microseconds())),
            _ => None,
        });
        take(at, message.iovs().next().unwrap_or_default());
        count += 1;
    }
    count
}
