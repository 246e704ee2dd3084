//! What a session sends its viewer: packets from the cache or the upstream, and sender reports.

use serde::{Deserialize, Serialize};

use super::setup::Track;
use super::{Context, reply};
use crate::clock::Instant;
use crate::engine::{Cue, PlayResponse, Stranded, TrackStart, ViewerHandle};
use crate::frontend::rtp::{Continuity, RtpSenders, wall_clock};
use crate::frontend::rtsp::play::{TrackEntry, write_rtp_info};
use crate::upstream::web::{Packets, Selection};
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Path, Range};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Media {
    senders: RtpSenders,
    /// The URL by which the viewer knows each track.
    urls: Vec<String>,
    /// When the viewer last took a packet.
    pub last_sent: Instant,
}

impl Media {
    pub fn new(tracks: impl IntoIterator<Item = Track>, now: Instant) -> Self {
        let mut media = Self { senders: RtpSenders::default(), urls: Vec::new(), last_sent: now };
        for track in tracks {
            media.senders.tracks.push(track.sender);
            media.urls.push(track.url);
        }
        media
    }

    pub fn is_over_udp(&self) -> bool {
        self.senders.tracks.iter().any(|sender| matches!(sender.path, Path::Udp(_)))
    }

    pub fn bytes_sent(&self) -> u64 {
        self.senders.bytes_sent()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.senders.deadline()
    }

    /// Prepares for a play from the cache that stops at `end`, and returns the reply to its PLAY.
    pub fn begin_cached(&mut self, cue: &Cue, end: Option<Micros>, how: Continuity) -> Message {
        let starts = self.senders.begin_at(cue, how);
        self.reply(starts, Range { start: Some(cue.position), end })
    }

    /// Prepares for a play from the upstream, and returns the reply to its PLAY.
    pub fn begin_forwarding(&mut self, response: &PlayResponse, how: Continuity) -> Message {
        let starts = self.senders.begin(&response.tracks, how);
        self.reply(starts, Range { start: response.position, end: response.until })
    }

    /// Sends a frame that has come from the upstream, and any reports that are due.
    pub fn forward(&mut self, cx: &mut Context<'_>, selection: &Selection, packets: &Packets) {
        let media: Vec<_> = packets.media().collect();
        self.senders.tracks[packets.track].forward_all(cx.link, &media);
        let ticks = || Some(selection.ticks_at(packets.position));
        self.senders.send_reports_at(cx.engine, cx.link, cx.now, ticks);
    }

    /// Tells the viewer that the upstream's play has ended.
    pub fn forward_end(&mut self, cx: &mut Context<'_>) {
        let now = wall_clock(cx.engine, cx.now);
        for sender in &mut self.senders.tracks {
            sender.end(cx.link, now, true);
        }
    }

    /// Sends what is due from the cache, and any reports.
    pub fn play_out(
        &mut self,
        cx: &mut Context<'_>,
        viewer: &ViewerHandle,
    ) -> Result<(), Stranded> {
        let mut sink = self.senders.sink(cx.link, wall_clock(cx.engine, cx.now));
        let progress = viewer.poll(cx.engine, cx.now, &mut sink);
        if viewer.is_fed_from_cache(cx.engine) {
            self.senders.send_reports(cx.engine, cx.link, cx.now, viewer);
        }
        progress
    }

    /// Returns how many bytes have been sent since the last call.
    pub fn take_new_bytes(&mut self, cx: &mut Context<'_>) -> u64 {
        let bytes = self.senders.take_new_bytes(cx.link);
        if bytes > 0 && !cx.link.viewer_is_behind() {
            self.last_sent = cx.now;
        }
        bytes
    }

    /// The viewer and its upstream have both paused.
    pub fn pause(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        let mut sink = self.senders.sink(cx.link, wall_clock(cx.engine, cx.now));
        viewer.pause(cx.engine, cx.now, &mut sink);
    }

    /// No more packets will be sent for now, so the reports stop too.
    pub fn stop(&mut self) {
        self.senders.stop();
    }

    fn reply(&self, starts: Vec<TrackStart>, range: Range) -> Message {
        let mut reply = reply::ok();
        let tracks = self.urls.iter().zip(starts);
        let entries = tracks.map(|(url, start)| TrackEntry { url, stated: None, start });
        write_rtp_info(&mut reply, entries.collect());
        reply.with("Range", range)
    }
}
