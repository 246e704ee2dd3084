//! An origin with one title at every URL, which it plays only from the start. One thread sends for
//! all sessions, with the daemon's own batching, and has nothing else to do.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{IoSlice, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use millpond::config::Sending;
use millpond::engine::SendInterval;
use millpond::link::Parts;
use millpond::net::udp::{Sender, open_pair};
use millpond::wire::Micros;
use millpond::wire::rtp::{Media, SeqNo};
use millpond::wire::rtsp::{Frame, Framer, Message, Range, Transport, interleave};
use millpond::wire::sdp::Sdp;

use crate::Result;
use crate::check::wall_ticks;
use crate::client::now;
use crate::title::Title;

#[derive(clap::Args)]
pub struct Options {
    listen: SocketAddr,
    recording: PathBuf,
    /// Send each datagram by itself, as they would come from a wire
    #[arg(long)]
    singly: bool,
}

struct Session {
    stream: TcpStream,
    tracks: Vec<Track>,
    /// When the title's start was due, if the session is playing.
    epoch: Option<Micros>,
}

struct Track {
    /// This is `None` if the track is interleaved.
    sender: Option<Sender>,
    next: usize,
}

type Shared = Arc<Mutex<Session>>;

pub fn serve(options: &Options) -> Result<()> {
    let title: &Title = Box::leak(Box::new(Title::load(&options.recording)?));
    let singly = options.singly;
    let listener = TcpListener::bind(options.listen)?;
    let (starts, started) = mpsc::channel();
    socket2::SockRef::from(&listener).listen(4096)?;
    thread::spawn(move || send_for_ever(title, singly, &started));
    println!("ready");
    for stream in listener.incoming().flatten() {
        let starts = starts.clone();
        thread::Builder::new()
            .stack_size(256 << 10)
            .spawn(move || converse(title, stream, &starts))?;
    }
    Ok(())
}

fn converse(title: &Title, mut stream: TcpStream, starts: &mpsc::Sender<Shared>) -> Result<()> {
    stream.set_nodelay(true)?;
    let session = Session { stream: stream.try_clone()?, tracks: Vec::new(), epoch: None };
    let shared = Arc::new(Mutex::new(session));
    let mut framer = Framer::default();
    let mut buffer = [0; 2048];
    while let Ok(len @ 1..) = stream.read(&mut buffer) {
        framer.push(&buffer[..len]);
        while let Some(frame) = framer.pop() {
            let Frame::Message(request) = frame else { continue };
            let mut session = lock(&shared);
            let reply = session.answer(title, &request)?.with("CSeq", request.cseq().unwrap_or(0));
            stream.write_all(reply.as_bytes())?;
            if request.method() == Some("PLAY") {
                starts.send(shared.clone()).map_err(|_| "the sending thread has ended")?;
            }
        }
    }
    lock(&shared).epoch = None;
    Ok(())
}

fn send_for_ever(title: &Title, singly: bool, started: &mpsc::Receiver<Shared>) {
    // A wire brings its packets evenly.
    let max_interval = if singly { Micros::ZERO } else { Sending::default().max_interval.into() };
    let mut sessions = slab::Slab::<Shared>::new();
    let mut due = BinaryHeap::new();
    loop {
        for session in started.try_iter() {
            due.push(Reverse((Micros::ZERO, sessions.insert(session))));
        }
        let interval = SendInterval::for_viewers(sessions.len(), max_interval).length();
        let until = now() + interval;
        while let Some(&Reverse((at, key))) = due.peek()
            && at <= until
        {
            due.pop();
            let next = lock(&sessions[key]).send(title, until, singly);
            match next {
                Some(next) => due.push(Reverse((next, key))),
                None => drop(sessions.remove(key)),
            }
        }
        thread::sleep(Duration::from_micros((interval.0 - now().0 % interval.0) as u64));
    }
}

impl Session {
    fn answer(&mut self, title: &Title, request: &Message) -> Result<Message> {
        let ok = Message::reply(200, "OK");
        let start = request.header("Range").and_then(Range::parse).and_then(|range| range.start);
        Ok(match request.method().unwrap_or_default() {
            "DESCRIBE" => ok.with("Content-Type", "application/sdp").with_body(title.sdp),
            "SETUP" => ok.with("Transport", self.set_up(request)?).with("Session", 1),
            "PLAY" if start > Some(Micros::ZERO) => Message::reply(457, "Invalid Range"),
            "PLAY" => {
                self.epoch = Some(now());
                let end =
                    Sdp::parse(title.sdp).duration.or(title.tracks[0].last().map(|last| last.due));
                ok.with("Range", Range { start: Some(Micros::ZERO), end })
            }
            "PAUSE" | "TEARDOWN" => {
                self.epoch = None;
                ok
            }
            _ => ok,
        })
    }

    /// Adds a track and returns its transport. Tracks are taken to be set up in order.
    fn set_up(&mut self, request: &Message) -> Result<String> {
        let asked = request.header("Transport").unwrap_or_default();
        let Some(ports) = Transport::parse_list(asked).find_map(|offer| offer.client_port) else {
            self.tracks.push(Track { sender: None, next: 0 });
            return Ok(asked.into());
        };
        let [socket, _] = open_pair(self.stream.local_addr()?)?;
        let own = socket.local_addr()?.port();
        let viewer = self.stream.peer_addr()?.ip();
        let sender = Sender::new(socket.into(), (viewer, ports.rtp).into())?;
        self.tracks.push(Track { sender: Some(sender), next: 0 });
        Ok(format!("{asked};server_port={own}-{}", own + 1))
    }

    /// Sends the packets that are due by `until`, and returns the time at which there will be more.
    fn send(&mut self, title: &Title, until: Micros, singly: bool) -> Option<Micros> {
        let epoch = self.epoch?;
        let mut next: Option<Micros> = None;
        for (number, (track, packets)) in self.tracks.iter_mut().zip(&title.tracks).enumerate() {
            let rest = &packets[track.next..];
            let count = rest.iter().take_while(|timed| epoch + timed.due <= until).count();
            let head = |index: usize| {
                let media = rest[index].media;
                let media = Media { ticks: media.ticks.wrapping_add(wall_ticks(epoch)), ..media };
                let header = media.header(SeqNo((track.next + index) as u16), number as u32 + 1);
                (interleave(2 * number as u8, (header.len() + media.body.len()) as u16), header)
            };
            let heads: Vec<_> = (0..count).map(head).collect();
            let whole = heads
                .iter()
                .zip(rest)
                .map(|((frame, head), timed)| (frame, head, timed.media.body));
            if let Some(sender) = &mut track.sender {
                let parts: Vec<_> = whole.map(|(_, head, body)| Parts { head, body }).collect();
                for batch in parts.chunks(if singly { 1 } else { usize::MAX }) {
                    sender.send(batch);
                }
            } else {
                let pieces = whole.flat_map(|(frame, head, body)| [&frame[..], head, body]);
                let mut slices: Vec<_> = pieces.map(IoSlice::new).collect();
                let mut unsent = &mut slices[..];
                while !unsent.is_empty() {
                    let len = self.stream.write_vectored(unsent).ok()?;
                    IoSlice::advance_slices(&mut unsent, len);
                }
            }
            track.next += count;
            next = rest.get(count).map(|timed| epoch + timed.due).into_iter().chain(next).min();
        }
        next
    }
}

fn lock(session: &Shared) -> MutexGuard<'_, Session> {
    session.lock().unwrap_or_else(PoisonError::into_inner)
}
