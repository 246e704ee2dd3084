//! Sends a viewer its tracks as RTP, with sender reports, for any front end.
//!
//! The calling order, for a play from the cache:
//!
//! 1. At each SETUP, push an [`RtpSender`] onto [`RtpSenders::tracks`], in the order of the
//!    engine's tracks.
//! 2. Once the engine has started the play, call [`RtpSenders::begin_at`] with its cue, and tell
//!    the viewer the numbers that this returns.
//! 3. Poll the viewer with [`RtpSenders::sink`], and then call [`RtpSenders::send_reports`]. Do so
//!    at [`RtpSenders::deadline`] too.
//! 4. At a pause, call [`RtpSenders::stop`].

mod sender;
mod stamper;

use serde::{Deserialize, Serialize};

pub use self::sender::{Continuity, RtpSender};
pub use self::stamper::Stamper;
use crate::cache::Signals;
use crate::clock::Instant;
use crate::engine::{Cue, Engine, Finish, Sink, TrackStart, ViewerHandle};
use crate::frontend::bare::Outflow;
use crate::link::Link;
use crate::wire::Micros;
use crate::wire::rtcp::Ntp;
use crate::wire::rtp::Media;

const FIRST_REPORT: Micros = Micros::millis(200);
/// This is within the five seconds of RFC 3550 §6.2.
const REPORT_EVERY: Micros = Micros::secs(4);

/// A fast start moves a date by less than this.
const LEAP: Micros = Micros::secs(3);

/// The time as sender reports state it.
pub fn wall_clock(engine: &Engine, now: Instant) -> Ntp {
    Ntp::from_unix(engine.calendar.unix_at(now))
}

/// All the tracks of one viewer, which report together so that they stay in step.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RtpSenders {
    pub tracks: Vec<RtpSender>,
    /// The origin sends no BYE, so neither do we at the end of a range.
    pub ends_silently: bool,
    /// The title is an archive, whose dates leap where nothing was recorded.
    pub is_dated: bool,
    /// A track has come to the end of the viewer's range, so this play does not reach the title's.
    has_met_bound: bool,
    next_report: Option<Instant>,
    /// How far the date in this play's last report was ahead of the box's clock.
    skew: Option<Micros>,
    /// How much of what has been sent [`Self::take_new_bytes`] has returned.
    bytes_taken: u64,
}

impl RtpSenders {
    /// Prepares for a play from the cache, and returns each track's start as the viewer will see it.
    pub fn begin_at(&mut self, cue: &Cue, continuity: Continuity) -> Vec<TrackStart> {
        if continuity == Continuity::Seek {
            let outflow = if cue.position > Micros::ZERO { Outflow::Align } else { Outflow::Whole };
            for sender in &mut self.tracks {
                sender.set_outflow(outflow);
            }
        }
        let start = |&ticks| TrackStart { ticks: Some(ticks), ..TrackStart::default() };
        self.begin(&cue.ticks.iter().map(start).collect::<Vec<_>>(), continuity)
    }

    /// Prepares for a play whose source starts each track as `starts` says, and returns those as
    /// the viewer will see them.
    pub fn begin(&mut self, starts: &[TrackStart], continuity: Continuity) -> Vec<TrackStart> {
        self.next_report = None;
        self.skew = None;
        self.has_met_bound = false;
        let mut seen = Vec::new();
        for (index, sender) in self.tracks.iter_mut().enumerate() {
            seen.push(sender.begin(starts.get(index).copied().unwrap_or_default(), continuity));
        }
        seen
    }

    /// The play has stopped, and so do the reports.
    pub fn stop(&mut self) {
        self.next_report = None;
        for sender in &mut self.tracks {
            sender.stop();
        }
    }

    /// Where the engine puts cached packets. `now` is the [`wall_clock`].
    pub fn sink<'a>(&'a mut self, link: &'a mut dyn Link, now: Ntp) -> RtpSink<'a> {
        RtpSink {
            tracks: &mut self.tracks,
            link,
            now,
            skew: self.skew,
            ends_silently: self.ends_silently,
            has_met_bound: &mut self.has_met_bound,
            end: Signals::default(),
        }
    }

    /// Sends the reports that are due. They are ours to make only while the cache feeds the viewer.
    pub fn send_reports(
        &mut self,
        engine: &mut Engine,
        link: &mut dyn Link,
        now: Instant,
        viewer: &ViewerHandle,
    ) {
        if !viewer.is_fed_from_cache(engine) {
            self.next_report = None;
        } else if self.take_due_report(now) {
            self.report_from_cache(engine, link, now, viewer);
        }
    }

    /// Dates a cached play before its first poll. A player goes by its last report until it has another,
    /// so a later play's first report must come before its first packet.
    pub fn renew_reports(
        &mut self,
        engine: &mut Engine,
        link: &mut dyn Link,
        now: Instant,
        viewer: &ViewerHandle,
    ) {
        if self.tracks.iter().any(RtpSender::awaits_date) {
            self.report_from_cache(engine, link, now, viewer);
        }
    }

    fn report_from_cache(
        &mut self,
        engine: &mut Engine,
        link: &mut dyn Link,
        now: Instant,
        viewer: &ViewerHandle,
    ) {
        if let Some(dateline) = viewer.dateline(engine, now) {
            for sender in &mut self.tracks {
                sender.suggest_cname(dateline.cname.as_deref());
            }
            let date = self.report(link, dateline.date, &dateline.ticks);
            self.skew = Some(date.since(wall_clock(engine, now)));
        }
    }

    /// Sends the reports that are due, dated by the box's clock. `source_ticks` returns each track's
    /// timestamp for the position that the play has reached.
    pub fn send_reports_at(
        &mut self,
        engine: &Engine,
        link: &mut dyn Link,
        now: Instant,
        source_ticks: impl FnOnce() -> Option<Vec<u32>>,
    ) {
        if self.take_due_report(now)
            && let Some(source_ticks) = source_ticks()
        {
            self.report(link, wall_clock(engine, now), &source_ticks);
        }
    }

    /// Returns true if it is time to report, and sets the time for the next.
    fn take_due_report(&mut self, now: Instant) -> bool {
        if !self.is_sending() {
            self.next_report = None;
            return false;
        }
        let is_due = now >= *self.next_report.get_or_insert(now + FIRST_REPORT);
        if is_due {
            self.next_report = Some(now + REPORT_EVERY);
        }
        is_due
    }

    /// One wall-clock time for all the `source_ticks` keeps the tracks in step. That is `date`,
    /// unless the viewer has already had a report in this play. Returns the time that is used.
    fn report(&mut self, link: &mut dyn Link, date: Ntp, source_ticks: &[u32]) -> Ntp {
        let mut tracks = self.tracks.iter_mut().zip(source_ticks);
        let time = tracks.find_map(|(sender, &ticks)| sender.time_of(ticks)).unwrap_or(date);
        let has_leapt = self.is_dated && date.since(time).abs() > LEAP;
        let time = if has_leapt { date } else { time };
        for (sender, &ticks) in self.tracks.iter_mut().zip(source_ticks) {
            let is_wanted = sender.is_sending() || sender.has_outdated_report();
            if has_leapt {
                sender.drop_anchor();
            }
            sender.anchor_at(time, ticks);
            if is_wanted {
                sender.report_at(link, ticks);
            }
        }
        time
    }

    /// When the next reports are due.
    pub fn deadline(&self) -> Option<Instant> {
        self.next_report
    }

    pub fn is_sending(&self) -> bool {
        self.tracks.iter().any(RtpSender::is_sending)
    }

    pub fn bytes_sent(&self) -> u64 {
        self.tracks.iter().map(RtpSender::bytes_sent).sum()
    }

    /// The bytes sent since this was last called, for the metrics.
    pub fn take_new_bytes(&mut self, link: &mut dyn Link) -> u64 {
        for sender in &mut self.tracks {
            sender.discount_unsent(link);
        }
        // Another thread may fail to send what has been counted, and the next bytes make up for that.
        let sent = self.bytes_sent().max(self.bytes_taken);
        sent - std::mem::replace(&mut self.bytes_taken, sent)
    }
}

/// [`RtpSenders`] joined to a link for the length of one call to the engine.
pub struct RtpSink<'a> {
    tracks: &'a mut [RtpSender],
    link: &'a mut dyn Link,
    now: Ntp,
    skew: Option<Micros>,
    ends_silently: bool,
    has_met_bound: &'a mut bool,
    /// How the origin ended the tracks that have ended in this call.
    end: Signals,
}

impl RtpSink<'_> {
    /// How the origin ended the title, if its last track has just ended.
    pub fn end_of_title(&self) -> Signals {
        let is_over = !*self.has_met_bound && !self.tracks.iter().any(RtpSender::is_sending);
        if is_over { self.end } else { Signals::default() }
    }
}

impl Sink for RtpSink<'_> {
    fn send(&mut self, track: usize, packets: &[Media<'_>]) -> usize {
        self.tracks[track].send(self.link, packets)
    }

    fn skip(&mut self, track: usize, lost: u16) {
        self.tracks[track].skip(lost);
    }

    fn end(&mut self, track: usize, finish: Finish) {
        let signals = match finish {
            Finish::Title(signals) => signals,
            Finish::Bound => Signals { goodbye: !self.ends_silently, ..Signals::default() },
        };
        let sender = &mut self.tracks[track];
        match self.skew {
            Some(skew) if signals.goodbye => sender.say_goodbye_at(self.link, self.now.plus(skew)),
            _ => sender.end(self.link, self.now, signals.goodbye),
        }
        *self.has_met_bound |= finish == Finish::Bound;
        self.end.notice |= signals.notice;
        self.end.hang_up |= signals.hang_up;
    }
}
