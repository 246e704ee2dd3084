//! The simulation. Time moves only to the next deadline that someone has named, so a deadline
//! that the box forgets shows up as a stall.

mod disk;
mod file;
mod firewall;
mod line;
mod origin;
mod preload;
pub mod restart;
mod seeds;
mod sibling;
mod title;
mod viewer;

use std::net::Ipv4Addr;
use std::rc::Rc;

pub use disk::{Disk, StoredSegment, Unsynced, copy_fixture};
pub use file::{Reading, preload_file};
pub use firewall::Firewall;
use line::{CLIENT_PORT, Line};
pub use line::{Loss, Wan};
use millpond::cache::{Cache, Tiers};
use millpond::clock::Instant;
use millpond::engine::{Calendar, Engine, PathFault, Settings};
use millpond::frontend::rtsp::{Policy, Proxy};
use millpond::metrics::{Bypass, Handover, Metrics, PlayResult};
pub use millpond::wire::Micros;
use millpond::wire::ip::Flow;
use millpond::wire::rtsp::{Message, Range};
use origin::Server;
pub use origin::{Behaviour, Fault};
pub use preload::{Preloaded, preload, preload_ranges};
pub use seeds::{
    WHEN, chance, draw, for_seeds, fork, millis_in, number_in, one_of, seed, seed_by_default,
};
pub use sibling::Sibling;
use strum::VariantArray;
pub use title::{Recipe, Title, Track};
pub use viewer::{Heard, Recording};

pub const URL: &str = "rtsp://origin/clip";
pub const START: Micros = Micros::ZERO;
pub const REVALIDATE_AFTER: Micros = Micros::secs(3_600);

pub fn secs(secs: f64) -> Micros {
    Micros((secs * 1e6) as i64)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Udp,
    Tcp,
}

pub const BOTH: [Via; 2] = [Via::Udp, Via::Tcp];

/// A viewer's connection.
#[derive(Clone, Copy, Debug)]
pub struct Id(usize);

pub struct World {
    pub now: Instant,
    /// What the next viewer gets, and asks for.
    pub title: Rc<Title>,
    pub url: String,
    pub behaviour: Behaviour,
    pub wan: Wan,
    pub policy: Policy,
    pub engine: Engine,
    /// The header that viewers add to each request, given its method.
    pub header: fn(&str) -> Option<(&'static str, String)>,
    pub disk: Option<Disk>,
    pub sibling: Option<Box<Sibling>>,
    lines: Vec<Line>,
    next_disk_check: Instant,
}

impl World {
    pub fn new(title: Title) -> Self {
        Self::with_tiers(title, Tiers { ram: 64 << 20, disk: 0 })
    }

    pub fn with_tiers(title: Title, tiers: Tiers) -> Self {
        seeds::seed_by_default();
        let now = Instant::now();
        Self {
            now,
            title: Rc::new(title),
            url: URL.into(),
            behaviour: Behaviour::default(),
            wan: Wan {
                delay: Micros::millis(10),
                loss: 0.0,
                disorder: 0.0,
                blocks_udp: false,
                down: false,
                media_host: None,
            },
            policy: Policy::default(),
            engine: engine(tiers, Calendar { instant: now, unix: Micros::secs(1_800_000_000) }),
            header: |_| None,
            disk: (tiers.disk > 0).then(Disk::empty),
            sibling: None,
            lines: Vec::new(),
            next_disk_check: now,
        }
    }

    /// The other box's time passes with this one's from now on.
    pub fn borrow_from(&mut self, other: World) {
        self.sibling = Some(Sibling::join(other, &mut self.engine, self.now).into());
    }

    pub fn sibling(&mut self) -> &mut Sibling {
        self.sibling.as_mut().unwrap()
    }

    /// Stops the box, cleanly or not, and starts it again.
    pub fn restart(&mut self, clean: bool) {
        if clean {
            self.stop_cleanly();
        }
        self.start(self.engine.cache.limits());
    }

    /// Kills the box under its viewers, and starts it again.
    pub fn crash(&mut self) {
        self.lines.clear();
        self.restart(false);
    }

    pub fn restart_with(&mut self, tiers: Tiers) {
        self.stop_cleanly();
        self.start(tiers);
    }

    fn stop_cleanly(&mut self) {
        self.engine.cache.spill_everything();
        self.serve_disk();
    }

    fn start(&mut self, tiers: Tiers) {
        self.engine = engine(tiers, self.engine.calendar);
        self.disk.as_mut().unwrap().load(&mut self.engine.cache);
        self.serve_disk();
    }

    pub fn disk(&mut self) -> &mut Disk {
        self.disk.as_mut().unwrap()
    }

    pub fn limit_index(&mut self, segments: usize) {
        self.engine.cache.limit_index(segments as u64 * millpond::cache::INDEX_BYTES_A_SEGMENT);
    }

    /// Lets whole seconds pass, each with its check of the disk even if nothing else happens.
    pub fn idle(&mut self, seconds: usize) {
        for _ in 0..seconds {
            self.run(secs(1.0));
            self.serve_disk();
        }
    }

    pub fn run(&mut self, span: Micros) {
        self.run_until(span, |_| false);
    }

    pub fn run_until(&mut self, most: Micros, done: impl Fn(&Self) -> bool) {
        let end = self.now + most;
        let mut steps_in_place = 0;
        let mut deadlines: Vec<_> =
            self.lines.iter().map(|line| line.deadline(&self.engine)).collect();
        while !done(self) {
            self.serve_disk();
            let sibling_due =
                self.sibling.as_ref().map(|sibling| sibling.deadline(&self.engine, self.now));
            let Some(next) = deadlines
                .iter()
                .flatten()
                .copied()
                .chain(sibling_due)
                .min()
                .filter(|&next| next <= end)
            else {
                return self.now = end;
            };
            steps_in_place = if next > self.now { 0 } else { steps_in_place + 1 };
            assert!(steps_in_place < 100, "a deadline stays in the past");
            self.now = self.now.max(next);
            if let Some(sibling) = &mut self.sibling
                && sibling_due <= Some(self.now)
            {
                sibling.step(&mut self.engine, self.now);
            }
            for (line, deadline) in self.lines.iter_mut().zip(&mut deadlines) {
                if deadline.is_some_and(|deadline| deadline <= self.now) {
                    line.step(&mut self.engine, self.now, &self.behaviour, self.wan);
                    *deadline = line.deadline(&self.engine);
                }
            }
            let used = self.engine.cache.used();
            let limits = self.engine.cache.limits();
            assert!(used.ram <= limits.ram && used.disk <= limits.disk, "{used:?} is over budget");
        }
    }

    pub fn connect(&mut self) -> Id {
        let viewer = Ipv4Addr::from_bits(0x0a00_0001 + self.lines.len() as u32);
        let flow = Flow { from: (viewer, 40_000).into(), to: ([192, 0, 2, 1], 554).into() };
        let mut proxy = Proxy::new(flow, self.policy.clone());
        if self.wan.down {
            proxy.go_offline();
        }
        self.lines.push(Line::new(
            self.lines.len(),
            self.now,
            flow,
            proxy,
            Server::new(self.title.clone()),
        ));
        let line = self.lines.last_mut().unwrap();
        line.url.clone_from(&self.url);
        let viewer = &mut line.wires.viewer;
        viewer.first_channel = self.behaviour.channel_shift;
        viewer.takes_early_media = self.behaviour.sends_before_it_answers;
        Id(self.lines.len() - 1)
    }

    /// Connects, and sets up every track.
    pub fn set_up(&mut self, via: Via) -> Id {
        let id = self.connect();
        let url = self.url.clone();
        if self.behaviour.greets {
            self.request(id, Message::request("OPTIONS", &url));
        }
        self.request(id, Message::request("DESCRIBE", &url));
        for track in 0..self.title.tracks.len() {
            self.set_up_track(id, via, &url, track);
        }
        id
    }

    pub fn set_up_track(&mut self, id: Id, via: Via, url: &str, track: usize) {
        let transport = match (via, 2 * track as u16) {
            (Via::Udp, lane) => format!(
                "RTP/AVP;unicast;client_port={}-{}",
                CLIENT_PORT + lane,
                CLIENT_PORT + lane + 1
            ),
            (Via::Tcp, lane) => format!("RTP/AVP/TCP;unicast;interleaved={lane}-{}", lane + 1),
        };
        self.request(
            id,
            Message::request("SETUP", &format!("{url}/track{track}")).with("Transport", transport),
        );
    }

    /// Sends a request and waits for its reply. `None` if the box hangs up instead.
    pub fn request(&mut self, id: Id, mut request: Message) -> Option<Message> {
        let replies = &self.lines[id.0].wires.viewer.replies;
        let count = replies.len();
        if let Some(session) = replies.iter().find_map(Message::session) {
            request.set("Session", session);
        }
        if let Some((name, value)) = (self.header)(request.method().unwrap()) {
            request.set(name, value);
        }
        request.set("CSeq", count + 1);
        log::debug!("viewer {} sends {request:?}", id.0);
        self.lines[id.0].with(&mut self.engine, self.now, |proxy, cx| {
            proxy.handle_viewer(cx, request.as_bytes())
        });
        self.run_until(secs(15.0), |world| {
            world.lines[id.0].wires.viewer.replies.len() > count || world.hung_up_on(id)
        });
        let reply = self.lines[id.0].wires.viewer.replies.get(count).cloned();
        let renumbers = self.behaviour.canned_reply.is_some()
            || self.behaviour.misspellings.iter().any(|(right, _)| right.contains("CSeq"));
        let answers = |reply: &Message| renumbers || reply.cseq() == request.cseq();
        let may_be_silent =
            self.hung_up_on(id) || matches!(self.behaviour.fault, Some(Fault::Hang(_)));
        assert!(reply.as_ref().map_or(may_be_silent, answers), "{request:?} got {reply:?}");
        reply
    }

    pub fn play(&mut self, id: Id, from: Micros) -> Option<Message> {
        self.play_with(
            id,
            Message::request("PLAY", &self.whole(id)).with("Range", Range::open(from)),
        )
    }

    pub fn play_with(&mut self, id: Id, request: Message) -> Option<Message> {
        let tracks = vec![Heard::default(); self.title.tracks.len()];
        self.lines[id.0].wires.viewer.next_recording =
            Some(Recording { reply: None, tracks, paused: false });
        self.request(id, request)
    }

    pub fn pause(&mut self, id: Id) -> Option<Message> {
        self.lines[id.0].wires.viewer.recordings.last_mut().unwrap().paused = true;
        self.request(id, Message::request("PAUSE", &self.whole(id)))
    }

    pub fn resume(&mut self, id: Id) -> Option<Message> {
        for heard in &mut self.lines[id.0].wires.viewer.recordings.last_mut().unwrap().tracks {
            heard.resumes.push(heard.packets.len());
        }
        self.request(id, Message::request("PLAY", &self.whole(id)))
    }

    /// Runs until the origin's goodbye, or for three seconds past where that should have been.
    pub fn play_to_end(&mut self, id: Id) {
        let most = self.title.duration + secs(3.0);
        self.run_until(most, |world| world.recording(id).tracks.iter().all(|track| track.goodbye));
    }

    pub fn leave(&mut self, id: Id) -> Recording {
        let recording = self.recording(id).clone();
        self.hang_up(id);
        recording
    }

    /// Ends the session and closes the connection.
    pub fn hang_up(&mut self, id: Id) {
        self.request(id, Message::request("TEARDOWN", &self.whole(id)));
        self.vanish(id);
    }

    /// Closes the connection without a word, and the ports, whose datagrams then come back.
    pub fn vanish(&mut self, id: Id) {
        self.lines[id.0].has_left = true;
        self.lines[id.0].with(&mut self.engine, self.now, |proxy, cx| {
            proxy.handle_viewer_closed(cx);
            proxy.handle_unreachable(cx);
        });
        self.run(self.wan.delay * 3);
    }

    /// A viewer who plays from `from` and leaves after `span`, or at the end.
    pub fn watch(&mut self, via: Via, from: Micros, span: Option<Micros>) -> Visit {
        let before = self.results();
        let id = self.set_up(via);
        self.play(id, from);
        match span {
            Some(span) => self.run(span),
            None => self.play_to_end(id),
        }
        let recording = self.leave(id);
        let result = self
            .results()
            .into_iter()
            .zip(before)
            .zip(PlayResult::VARIANTS)
            .find(|((after, before), _)| after > before);
        Visit { id, recording, result: result.map(|(_, &result)| result), cost: self.cost(id) }
    }

    /// A viewer who asks for only the title's first moments, which lets the box compare them with its
    /// copy. It learns nothing else about the origin from that.
    pub fn confirm(&mut self) -> &mut Self {
        let id = self.set_up(Via::Tcp);
        let range = Range { start: Some(START), end: Some(secs(1.2)) };
        self.play_with(id, Message::request("PLAY", &self.whole(id)).with("Range", range));
        self.run(secs(1.2));
        self.hang_up(id);
        self
    }

    /// Watches all of the title, and checks that it arrives whole.
    #[track_caller]
    pub fn watch_all(&mut self, via: Via) -> Visit {
        let visit = self.watch(via, START, None);
        visit.recording.assert_plays_part(
            &self.title,
            START,
            self.title.duration - self.behaviour.ends_early_by,
        );
        visit
    }

    /// The origin drops this viewer's connection.
    pub fn cut(&mut self, id: Id) {
        self.lines[id.0].cut(&mut self.engine, self.now);
    }

    /// The box has yet to find this out.
    pub fn break_path(&mut self, id: Id, fault: PathFault) {
        self.lines[id.0].wires.firewall.fault = Some(fault);
    }

    /// As [`Self::break_path`], and a test of the path has just shown it.
    pub fn find_fault(&mut self, id: Id, fault: PathFault) {
        self.break_path(id, fault);
        self.lines[id.0].wires.firewall.found = Some(fault);
    }

    pub fn stall(&mut self, id: Id, stalled: bool) {
        self.lines[id.0].wires.stalled = stalled;
    }

    pub fn recording(&self, id: Id) -> &Recording {
        self.recordings(id).last().unwrap()
    }

    pub fn recordings(&self, id: Id) -> &[Recording] {
        &self.lines[id.0].wires.viewer.recordings
    }

    /// Whether the viewer has read on its connection just what the origin wrote, media aside.
    pub fn was_relayed_unchanged(&self, id: Id) -> bool {
        self.lines[id.0].wires.viewer.text == self.lines[id.0].server.said
    }

    pub fn hung_up_on(&self, id: Id) -> bool {
        self.lines[id.0].wires.viewer.hung_up_on
    }

    pub fn origin_is_playing(&self, id: Id) -> bool {
        self.lines[id.0].server.is_playing()
    }

    /// What the origin was asked on this viewer's behalf.
    pub fn requests(&self, id: Id) -> &[Message] {
        &self.lines[id.0].server.requests
    }

    /// What the origin sent on this viewer's behalf, in seconds of the title.
    pub fn cost(&self, id: Id) -> f64 {
        self.lines[id.0].server.media_bytes as f64 / self.title.bytes() as f64
            * self.title.duration.as_secs_f64()
    }

    /// All that the WAN has lost so far, on any viewer's way to the origin.
    pub fn losses(&self) -> Vec<Loss> {
        self.lines.iter().flat_map(|line| line.losses.iter().cloned()).collect()
    }

    pub fn handovers(&self, outcome: Handover) -> u64 {
        self.engine.metrics.handovers.of(outcome).get()
    }

    pub fn bypassed(&self, reason: Bypass) -> u64 {
        self.engine.metrics.bypassed.of(reason).get()
    }

    /// The URL for all of the viewer's tracks.
    fn whole(&self, id: Id) -> String {
        format!("{}/", self.lines[id.0].url)
    }

    fn results(&self) -> Vec<u64> {
        PlayResult::VARIANTS
            .iter()
            .map(|&result| self.engine.metrics.plays.of(result).get())
            .collect()
    }

    fn serve_disk(&mut self) {
        let Some(disk) = &mut self.disk else { return };
        if self.now >= self.next_disk_check {
            self.next_disk_check = self.now + secs(1.0);
            self.engine.check_disk(self.now);
        }
        disk.serve(&mut self.engine.cache, self.now);
    }
}

/// One viewer, from SETUP to TEARDOWN.
#[derive(Debug)]
pub struct Visit {
    pub id: Id,
    pub recording: Recording,
    pub result: Option<PlayResult>,
    /// Seconds of the title that the origin sent.
    pub cost: f64,
}

impl Visit {
    /// The play had this result, and cost the origin no more than this many seconds.
    #[track_caller]
    pub fn assert_was(&self, result: PlayResult, most: f64) {
        assert_eq!(self.result, Some(result), "at a cost of {} s", self.cost);
        assert!(self.cost <= most, "it cost {} s", self.cost);
    }
}

pub fn engine(tiers: Tiers, calendar: Calendar) -> Engine {
    let settings = Settings {
        revalidate_after: REVALIDATE_AFTER,
        fast_start: Micros::ZERO,
        udp_speed: 1.0,
        tcp_speed: 1.0,
        burst: 64 << 10,
    };
    Engine::new(Cache::new(tiers), Metrics::default(), calendar, settings)
}
