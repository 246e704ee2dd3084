//! A small viewer that controls a server with ISO/IEC 13818-1 Annex B commands over UDP.
//!
//! ```text
//! cargo run --example dsmcc_client -- 127.0.0.1:5500 1 -o seen.mpg play 2 jump 30 play end
//! ```
//!
//! It prints a line for each event, such as `jump time=2.013 bytes=251200 position=32.440`: the
//! seconds since it started, the media received so far, and the server's position in seconds.
//! Besides the steps' names there are `select`, `media` for the first media (its time is the
//! start-up time), `done` for the end of a bounded play, and `resend` and `stall` for trouble.

mod client {
    pub mod link;
    pub mod script;
}

use std::error::Error;
use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, value_parser};
use millpond::clock::Instant;
use millpond::wire::dsmcc::{Ack, Command, Pts, Subject};

use client::link::Link;
use client::script::{self, Step};

const ACK_WAIT: Duration = Duration::from_millis(500);
const ATTEMPTS: usize = 8;
const STALL: Duration = Duration::from_secs(4);
const MAX_STALLS: usize = 3;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Selects a title on a DSM-CC server, and takes some steps in it.
#[derive(Parser)]
#[command(after_help = script::HELP, allow_negative_numbers = true)]
struct Options {
    #[arg(value_name = "ADDRESS:PORT")]
    server: SocketAddr,
    /// The title's bitstream id
    id: u32,
    #[arg(default_values = ["play", "end"])]
    steps: Vec<String>,
    /// Where to write the media
    #[arg(short, long, value_name = "FILE", default_value = "/dev/null")]
    output: PathBuf,
    /// Our port for media [default: the one that commands leave from]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    media_port: Option<u16>,
    /// The direction_indicator that means forward
    #[arg(long, value_name = "BIT", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(0..=1))]
    forward_direction: u8,
}

struct Viewer {
    link: Link,
    output: File,
    began: Instant,
    last_heard: Instant,
    bytes: usize,
    /// The last play, until the server reports the end of the title.
    play: Option<Command>,
    /// The position that the server last reported, unless something has played since.
    position: Option<Pts>,
}

impl Viewer {
    fn take(&mut self, name: &str, step: Step) -> Result<()> {
        match step {
            Step::Send(command) => {
                let ack = self.ask(command)?.ok_or("no answer")?;
                if !ack.accepted {
                    return Err("refused".into());
                }
                self.report(name, ack.position);
                if let Command::Play { span: Some(_), .. } = command {
                    self.finish_bounded_play()?;
                }
            }
            Step::Wait(time) => {
                let until = Instant::now() + time;
                while self.next_ack(until)?.is_some() {}
                self.report(name, None);
            }
            Step::End => {
                self.play_out()?;
                self.report(name, None);
            }
        }
        Ok(())
    }

    /// Commands have no sequence numbers, so a server obeys a repeated jump twice. A jump is
    /// therefore sent again only if the position shows that it was lost.
    fn ask(&mut self, command: Command) -> Result<Option<Ack>> {
        let query = match command {
            Command::Jump { direction, span } if span != Some(Pts::default()) => {
                Some(Command::Jump { direction, span: Some(Pts::default()) })
            }
            _ => None,
        };
        if let (Some(query), None) = (query, self.position) {
            self.ask(query)?;
        }
        let before = self.position;
        for _ in 0..ATTEMPTS {
            if let Some(ack) = self.ask_once(command)? {
                return Ok(Some(ack));
            }
            self.report("resend", None);
            if let Some(query) = query {
                let ack = self.ask(query)?;
                if ack.is_none_or(|ack| ack.position != before) {
                    return Ok(ack);
                }
            }
        }
        Ok(None)
    }

    fn ask_once(&mut self, command: Command) -> Result<Option<Ack>> {
        // An acknowledgement that came late must not pass for this command's.
        while self.next_ack(Instant::now())?.is_some() {}
        let subject = match command {
            Command::Select { .. } => Subject::Select,
            _ => Subject::Retrieval,
        };
        if let Command::Play { .. } = command {
            self.play = Some(command);
        }
        self.link.send(command)?;
        let deadline = Instant::now() + ACK_WAIT;
        while let Some(ack) = self.next_ack(deadline)? {
            if ack.subject == subject {
                return Ok(Some(ack));
            }
        }
        Ok(None)
    }

    fn finish_bounded_play(&mut self) -> Result<()> {
        let ack = match self.ack_before_stall()? {
            None => self.ask(Command::Stop)?,
            ack => ack,
        };
        self.report("done", ack.ok_or("the server has gone silent")?.position);
        Ok(())
    }

    /// Receives until the server reports the end. If that report was lost, sending the play again
    /// draws another.
    fn play_out(&mut self) -> Result<()> {
        let mut stalls = 0;
        while let Some(play) = self.play {
            if self.ack_before_stall()?.is_none() {
                stalls += 1;
                if stalls == MAX_STALLS || self.ask(play)?.is_none() {
                    return Err("the server has gone silent".into());
                }
            }
        }
        Ok(())
    }

    fn ack_before_stall(&mut self) -> Result<Option<Ack>> {
        while self.last_heard.elapsed() < STALL {
            if let Some(ack) = self.next_ack(self.last_heard + STALL)? {
                return Ok(Some(ack));
            }
        }
        self.report("stall", None);
        Ok(None)
    }

    /// Writes out media until an acknowledgement comes, or the deadline.
    fn next_ack(&mut self, deadline: Instant) -> Result<Option<Ack>> {
        while let Some(datagram) = self.link.receive(deadline)? {
            self.last_heard = Instant::now();
            let ack = Ack::parse(&datagram);
            self.position = ack.and_then(|ack| ack.position);
            if let Some(ack) = ack {
                if ack.subject == Subject::Error {
                    self.play = None;
                }
                return Ok(Some(ack));
            }
            if self.bytes == 0 {
                self.report("media", None);
            }
            self.bytes += datagram.len();
            self.output.write_all(&datagram).map_err(|error| format!("cannot write: {error}"))?;
        }
        Ok(None)
    }

    fn report(&self, event: &str, position: Option<Pts>) {
        let time = self.began.elapsed().as_secs_f64();
        let position = position.map(|pts| format!(" position={}", pts.span())).unwrap_or_default();
        println!("{event} time={time:.3} bytes={}{position}", self.bytes);
    }
}

fn watch(options: &Options) -> Result<()> {
    let Options { server, id, output, .. } = options;
    let select = Step::Send(Command::Select { bitstream: *id, for_retrieval: true });
    let steps = script::parse(&options.steps, options.forward_direction == 1)?;
    let mut viewer = Viewer {
        link: Link::open(*server, options.media_port)
            .map_err(|error| format!("cannot open a socket to {server}: {error}"))?,
        output: File::create(output).map_err(|error| format!("{}: {error}", output.display()))?,
        began: Instant::now(),
        last_heard: Instant::now(),
        bytes: 0,
        play: None,
        position: None,
    };
    for (name, step) in [("select", select)].into_iter().chain(steps) {
        viewer.take(name, step).map_err(|why| format!("{name} (title {id} on {server}): {why}"))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    if let Err(why) = watch(&Options::parse()) {
        eprintln!("dsmcc_client: {why}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
