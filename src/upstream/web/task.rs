//! The task that opens and plays titles for one viewer or one preload.

use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::sync::mpsc::{self, Receiver, Sender, UnboundedReceiver, UnboundedSender};
use tokio::task::{JoinHandle, spawn_local};

use super::player::Player;
use super::title::{Frame, Title};
use super::{Description, Error, Library, Output, Packets, Play, Request, Selection};
use crate::clock::Instant;
use crate::config::Config;
use crate::engine::{PlayResponse, TrackStart};
use crate::wire::Micros;
use crate::wire::rtp::SeqNo;

/// With this many outputs unread, the task waits, and so fetches nothing more.
const MAX_OUTPUTS: usize = 2;
/// The end is announced this long after the last frame, so that a goodbye does not overtake it.
const BEFORE_END: Micros = Micros::millis(150);
/// A play that stops this close to the title's end is a play to the end.
const ROUNDING: Micros = Micros::millis(1);

/// A handle on the task. Dropping it stops the task, and any transfer that nobody else needs.
pub struct Task {
    /// This stays short, because neither the engine nor a front end asks before it is answered.
    requests: UnboundedSender<Request>,
    outputs: Receiver<Output>,
    handle: JoinHandle<()>,
}

impl Task {
    /// Must be called within a `LocalSet`.
    pub fn spawn(library: Rc<Library>, config: Rc<Config>) -> Self {
        let (requests, request_receiver) = mpsc::unbounded_channel();
        let (output_sender, outputs) = mpsc::channel(MAX_OUTPUTS);
        let worker = Worker { library, config, opened: None, stream: None };
        Self { requests, outputs, handle: spawn_local(worker.run(request_receiver, output_sender)) }
    }

    pub fn send(&self, request: Request) {
        // This fails only if the task has panicked, which shows in `poll_recv`.
        let _ = self.requests.send(request);
    }

    /// Polls for the next output, which is `None` only if the task has panicked.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<Output>> {
        self.outputs.poll_recv(cx)
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.handle.abort();
    }
}

struct Worker {
    library: Rc<Library>,
    config: Rc<Config>,
    /// The title that was opened last.
    opened: Option<(Rc<Description>, Rc<Title>)>,
    stream: Option<Stream>,
}

/// A place in a title, and the RTP streams of the selected tracks.
struct Stream {
    selection: Selection,
    title: Rc<Title>,
    player: Player,
    next_seqs: Vec<SeqNo>,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Stopped,
    Playing,
    /// The last frame has been sent, and the end will be announced at this time.
    Ending(Instant),
}

impl Worker {
    async fn run(mut self, mut requests: UnboundedReceiver<Request>, outputs: Sender<Output>) {
        loop {
            let output = tokio::select! {
                biased;
                request = requests.recv() => match request {
                    Some(request) => self.answer(request).await,
                    None => return,
                },
                output = self.play() => output,
            };
            if outputs.send(output).await.is_err() {
                return;
            }
        }
    }

    async fn answer(&mut self, request: Request) -> Output {
        match request {
            Request::Open(url) => Output::Opened(self.open(&url).await.map(|(title, _)| title)),
            Request::Start(play) => self.start(play).await,
            Request::Stop => {
                self.stop();
                Output::Stopped
            }
        }
    }

    async fn open(&mut self, url: &str) -> Result<(Rc<Description>, Rc<Title>), Error> {
        let open = self.library.open(&self.config.web, url).await?;
        let prefetch = self.config.serve.map(|serve| serve.prefetch).unwrap_or_default();
        let description = Description::new(url, open.title.describe(), open.may_store, prefetch);
        Ok(self.opened.insert((description.into(), open.title)).clone())
    }

    /// Returns the version of the file that `wanted` describes.
    async fn find(&mut self, wanted: &Description) -> Result<Rc<Title>, Error> {
        if let Some(stream) = &self.stream
            && stream.selection.title.is_same_version(wanted)
        {
            return Ok(stream.title.clone());
        }
        if let Some((description, title)) = &self.opened
            && description.is_same_version(wanted)
        {
            return Ok(title.clone());
        }
        let (description, title) = self.open(&wanted.url).await?;
        if description.is_same_version(wanted) { Ok(title) } else { Err(Error::Changed) }
    }

    async fn start(&mut self, play: Play) -> Output {
        let asked = Instant::now();
        if play.stop_first {
            self.stop();
        }
        let stream = match (play.from, &mut self.stream) {
            (None, Some(stream)) => stream,
            _ => {
                let title = match self.find(&play.selection.title).await {
                    Ok(title) => title,
                    Err(error) => return Output::Refused { error, blames_position: false },
                };
                match Stream::seek(play.selection, title, play.from.unwrap_or_default()).await {
                    Ok(stream) => self.stream.insert(stream),
                    Err(error) => {
                        return Output::Refused { blames_position: error.blames_position(), error };
                    }
                }
            }
        };
        Output::Started { response: stream.start(play.until), round_trip: asked.elapsed().into() }
    }

    fn stop(&mut self) {
        if let Some(stream) = &mut self.stream
            && stream.state != State::Stopped
        {
            log::debug!("{}: the file stops at {} s", stream.name(), stream.player.position);
            stream.state = State::Stopped;
        }
    }

    /// Waits until something is due. Cancelling this loses nothing.
    async fn play(&mut self) -> Output {
        let Some(stream) = &mut self.stream else { return std::future::pending().await };
        match stream.next().await {
            Ok(output) => output,
            Err(error) => {
                log::warn!("{} stops short: {error}", stream.name());
                // The next start must ask the web server which version it has.
                self.stream = None;
                self.opened = None;
                Output::Failed(error)
            }
        }
    }
}

impl Stream {
    async fn seek(selection: Selection, title: Rc<Title>, target: Micros) -> Result<Self, Error> {
        let mut chosen = vec![false; title.formats.len()];
        for track in &selection.tracks {
            chosen[usize::from(track.number)] = true;
        }
        let (frames, position) = title.seek(target, &chosen).await?;
        Ok(Self {
            player: Player::new(frames, position, selection.title.prefetch),
            next_seqs: vec![SeqNo::default(); selection.tracks.len()],
            state: State::Stopped,
            selection,
            title,
        })
    }

    fn name(&self) -> &str {
        &self.selection.title.identity.name
    }

    fn start(&mut self, until: Option<Micros>) -> PlayResponse {
        let position = self.player.position;
        log::debug!("{}: the file plays from {position} s", self.name());
        self.player.restart_clock();
        self.player.until = until.filter(|&until| until < self.title.duration - ROUNDING);
        self.state = State::Playing;

        let mut tracks = Vec::new();
        for (&seq, ticks) in self.next_seqs.iter().zip(self.selection.ticks_at(position)) {
            tracks.push(TrackStart { seq: Some(seq), ticks: Some(ticks), lossless: true });
        }
        let until = self.player.until.or(self.selection.title.identity.duration);
        PlayResponse { position: Some(position), until, starts_now: false, tracks }
    }

    async fn next(&mut self) -> Result<Output, Error> {
        loop {
            match self.state {
                State::Stopped => std::future::pending().await,
                State::Playing => match self.player.next().await? {
                    Some(frame) => return Ok(Output::Packets(self.packetise(&frame)?)),
                    None => self.state = State::Ending(Instant::now() + BEFORE_END),
                },
                State::Ending(at) => {
                    tokio::time::sleep_until(at.into()).await;
                    log::debug!("{}: the file ends at {} s", self.name(), self.player.position);
                    self.state = State::Stopped;
                    return Ok(Output::Ended { tracks: self.selection.tracks.len() });
                }
            }
        }
    }

    fn packetise(&mut self, frame: &Frame) -> Result<Packets, Error> {
        let format = &self.title.formats[frame.track];
        let pieces = format.packetise(&frame.bytes)?;
        let mut payloads = Vec::with_capacity(pieces.len());
        for (index, piece) in pieces.iter().enumerate() {
            let is_last = index + 1 == pieces.len();
            payloads.push((format.flags(is_last), [piece.head(), piece.body].concat()));
        }
        let mut numbers = self.selection.tracks.iter().map(|track| usize::from(track.number));
        let track = numbers.position(|number| number == frame.track);
        let track = track.expect("only the chosen tracks have frames");
        let first_seq = self.next_seqs[track];
        self.next_seqs[track] = first_seq.plus(payloads.len() as u16);
        let ticks = format.clock().ticks(frame.shown);
        Ok(Packets { track, position: self.player.position, first_seq, ticks, payloads })
    }
}
