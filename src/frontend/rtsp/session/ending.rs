//! The end of a title, and of the session.

use super::{Phase, Purpose, Session, Step};
use crate::cache::Signals;
use crate::engine::Ending;
use crate::engine::upstream::Event;
use crate::frontend::log_play;
use crate::frontend::rtsp::Context;
use crate::frontend::rtsp::exchange::Exchange;
use crate::link::Parts;
use crate::wire::rtsp::Message;

/// Vendors agree on the number, if not on the header's name.
const NOTICE_HEADERS: [&str; 2] = ["Notice", "x-notice"];
const END_OF_STREAM: &str = "2101";
/// Far from the numbers of the origin's own requests.
const OUR_CSEQ: u32 = 900_000;

impl Session {
    /// Takes a request from the origin, and returns it if it is for the viewer.
    pub fn origin_request(&mut self, cx: &mut Context<'_>, request: Message) -> Option<Message> {
        if request.session().is_some_and(|id| Some(id) != self.origin_id.as_deref()) {
            return Some(request);
        }
        let ends = NOTICE_HEADERS
            .iter()
            .filter_map(|name| request.header(name))
            .any(|notice| notice.starts_with(END_OF_STREAM));
        if ends {
            self.flush_intakes(cx);
            for track in 0..self.tracks.len() {
                let whole = self.tracks[track]
                    .intake
                    .as_ref()
                    .is_none_or(|intake| intake.walker().is_between_packets());
                let ending = if whole { Ending::Clean } else { Ending::Truncated };
                self.pass_on_ending(
                    cx,
                    track,
                    ending,
                    Signals { notice: true, ..Signals::default() },
                );
            }
        }
        // The cache has its own time for saying so.
        if ends && self.can_outlive_origin(cx.engine) {
            cx.link.to_origin(
                Message::reply(200, "OK")
                    .with("CSeq", request.header("CSeq").unwrap_or("0"))
                    .as_bytes(),
            );
            return None;
        }
        Some(if request.session().is_some_and(|id| id != self.id) {
            request.with("Session", &self.id)
        } else {
            request
        })
    }

    /// Whether a viewer's reply is to our own notice.
    pub fn is_our_reply(&self, reply: &Message) -> bool {
        self.is_restamping() && reply.cseq() == Some(OUR_CSEQ)
    }

    /// The viewer has left. True if the origin must play on for now, because others are watching.
    pub fn linger(&mut self, cx: &mut Context<'_>) -> bool {
        self.lingering = self.lingering || self.pause_alone(cx);
        self.lingering
    }

    pub fn is_lingering(&self) -> bool {
        self.lingering
    }

    pub fn is_over(&self, cx: &mut Context<'_>, exchange: &Exchange<Purpose>) -> bool {
        match &self.phase {
            Phase::Ending => !exchange.awaited().any(|purpose| purpose == Purpose::Teardown),
            Phase::Viewing(viewing) if self.lingering => {
                let displaced = self.flows().any(|flow| !cx.link.udp().is_tapped(flow.to));
                displaced
                    || self.media.port_reused
                    || !viewing.upstream().is_needed(cx.engine, cx.now)
            }
            _ => false,
        }
    }

    pub fn close(mut self, cx: &mut Context<'_>, exchange: &mut Exchange<Purpose>) {
        // The viewer's TEARDOWN has not reached the origin, which we may have set playing.
        if matches!(self.phase, Phase::Viewing(_))
            && self.is_restamping()
            && let Some(teardown) = self.own_request("TEARDOWN")
        {
            exchange.send(cx, teardown, Purpose::Ours(Step::Teardown));
        }
        self.finish(cx);
        self.release_ports(cx);
    }

    pub(super) fn finish(&mut self, cx: &mut Context<'_>) {
        self.agenda.steps.clear();
        self.flush_intakes(cx);
        if let Phase::Viewing(viewing) = std::mem::replace(&mut self.phase, Phase::Ending) {
            log_play(
                cx.engine,
                cx.now,
                viewing,
                self.flow.from.ip(),
                (self.bytes_sent(), self.media.origin_bytes),
            );
        }
    }

    pub(super) fn release_ports(&self, cx: &mut Context<'_>) {
        for flow in self.flows() {
            cx.link.udp().untap(flow.to);
            cx.link.udp().watch(flow.from, false);
        }
    }

    pub(super) fn pass_on_ending(
        &mut self,
        cx: &mut Context<'_>,
        track: usize,
        ending: Ending,
        signals: Signals,
    ) {
        let timed_out = self.media.last_request.is_none_or(|last| cx.now >= last + self.timeout);
        let ending = if timed_out && !signals.notice { Ending::Suspect } else { ending };
        self.viewing().into_iter().for_each(|viewing| {
            viewing.upstream().report(cx.engine, cx.now, Event::Ended { track, ending, signals })
        });
    }

    /// Tells the viewer of the end, as the origin once did.
    pub(super) fn announce_end(&self, cx: &mut Context<'_>) {
        let url = self.last_play.as_ref().and_then(Message::url).unwrap_or("*");
        let mut notice =
            Message::request("ANNOUNCE", url).with("CSeq", OUR_CSEQ).with("Session", &self.id);
        NOTICE_HEADERS.iter().for_each(|name| {
            notice.set(name, format!("{END_OF_STREAM} \"End-of-Stream Reached\""))
        });
        cx.link.to_viewer(&[Parts::whole(notice.as_bytes())]);
    }
}
