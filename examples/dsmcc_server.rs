//! A small video server that is controlled by ISO/IEC 13818-1 Annex B commands over UDP.
//!
//! ```text
//! cargo run --example dsmcc_server -- --listen 127.0.0.1:5500 1=film.mpg 2=news.ts
//! ```
//!
//! It prints a line for each command: the sender, the command, and the answer.

mod server {
    pub mod session;
    pub mod title;
}

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use std::{fs, io};

use clap::{Parser, value_parser};
use millpond::clock::Instant;
use millpond::wire::dsmcc::{Ack, Command, Pts, Subject};
use nix::libc::{self, IPPROTO_IPV6, IPV6_FLOWINFO_SEND};
use nix::sys::socket::{setsockopt, sockopt::SetBool};

use server::session::{Output, Session};
use server::title::Title;

const MAX_SESSIONS: usize = 4096;

/// Serves MPEG program and transport streams to DSM-CC clients.
#[derive(Parser)]
struct Options {
    /// Where commands arrive, and media leaves from
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: SocketAddr,
    /// Bytes of media in each datagram, wherever packs begin and end
    #[arg(long, value_name = "BYTES", default_value_t = 1400)]
    #[arg(value_parser = value_parser!(u16).range(1..=65_507))]
    datagram_size: u16,
    /// The viewer's port for media [default: the one that its commands come from]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    media_port: Option<u16>,
    /// The direction_indicator that means forward
    #[arg(long, value_name = "BIT", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(0..=1))]
    forward_direction: u8,
    /// The IPv6 flow label for all that is sent
    #[arg(long, value_name = "LABEL", value_parser = value_parser!(u32).range(1..1 << 20))]
    flow_label: Option<u32>,
    /// A bitstream id and its file
    #[arg(value_name = "ID=FILE", required = true, value_parser = id_and_file)]
    titles: Vec<(u32, PathBuf)>,
}

fn id_and_file(text: &str) -> Result<(u32, PathBuf), &'static str> {
    let parsed = text.split_once('=').and_then(|(id, file)| Some((id.parse().ok()?, file.into())));
    parsed.ok_or("expected a number and a file, such as 1=film.mpg")
}

struct Server<'a> {
    options: &'a Options,
    titles: &'a HashMap<u32, Title>,
    socket: UdpSocket,
    sessions: HashMap<SocketAddr, Session<'a>>,
}

impl Server<'_> {
    fn run(&mut self) -> io::Result<()> {
        let mut buffer = [0; 2048];
        loop {
            self.send_what_is_due();
            let deadline = self.sessions.values().filter_map(Session::deadline).min();
            let wait = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            self.socket.set_read_timeout(wait.map(|wait| wait.max(Duration::from_millis(1))))?;
            match self.socket.recv_from(&mut buffer) {
                Ok((len, viewer)) => self.receive(viewer, &buffer[..len]),
                Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn receive(&mut self, viewer: SocketAddr, datagram: &[u8]) {
        let Some(command) = Command::parse(datagram) else {
            let hex: String = datagram.iter().map(|byte| format!("{byte:02x}")).collect();
            println!("{viewer} malformed {hex}: ignored");
            return;
        };
        let ack = self.answer(viewer, command);
        let verdict = if ack.accepted { "accepted" } else { "refused" };
        let at = ack.position.map(|pts| format!(" at {}", pts.span())).unwrap_or_default();
        println!("{viewer} {}: {verdict}{at}", describe(command, self.forward()));
        send(&self.socket, self.options, viewer, Output::Ack(ack));
    }

    fn answer(&mut self, viewer: SocketAddr, command: Command) -> Ack {
        let now = Instant::now();
        let forward = self.forward();
        match command {
            Command::Select { bitstream, for_retrieval } => {
                self.sessions.retain(|&who, session| who != viewer && !session.is_abandoned(now));
                if for_retrieval
                    && self.sessions.len() < MAX_SESSIONS
                    && let Some(title) = self.titles.get(&bitstream)
                {
                    self.sessions.insert(viewer, Session::new(now, title));
                }
                let accepted = self.sessions.contains_key(&viewer);
                Ack { subject: Subject::Select, accepted, position: None }
            }
            Command::Record { .. } | Command::StopRecording => {
                Ack { subject: Subject::Storage, ..Ack::REFUSED }
            }
            _ => match self.sessions.get_mut(&viewer) {
                Some(session) => session.handle(now, command, forward),
                None => Ack::REFUSED,
            },
        }
    }

    fn send_what_is_due(&mut self) {
        let now = Instant::now();
        for (&viewer, session) in &mut self.sessions {
            while let Some(output) = session.poll(now, self.options.datagram_size.into()) {
                send(&self.socket, self.options, viewer, output);
            }
        }
    }

    fn forward(&self) -> bool {
        self.options.forward_direction == 1
    }
}

fn send(socket: &UdpSocket, options: &Options, mut viewer: SocketAddr, output: Output<'_>) {
    if let (SocketAddr::V6(viewer), Some(label)) = (&mut viewer, options.flow_label) {
        viewer.set_flowinfo(label.to_be());
    }
    let sent = match output {
        Output::Ack(ack) => socket.send_to(&ack.encode(), viewer),
        Output::Media(bytes) => {
            viewer.set_port(options.media_port.unwrap_or(viewer.port()));
            socket.send_to(bytes, viewer)
        }
    };
    if let Err(error) = sent {
        eprintln!("dsmcc_server: cannot send to {viewer}: {error}");
    }
}

fn describe(command: Command, forward: bool) -> String {
    let length = |span: Option<Pts>| span.map_or("unbounded".into(), |s| s.span().to_string());
    let way = |direction| if direction == forward { "forward" } else { "back" };
    match command {
        Command::Select { bitstream, for_retrieval: true } => format!("select {bitstream}"),
        Command::Select { bitstream, .. } => format!("select {bitstream} for storage"),
        Command::Jump { direction, span } => format!("jump {} {}", way(direction), length(span)),
        Command::Play { normal_speed, direction, span } => {
            let verb = if normal_speed { "play" } else { "fast" };
            format!("{verb} {} {}", way(direction), length(span))
        }
        Command::Pause => "pause".into(),
        Command::Resume => "resume".into(),
        Command::Stop => "stop".into(),
        Command::Record { span } => format!("record {}", length(span)),
        Command::StopRecording => "stop-recording".into(),
    }
}

/// Without this option Linux ignores the flow label in a destination address.
#[derive(Clone)]
struct SendFlowLabel;
nix::setsockopt_impl!(SendFlowLabel, IPPROTO_IPV6, IPV6_FLOWINFO_SEND, bool, SetBool);

fn load((id, file): &(u32, PathBuf)) -> Result<(u32, Title), String> {
    let name = file.display();
    let bytes = fs::read(file).map_err(|error| format!("{name}: {error}"))?;
    match Title::new(bytes) {
        Some(title) => Ok((*id, title)),
        None => Err(format!("{name}: not an MPEG program or transport stream with a clock")),
    }
}

fn serve(options: &Options) -> Result<(), String> {
    let titles = options.titles.iter().map(load).collect::<Result<_, _>>()?;
    let socket = UdpSocket::bind(options.listen)
        .map_err(|error| format!("cannot listen on {}: {error}", options.listen))?;
    if options.flow_label.is_some() {
        setsockopt(&socket, SendFlowLabel, &true)
            .map_err(|error| format!("--flow-label needs an IPv6 address to listen on: {error}"))?;
    }
    println!("listening on {}", socket.local_addr().unwrap_or(options.listen));
    let mut server = Server { options, titles: &titles, socket, sessions: HashMap::new() };
    server.run().map_err(|error| format!("cannot receive: {error}"))
}

fn main() -> ExitCode {
    if let Err(why) = serve(&Options::parse()) {
        eprintln!("dsmcc_server: {why}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
