//! Opens and plays titles, on behalf of one [`Task`](super::Task).

use std::rc::Rc;

use tokio::sync::mpsc::{Sender, UnboundedReceiver};

use super::bookmark::{Bookmark, Delivered, FrameMark, Novelty};
use super::player::{Pace, Player};
use super::title::{Frame, Title};
use super::{Description, Error, Library, Output, Packets, Play, Request, Selection};
use crate::clock::Instant;
use crate::config::Config;
use crate::engine::{PlayResponse, TrackStart};
use crate::wire::Micros;
use crate::wire::rtp::SeqNo;

/// The end is announced this long after the last frame, so that a goodbye does not overtake it.
const BEFORE_END: Micros = Micros::millis(150);
/// A play that stops this close to the title's end is a play to the end.
const ROUNDING: Micros = Micros::millis(1);

pub(super) struct Worker {
    library: Rc<Library>,
    config: Rc<Config>,
    pace: Pace,
    /// The title that was opened last.
    opened: Option<(Rc<Description>, Rc<Title>)>,
    stream: Option<Stream>,
    /// Where the stream was before a restart in place, until it has been opened again.
    bookmark: Option<Bookmark>,
}

/// A place in a title, and the RTP streams of the selected tracks.
struct Stream {
    selection: Selection,
    title: Rc<Title>,
    player: Player,
    next_seqs: Vec<SeqNo>,
    /// After a restart in place, this recognises the frames that are not to be sent again.
    delivered: Option<Delivered>,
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
    pub fn new(
        library: Rc<Library>,
        config: Rc<Config>,
        pace: Pace,
        bookmark: Option<Bookmark>,
    ) -> Self {
        Self { library, config, pace, opened: None, stream: None, bookmark }
    }

    pub async fn run(mut self, mut requests: UnboundedReceiver<Request>, outputs: Sender<Output>) {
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
        if play.from.is_none()
            && let Err(error) = self.reopen().await
        {
            return Output::Refused { error, blames_position: false };
        }
        let stream = match (play.from, &mut self.stream) {
            (None, Some(stream)) => stream,
            _ => {
                let title = match self.find(&play.selection.title).await {
                    Ok(title) => title,
                    Err(error) => return Output::Refused { error, blames_position: false },
                };
                match Stream::seek(
                    &self.library,
                    self.pace,
                    play.selection,
                    title,
                    play.from.unwrap_or_default(),
                )
                .await
                {
                    Ok(stream) => self.stream.insert(stream),
                    Err(error) => {
                        return Output::Refused { blames_position: error.blames_position(), error };
                    }
                }
            }
        };
        self.bookmark = None;
        Output::Started { response: stream.start(play.until), round_trip: asked.elapsed().into() }
    }

    /// Opens the stream at the bookmark, if there is one. Cancelling this loses nothing.
    async fn reopen(&mut self) -> Result<(), Error> {
        let Some(bookmark) = self.bookmark.clone() else { return Ok(()) };
        let title = self.find(&bookmark.selection.title).await?;
        let mut stream = Stream::seek(
            &self.library,
            self.pace,
            bookmark.selection.clone(),
            title,
            bookmark.target(),
        )
        .await?;
        stream.delivered = Some(bookmark.delivered(stream.player.position));
        stream.player.position = bookmark.position;
        stream.next_seqs = bookmark.next_seqs;
        if bookmark.is_playing {
            stream.start(bookmark.until);
            stream.player.epoch = bookmark.epoch;
        }
        self.stream = Some(stream);
        self.bookmark = None;
        Ok(())
    }

    fn stop(&mut self) {
        if let Some(bookmark) = &mut self.bookmark {
            bookmark.is_playing = false;
        }
        if let Some(stream) = &mut self.stream
            && stream.state != State::Stopped
        {
            log::debug!("{}: the file stops at {} s", stream.name(), stream.player.position);
            stream.state = State::Stopped;
        }
    }

    /// Waits until something is due. Cancelling this loses nothing.
    async fn play(&mut self) -> Output {
        if self.bookmark.as_ref().is_some_and(|bookmark| bookmark.is_playing)
            && let Err(error) = self.reopen().await
        {
            if let Some(bookmark) = self.bookmark.take() {
                log::warn!("{} stops short: {error}", bookmark.selection.title.identity.name);
            }
            return Output::Failed(error);
        }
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
    async fn seek(
        library: &Library,
        pace: Pace,
        selection: Selection,
        title: Rc<Title>,
        target: Micros,
    ) -> Result<Self, Error> {
        let mut chosen = vec![false; title.formats.len()];
        for track in &selection.tracks {
            chosen[usize::from(track.number)] = true;
        }
        let (frames, position) = title.seek(target, &chosen).await?;
        Ok(Self {
            player: Player::new(
                frames,
                position,
                pace,
                selection.title.prefetch,
                library.read_ahead.clone(),
            ),
            next_seqs: vec![SeqNo::default(); selection.tracks.len()],
            delivered: None,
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
                State::Playing => match self.next_frame().await? {
                    Some((frame, due)) => return Ok(Output::Packets(self.packetise(&frame, due)?)),
                    None => {
                        self.state = State::Ending(self.player.sent_by(Instant::now()) + BEFORE_END)
                    }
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

    /// Waits until the next frame that has not been delivered is due. Cancelling this loses nothing.
    async fn next_frame(&mut self) -> Result<Option<(Frame, Instant)>, Error> {
        let Self { player, delivered, selection, next_seqs, .. } = self;
        let is_new = |frame: &Frame| {
            let track = place_of(selection, frame);
            let novelty = delivered.as_mut().map_or(Novelty::New, |it| it.judge(track, frame));
            // A number is left out, so that neither the viewer nor the cache takes this for whole.
            if novelty == Novelty::AfterLoss {
                next_seqs[track] = next_seqs[track].plus(1);
            }
            novelty != Novelty::Delivered
        };
        player.next(is_new).await
    }

    fn packetise(&mut self, frame: &Frame, due: Instant) -> Result<Packets, Error> {
        let format = &self.title.formats[frame.track];
        let pieces = format.packetise(&frame.bytes)?;
        let mut payloads = Vec::with_capacity(pieces.len());
        for (index, piece) in pieces.iter().enumerate() {
            let is_last = index + 1 == pieces.len();
            payloads.push((format.flags(is_last), [piece.head(), piece.body].concat()));
        }
        let track = place_of(&self.selection, frame);
        let first_seq = self.next_seqs[track];
        self.next_seqs[track] = first_seq.plus(payloads.len() as u16);
        let ticks = format.clock().ticks(frame.shown);
        Ok(Packets {
            track,
            position: self.player.position,
            due,
            first_seq,
            ticks,
            payloads,
            frame: FrameMark::of(frame),
        })
    }
}

/// Returns the place of a frame's track among those that are selected.
fn place_of(selection: &Selection, frame: &Frame) -> usize {
    let place = selection.tracks.iter().position(|track| usize::from(track.number) == frame.track);
    place.expect("only the chosen tracks have frames")
}
