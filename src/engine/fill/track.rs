//! One track of a fill, packet by packet: where chains start, and what to do about a gap that the
//! fill cannot close.

use std::time::Instant;

use super::reorder::Reorder;
use super::splice::{Bearing, WOBBLE, is_distinctive};
use super::timing::{Mark, Timing};
use super::trail::{Ground, Piece, Steps, Trail};
use super::{Cause, Ending, Event, InboundPacket, TrackStart};
use crate::cache::{Kind, MAX_BODY_LEN, Signals, SplicePoint, SplicePointId, Timeline};
use crate::engine::TrackSpec;
use crate::engine::look_ahead::{GapSkip, SkipTo};
use crate::wire::Micros;
use crate::wire::codec::{Codec, Cutter, Unit};
use crate::wire::rtp::Media;

/// A live origin may replay its last GOP at once, and so still close a gap.
const LIVE_PATIENCE: Micros = Micros::millis(300);

/// The gap that a viewer needs this track to close.
#[derive(Clone, Copy, Debug)]
struct Aim {
    gap: SplicePoint,
    /// The origin was asked to start before this very gap.
    asked_for: bool,
    /// The first random access point past the gap: where to carry on if there is no match.
    fallback: Option<SplicePoint>,
}

#[derive(Debug)]
pub(super) struct Track {
    pub spec: TrackSpec,
    pub reorder: Reorder,
    pub trail: Trail,
    pub timing: Timing,
    cutter: Cutter,
    units: Vec<Unit>,
    last_random_access: Option<Micros>,
    /// After finding no memory, the track does not look again until it has come this far.
    resting_until: Micros,
    aim: Option<Aim>,
    /// The origin is thought to play from the title's start, and no packet has come yet.
    from_start: bool,
    pub started: bool,
    /// What came would have matched if the origin had ignored the range and started over.
    started_over: bool,
    pub agreed: bool,
    differs: bool,
    had_loss: bool,
    pub mid_frame: bool,
    pub ending: Option<Ending>,
    pub signals: Signals,
}

impl Track {
    pub fn new(spec: TrackSpec, start: TrackStart, bearing: Bearing) -> Self {
        Self {
            spec,
            reorder: Reorder::new(start.seq.filter(|_| !start.lossless)),
            trail: Trail::new(spec, bearing),
            timing: Timing::new(spec.clock, start.ticks, bearing != Bearing::FROM_START),
            cutter: Cutter::new(spec.codec),
            units: Vec::new(),
            last_random_access: None,
            resting_until: -Micros::FOREVER,
            aim: None,
            from_start: bearing == Bearing::FROM_START,
            started: false,
            started_over: false,
            agreed: false,
            differs: false,
            had_loss: false,
            mid_frame: false,
            ending: None,
            signals: Signals::default(),
        }
    }

    pub fn position(&self, fix: Option<Bearing>) -> Micros {
        self.timing.furthest + self.trail.offset(fix)
    }

    pub fn gap(&self) -> Option<SplicePoint> {
        self.aim.map(|aim| aim.gap)
    }

    pub fn aim_at(&mut self, gap: SplicePoint, asked_for: bool) {
        self.aim = Some(Aim { gap, asked_for, fallback: None });
        self.trail.landmarks.look_out_for(gap);
    }

    /// Takes the packet that is next in order, `lost` packets after the one before.
    pub fn take(
        &mut self,
        ground: &mut Ground<'_>,
        (epoch, arrival): (Instant, Instant),
        packet: &InboundPacket<'_>,
        mut lost: u16,
        report: &mut impl FnMut(Event),
    ) {
        let mark = self.timing.observe(epoch, arrival, packet.media.ticks);
        self.mid_frame =
            matches!(self.spec.codec, Codec::H264 | Codec::H265) && !packet.media.flags.marker();
        if !std::mem::replace(&mut self.started, true) {
            let ticks = mark.ticks.wrapping_sub(self.spec.clock.ticks(mark.position));
            self.trail.last = mark;
            // GStreamer numbers an encoder's priming frame and then leaves it out. Sound that
            // starts on the announced timestamp lacks nothing.
            if self.spec.codec == Codec::Audio && lost == 1 && mark.position <= Micros::millis(1) {
                lost = 0;
            }
            if self.from_start {
                self.trail.last = Mark { ticks, ..Mark::default() };
                self.trail.start_at(SplicePoint::START);
            }
        }
        if packet.media.body.len() > MAX_BODY_LEN {
            return self.lose(ground, 1, report);
        } else if lost > 0 {
            self.lose(ground, lost, report);
        }

        let mut units = std::mem::take(&mut self.units);
        self.cutter.cut(&packet.media, &mut units);
        let (mut offset, mut first) = (0, true);
        for &(mut rest) in &units {
            loop {
                let unit = self.take_unit(ground, rest, packet, (offset, first), mark, report);
                (offset, first) = (offset + unit.len, false);
                rest = Unit { len: rest.len - unit.len, random_access: false, ..rest };
                if rest.len == 0 {
                    break;
                }
            }
        }
        self.units = units;
        self.check_aim(report);
        if !ground.live || arrival >= epoch + LIVE_PATIENCE {
            self.judge(ground, report);
        }
    }

    /// The origin has stopped. Returns the splice point where it did, if the cache reaches there.
    pub fn settle(
        &mut self,
        ground: &mut Ground<'_>,
        report: &mut impl FnMut(Event),
    ) -> Option<SplicePoint> {
        let mut steps = Steps::default();
        self.trail.advance(ground, true, &mut steps);
        let end = self.trail.seal(ground.cache);
        self.note(&steps, report);
        end
    }

    /// The origin has said that it is done, so a viewer who follows this track is done there too.
    pub fn finish(
        &mut self,
        ground: &Ground<'_>,
        end: Option<SplicePoint>,
        report: &mut impl FnMut(Event),
    ) {
        let stop = SkipTo::End(self.signals);
        let excuse = self.excuse(ground);
        if let Some(aim) = self.aim.take() {
            let passed = self.position(*ground.fix) > aim.gap.position;
            let cause = excuse.unwrap_or(if passed { Cause::Content } else { Cause::Ended });
            let onward = aim
                .fallback
                .map_or(stop, |to| SkipTo::To { to, lost: self.is_hidden(&aim.gap).into() });
            report(Event::Missed { gap_skip: GapSkip { from: aim.gap.id, onward }, cause });
        }
        if let Some(end) = end {
            report(Event::GapSkip(GapSkip { from: end.id, onward: stop }));
        }
    }

    /// Takes the unit at `offset` in the payload, or as much of it as lies before a splice point.
    fn take_unit(
        &mut self,
        ground: &mut Ground<'_>,
        mut unit: Unit,
        packet: &InboundPacket<'_>,
        (offset, first): (usize, bool),
        mark: Mark,
        report: &mut impl FnMut(Event),
    ) -> Unit {
        let mut steps = Steps::default();
        self.trail.advance(ground, unit.hash.is_some(), &mut steps);
        self.note(&steps, report);
        if self.spec.codec == Codec::Bare && unit.hash.is_none() {
            unit.len = unit
                .len
                .min(self.trail.filler_to_next_splice_point(ground.cache).unwrap_or(unit.len));
        }
        let media = match (packet.media, packet.media.payload()) {
            (whole, payload) if unit.len == payload.len() => whole,
            (whole, payload) => Media {
                flags: whole.flags.without_extras(),
                body: &payload[offset..][..unit.len],
                ..whole
            },
        };

        let past_gap = self.aim.is_none_or(|aim| self.is_past(ground, &aim.gap));
        if let Some(aim) = self.aim.as_mut().filter(|aim| !past_gap && aim.fallback.is_some()) {
            // Another track has shown that the origin's word was wrong, or a loss puts it in doubt.
            aim.fallback = None;
            self.trail.discard_stub(ground.cache);
        }
        if self.trail.is_adrift()
            && unit.random_access
            && past_gap
            && self.timing.furthest >= self.resting_until
        {
            self.trail.start_loose(false);
        } else if !self.trail.located && self.aim.is_some() {
            self.started_over |= self.resembles_opening(ground, unit.hash.is_some());
        }

        let furthest = self.timing.furthest;
        let gop = match self.spec.codec {
            Codec::Audio | Codec::Opaque => Micros::ZERO,
            _ => self.last_random_access.map_or(Micros::ZERO, |last| furthest - last),
        };
        if unit.random_access {
            self.last_random_access = Some(furthest);
        }
        self.trail.take(
            ground,
            &Piece { unit, media, mark, first, doubtful: packet.doubtful, furthest, gop },
            &mut steps,
        );
        if steps.starved {
            self.resting_until = furthest + Micros::secs(1);
            report(Event::Starved);
        } else if steps.entered.is_some() && !steps.following {
            report(Event::Wrote);
        }
        if let Some(aim @ Aim { fallback: None, .. }) = self.aim.as_mut().filter(|_| past_gap) {
            // A transport stream that was stored from other packets has its key frames marked on
            // other units.
            let leads_to_key_frame = |splice_point: &SplicePoint| {
                let next = ground.cache.after(ground.title, self.spec.number, splice_point.id);
                next.is_some_and(|(_, it)| it.meta.kind == Kind::Media { random_access: true })
            };
            aim.fallback = steps.entered.filter(|it| unit.random_access || leads_to_key_frame(it));
        }
        unit
    }

    /// Whether a loss may keep `gap` from being seen: one in this fill, or one just before the gap.
    fn is_hidden(&self, gap: &SplicePoint) -> bool {
        self.had_loss || gap.signature.is_none()
    }

    /// Whether carrying on from here would repeat nothing that lies before `gap`. If that is hidden,
    /// the origin's word may be up to a GOP ahead of the truth.
    fn is_past(&self, ground: &Ground<'_>, gap: &SplicePoint) -> bool {
        let timeline = self.trail.best_bearing(*ground.fix).timeline;
        let unsure = self.is_hidden(gap)
            && !ground.live
            && ![Timeline::EXACT, gap.timeline].contains(&timeline);
        let margin = if unsure { ground.cache.title(ground.title).gop() } else { Micros::ZERO };
        self.position(*ground.fix) > gap.position + margin
    }

    fn note(&mut self, steps: &Steps, report: &mut impl FnMut(Event)) {
        if let Some(splice_point) = steps.found {
            let landed = (!std::mem::replace(&mut self.trail.located, true))
                .then_some(self.trail.bearing.offset);
            report(Event::Found { landed, from_seek: splice_point.timeline != Timeline::EXACT });
        }
        match steps.agreed {
            Some(true) if !std::mem::replace(&mut self.agreed, true) => report(Event::Agrees),
            Some(false) => {
                self.differs = true;
                report(Event::Differs);
            }
            _ => {}
        }
        self.check_aim(report);
    }

    fn check_aim(&mut self, report: &mut impl FnMut(Event)) {
        let reached = |aim: &mut Aim| self.trail.landmarks.has_passed(aim.gap.id);
        if self.aim.take_if(reached).is_some() {
            report(Event::Reached);
        }
    }

    fn lose(&mut self, ground: &mut Ground<'_>, lost: u16, report: &mut impl FnMut(Event)) {
        self.had_loss = true;
        let end = self.trail.break_off(ground.cache);
        self.check_aim(report);
        // The cache keeps the gap, for a later fill to mend. Only this fill's viewer steps over it.
        if let Some(end) =
            end.filter(|end| ground.cache.after(ground.title, self.spec.number, end.id).is_none())
        {
            let to = self.trail.start_loose(true);
            report(Event::GapSkip(GapSkip { from: end.id, onward: SkipTo::To { to, lost } }));
        }
    }

    /// Gives up on the aim once the fill is past it beyond doubt.
    fn judge(&mut self, ground: &mut Ground<'_>, report: &mut impl FnMut(Event)) {
        let Some(aim) = self.aim else { return };
        let exact = self.trail.located && self.trail.bearing.timeline == aim.gap.timeline;
        if self.position(*ground.fix)
            <= aim.gap.position + if exact || ground.live { WOBBLE } else { ground.uncertainty }
        {
            return;
        }
        if self.started_over && !self.trail.located && ground.fix.is_none() {
            self.trail.discard_stub(ground.cache);
            (self.trail.bearing, self.trail.located) = (Bearing::FROM_START, true);
            self.aim = Some(Aim { fallback: None, ..aim });
            *ground.fix = Some(Bearing::FROM_START);
            report(Event::Found { landed: Some(Micros::ZERO), from_seek: false });
        } else if let Some(to) = aim.fallback {
            let cause = self.excuse(ground).unwrap_or(Cause::Content);
            self.aim = None;
            self.trail.keep_stub();
            let gap_skip = GapSkip {
                from: aim.gap.id,
                onward: SkipTo::To { to, lost: self.is_hidden(&aim.gap).into() },
            };
            report(Event::Missed { gap_skip, cause });
        }
    }

    /// Why the aim was missed, if it is not for the origin's content or its choice of position.
    fn excuse(&self, ground: &Ground<'_>) -> Option<Cause> {
        let aim = self.aim?;
        // Such a gap is found with nothing leading to it. So what did match may have been fetched
        // since the origin's content changed.
        let distinctive =
            aim.gap.signature.is_some_and(|it| is_distinctive(&it, ground.uncertainty));
        let on_track = !distinctive && self.trail.located && self.position(None) > aim.gap.position;
        match self.had_loss {
            true => Some(Cause::Loss),
            false => (!self.differs && (on_track || !aim.asked_for)).then_some(Cause::Eviction),
        }
    }

    /// Only a hint while the origin's word may yet prove true: a looped clip looks the same.
    fn resembles_opening(&self, ground: &Ground<'_>, settled: bool) -> bool {
        let opening = ground.cache.after(ground.title, self.spec.number, SplicePointId::START);
        let (Some((_, opening)), Some(sighting)) = (opening, self.trail.sighting(settled)) else {
            return false;
        };
        let splice_point = opening.meta.to;
        sighting.resembles(&splice_point)
            && is_distinctive(&sighting.signature, ground.uncertainty)
            && (sighting.distance - splice_point.position).abs() < WOBBLE
    }
}
