//! One track of a fill: follows the cached segments where there are some, and lays new ones where
//! there are none.
//!
//! Following costs no read. The fill counts units and compares digests at each segment's end, so
//! it always knows exactly where it is, and finds out if the origin's content has changed.

use super::splice::{Bearing, Landmarks, Sighting, WOBBLE};
use super::timing::Mark;
use super::window::Window;
use crate::cache::{
    Cache, Digest, Kind, Layers, Need, Record, SegmentHold, SegmentId, SegmentMeta, SplicePoint,
    SplicePointId, Timeline, TitleId,
};
use crate::engine::TrackSpec;
use crate::wire::Micros;
use crate::wire::codec::{Codec, Unit};
use crate::wire::rtp::Media;

/// A segment is cut at the first random access point after this long (sound: twice that),
const SHORTEST: Micros = Micros::millis(900);
/// or at any packet after this long.
const LONGEST: Micros = Micros::secs(4);
/// A chain's first segment is cut this early, so that the next fill soon finds a splice point.
const OPENING: Micros = Micros::millis(250);
/// A longer stub is more than overlap.
const MAX_STUB_SEGMENTS: usize = 64;

/// What a trail works on, and what it has learned from the fill's other tracks.
pub(super) struct Ground<'a> {
    pub cache: &'a mut Cache,
    pub title: TitleId,
    pub need: Need,
    pub uncertainty: Micros,
    pub live: bool,
    /// From the last match by content on any track.
    pub fix: &'a mut Option<Bearing>,
}

/// A unit, with the packet that it is part of.
pub(super) struct Piece<'a> {
    pub unit: Unit,
    pub media: Media<'a>,
    pub mark: Mark,
    /// The packet's first unit.
    pub first: bool,
    pub doubtful: bool,
    /// The highest position so far, and the distance from there back to a random access point.
    pub furthest: Micros,
    pub gop: Micros,
}

/// What happened just before a unit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Steps {
    /// The fill had not known where it was in the cache, and recognised this splice point.
    pub found: Option<SplicePoint>,
    /// A new segment, or one that was there, was entered from this splice point.
    pub entered: Option<SplicePoint>,
    pub following: bool,
    /// A cached segment has been compared with the origin's content.
    pub agreed: Option<bool>,
    pub starved: bool,
}

#[derive(Debug)]
enum Place {
    Adrift,
    At(SplicePoint),
    /// `seen` covers the segment's units so far. When it has them all, this is the segment's end.
    In {
        pin: SegmentHold,
        seen: Digest,
    },
}

#[derive(Debug)]
pub(super) struct Trail {
    spec: TrackSpec,
    place: Place,
    pub bearing: Bearing,
    /// The bearing rests on content or on the title's start, not on the origin's word.
    pub located: bool,
    window: Window,
    pub landmarks: Landmarks,
    /// The last unit that was not filler. Segments store their times as steps from such a unit.
    pub last: Mark,
    /// Of the segment that it is in, so far.
    pub bytes: usize,
    /// How far the fill had come at that segment's start.
    entered_at: Micros,
    /// The segments laid since going adrift, while they may yet turn out to be mere overlap.
    stub: Option<Vec<SegmentId>>,
    /// The previous unit of this packet went into the open segment.
    writing: bool,
}

impl Trail {
    pub fn new(spec: TrackSpec, bearing: Bearing) -> Self {
        Self {
            spec,
            place: Place::Adrift,
            bearing,
            located: bearing == Bearing::FROM_START,
            window: Window::new(spec.codec),
            landmarks: Landmarks::default(),
            last: Mark::default(),
            bytes: 0,
            entered_at: Micros::ZERO,
            stub: None,
            writing: false,
        }
    }

    /// What to add to the distance that the fill has come, at the best guess, to get its position.
    pub fn offset(&self, fix: Option<Bearing>) -> Micros {
        self.best_bearing(fix).offset
    }

    pub fn best_bearing(&self, fix: Option<Bearing>) -> Bearing {
        fix.filter(|_| !self.located).unwrap_or(self.bearing)
    }

    /// The end of what is cached, if the trail is pushing it on or is as good as level with the fill
    /// that is. The segment there may just have been sealed by a fill that has stopped.
    pub fn edge(&self, cache: &Cache, title: TitleId) -> Option<SplicePointId> {
        let SegmentMeta { from, to, .. } = &cache.segment(self.place()?.0.id())?.meta;
        let behind = to.position - from.position - (self.last.position - self.entered_at);
        (behind < WOBBLE && cache.after(title, self.spec.number, to.id).is_none()).then_some(to.id)
    }

    /// Whether it is within a segment that is longer than it has seen.
    pub fn is_following(&self, cache: &Cache) -> bool {
        let behind = |pin: &SegmentHold, seen: &Digest| {
            cache
                .segment(pin.id())
                .is_some_and(|segment| !segment.is_open() || *seen != segment.meta.digest)
        };
        matches!(&self.place, Place::In { pin, seen } if behind(pin, seen))
    }

    /// Whether the last unit that it took is the last before `splice_point`.
    pub fn is_at(&self, cache: &Cache, splice_point: SplicePointId) -> bool {
        match &self.place {
            Place::Adrift => false,
            Place::At(at) => at.id == splice_point,
            Place::In { pin, seen } => cache.segment(pin.id()).is_some_and(|segment| {
                segment.meta.to.id == splice_point && segment.meta.digest == *seen
            }),
        }
    }

    pub fn is_adrift(&self) -> bool {
        matches!(self.place, Place::Adrift)
    }

    /// The segment that the trail is in, and what it has seen of it and after that.
    pub fn place(&self) -> Option<(&SegmentHold, Digest, u32)> {
        match &self.place {
            Place::In { pin, seen } => Some((pin, *seen, self.window.trailing)),
            _ => None,
        }
    }

    pub fn start_at(&mut self, splice_point: SplicePoint) {
        self.landmarks.pass(splice_point.id);
        (self.place, self.bytes, self.entered_at) =
            (Place::At(splice_point), 0, self.last.position);
    }

    /// Starts a chain that nothing leads to. With `keep`, it stays even if it proves to be overlap.
    pub fn start_loose(&mut self, keep: bool) -> SplicePoint {
        let splice_point = self.splice_point_here(SplicePointId::fresh());
        self.stub = (!keep).then(Vec::new);
        self.start_at(splice_point);
        splice_point
    }

    /// Someone depends on the chain being laid.
    pub fn keep_stub(&mut self) {
        self.stub = None;
    }

    /// Goes adrift, and drops what was laid since last doing so.
    pub fn discard_stub(&mut self, cache: &mut Cache) {
        if let Some(stub) = self.stub.take() {
            self.abandon(cache);
            stub.into_iter().for_each(|id| cache.discard(id));
        }
    }

    pub fn sighting(&self, settled: bool) -> Option<Sighting> {
        let (signature, trailing) = (self.window.signature()?, self.window.trailing);
        Some(Sighting { signature, trailing, settled, distance: self.last.position })
    }

    /// How many bytes of filler it is to the next place that may be a splice point. The datagrams of a
    /// bare stream are divided there.
    pub fn filler_to_next_splice_point(&self, cache: &Cache) -> Option<usize> {
        let end = self.place().and_then(|(pin, seen, _)| {
            Some(&cache.segment(pin.id())?.meta).filter(|meta| meta.digest == seen)
        });
        let landmarks = self
            .window
            .signature()
            .into_iter()
            .flat_map(|signature| self.landmarks.signed(signature.hash));
        let trailing = end
            .map(|meta| &meta.to)
            .into_iter()
            .chain(landmarks)
            .map(|splice_point| splice_point.trailing);
        trailing
            .filter_map(|trailing| trailing.checked_sub(self.window.trailing))
            .filter(|&bytes| bytes > 0)
            .min()
            .map(|bytes| bytes as usize)
    }

    /// Moves over every splice point that lies before the next unit. `settled` says that it is no filler.
    pub fn advance(&mut self, ground: &mut Ground<'_>, settled: bool, steps: &mut Steps) {
        loop {
            match &self.place {
                Place::Adrift => match self.look_around(ground, settled) {
                    Some(splice_point) => self.recognise(ground, splice_point, steps),
                    None => return,
                },
                Place::At(splice_point) => {
                    let splice_point = *splice_point;
                    match ground.cache.after(ground.title, self.spec.number, splice_point.id) {
                        Some((id, next)) if matches!(next.meta.kind, Kind::Media { .. }) => {
                            self.place =
                                Place::In { pin: ground.cache.hold(id), seen: Digest::default() };
                            (steps.entered, steps.following, self.writing) =
                                (Some(splice_point), true, false);
                        }
                        _ => return,
                    }
                }
                Place::In { pin, seen } => {
                    let Some(segment) = ground.cache.segment(pin.id()) else {
                        self.place = Place::Adrift;
                        continue;
                    };
                    let SegmentMeta { digest, to, .. } = segment.meta;
                    let (seen, open) = (*seen, segment.is_open());
                    let reached = self.has_reached(&seen, &segment.meta, settled);
                    if let Some(splice_point) = self
                        .awaited_here(ground, settled)
                        .filter(|splice_point| splice_point.id != to.id && !(reached && open))
                    {
                        self.place = Place::Adrift;
                        self.recognise(ground, splice_point, steps);
                    } else if !reached {
                        return;
                    } else if seen != digest {
                        steps.agreed = Some(false);
                        self.place = Place::Adrift;
                        return;
                    } else if !open {
                        steps.agreed =
                            steps.agreed.or((digest.units > 0 && !self.writing).then_some(true));
                        self.arrive(to);
                    } else if let Some(splice_point) =
                        (self.bytes > 0).then(|| self.look_around(ground, settled)).flatten()
                    {
                        self.recognise(ground, splice_point, steps);
                    } else {
                        return;
                    }
                }
            }
        }
    }

    /// Takes the next unit, after [`Self::advance`]: stores it if it is new, and counts it.
    pub fn take(&mut self, ground: &mut Ground<'_>, piece: &Piece<'_>, steps: &mut Steps) {
        self.writing &= !piece.first;
        let writing = self.make_way(ground, piece, steps);
        let continues = std::mem::replace(&mut self.writing, writing) && steps.entered.is_none();
        let (last, mark) = (self.last, piece.mark);
        let stored = match &self.place {
            Place::In { pin, .. } if writing => {
                let so_far =
                    &ground.cache.segment(pin.id()).expect("make_way has just seen it").meta;
                let ticks = so_far.ticks.wrapping_add(mark.ticks.wrapping_sub(last.ticks));
                let record = Record {
                    sent: so_far.sent + mark.sent - last.sent,
                    media: Media { ticks, ..piece.media },
                };
                Some((record, ground.cache.append(pin, record, continues, ground.need)))
            }
            _ => None,
        };
        if let Some((_, Err(_))) = stored {
            steps.starved = true;
            self.abandon(ground.cache);
            return self.count(piece);
        }
        self.count(piece);
        if let (Some((record, Ok(meta))), Place::In { seen, .. }) = (stored, &self.place) {
            meta.to.trailing = self.window.trailing;
            meta.gop = meta.gop.max(piece.gop);
            if piece.unit.hash.is_some() {
                (meta.ticks, meta.sent, meta.digest) = (record.media.ticks, record.sent, *seen);
                meta.to.position += mark.position - last.position;
                meta.to.signature = self.window.signature();
            }
        }
    }

    /// Leaves the chain, as after a loss. Returns the splice point where it ends, if that is here.
    pub fn break_off(&mut self, cache: &mut Cache) -> Option<SplicePoint> {
        let end = self.seal(cache);
        self.abandon(cache);
        self.window.clear();
        end
    }

    /// Seals the segment being laid, and returns the splice point that the trail is at, if any.
    pub fn seal(&mut self, cache: &mut Cache) -> Option<SplicePoint> {
        if let Place::In { pin, seen } = &self.place {
            let meta = cache.segment(pin.id())?.meta;
            if *seen == meta.digest {
                cache.seal(pin.id());
                self.arrive(meta.to);
            }
        }
        match self.place {
            Place::At(splice_point) => Some(splice_point),
            _ => None,
        }
    }

    /// As [`Self::break_off`], but what is too short to have a splice point of its own is dropped.
    pub fn close(&mut self, cache: &mut Cache) {
        let stub = self.stub.take();
        if let (Some(end), Some(&[only])) = (self.break_off(cache), stub.as_deref())
            && cache
                .segment(only)
                .is_some_and(|only| end.position - only.meta.from.position < OPENING)
        {
            cache.discard(only);
        }
    }

    fn count(&mut self, piece: &Piece<'_>) {
        self.bytes += piece.unit.len;
        self.window.push(&piece.unit, piece.furthest);
        if piece.doubtful {
            // No splice point here must ever be recognised.
            self.window.forget();
        }
        if let Some(hash) = piece.unit.hash {
            self.last = piece.mark;
            if let Place::In { seen, .. } = &mut self.place {
                seen.add(hash);
            }
        }
    }

    fn abandon(&mut self, cache: &mut Cache) {
        if let Place::In { pin, .. } = std::mem::replace(&mut self.place, Place::Adrift) {
            cache.seal(pin.id());
            if cache.segment(pin.id()).is_some_and(|segment| segment.stored_len() == 0) {
                cache.remove(pin.id());
            }
        }
        (self.stub, self.writing) = (None, false);
    }

    fn has_reached(&self, seen: &Digest, meta: &SegmentMeta, settled: bool) -> bool {
        seen.units >= meta.digest.units && (settled || self.window.trailing >= meta.to.trailing)
    }

    /// If the piece is new, leaves the trail at the end of an open segment that has room for it.
    fn make_way(&mut self, ground: &mut Ground<'_>, piece: &Piece<'_>, steps: &mut Steps) -> bool {
        if let Place::In { pin, seen } = &self.place {
            let segment = ground.cache.segment(pin.id()).expect("advance has just seen it");
            if !self.has_reached(seen, &segment.meta, piece.unit.hash.is_some()) {
                return false;
            }
            let full = !self.writing && segment.stored_len() >= ground.cache.ram().segment_target();
            if !full && !self.is_ripe(&segment.meta, piece) {
                return true;
            }
            self.seal(ground.cache);
        }
        let Place::At(from) = self.place else {
            return false;
        };
        // Only an end marker can be in the way, and the origin has just proved it wrong.
        if let Some((marker, _)) = ground.cache.after(ground.title, self.spec.number, from.id) {
            ground.cache.remove(marker);
        }
        let kind = Kind::Media { random_access: piece.unit.random_access };
        let meta = SegmentMeta {
            lead_in: piece.mark.position - self.last.position,
            layers: Layers::of(self.spec.codec),
            ..SegmentMeta::empty(self.spec.number, kind, from)
        };
        match ground.cache.begin(ground.title, meta, ground.need) {
            Ok(pin) => {
                self.stub.iter_mut().for_each(|stub| stub.push(pin.id()));
                self.stub.take_if(|stub| stub.len() > MAX_STUB_SEGMENTS);
                self.place = Place::In { pin, seen: Digest::default() };
                (steps.entered, steps.following) = (Some(from), false);
            }
            Err(_) => {
                self.abandon(ground.cache);
                steps.starved = true;
            }
        }
        !steps.starved
    }

    fn is_ripe(&self, meta: &SegmentMeta, piece: &Piece<'_>) -> bool {
        let length = piece.furthest - self.last.position + meta.to.position - meta.from.position;
        let longest = match (meta.from.signature, meta.to.signature) {
            (None, Some(_)) => OPENING,
            _ => LONGEST,
        };
        let mid_gop =
            meta.kind == Kind::Media { random_access: false } && meta.from.signature.is_some();
        let shortest = if self.spec.codec == Codec::Audio { SHORTEST * 2 } else { SHORTEST };
        let wanted = length >= shortest || (mid_gop && piece.gop > Micros::ZERO);
        meta.digest.units > 0
            && (piece.unit.random_access && wanted || piece.first && length >= longest)
    }

    fn look_around(&mut self, ground: &mut Ground<'_>, settled: bool) -> Option<SplicePoint> {
        let sighting = self.sighting(settled)?;
        let position = sighting.distance + self.offset(*ground.fix);
        self.landmarks.refresh(
            ground.cache,
            ground.title,
            self.spec.number,
            position,
            ground.uncertainty,
        );
        let bearings = [self.bearing, ground.fix.unwrap_or(self.bearing)];
        self.landmarks.find(sighting, &bearings, ground.uncertainty).or_else(|| {
            let own = self.place().map(|(pin, ..)| pin.id());
            let (level, splice_point) = self.landmarks.find_level(
                ground.cache,
                own,
                sighting,
                &bearings,
                ground.uncertainty,
            )?;
            ground.cache.seal(level);
            Some(splice_point)
        })
    }

    fn awaited_here(&mut self, ground: &mut Ground<'_>, settled: bool) -> Option<SplicePoint> {
        let awaited = self.landmarks.may_be_awaited(self.sighting(settled)?)?;
        self.look_around(ground, settled).filter(|splice_point| splice_point.id == awaited)
    }

    /// Ties what has been laid to a splice point that was already in the cache.
    fn recognise(&mut self, ground: &mut Ground<'_>, splice_point: SplicePoint, steps: &mut Steps) {
        if let Place::In { pin, .. } = &self.place {
            ground.cache.seal_at(pin, splice_point.id);
        }
        *ground.fix = Some(Bearing {
            timeline: splice_point.timeline,
            offset: splice_point.position - self.last.position,
        });
        steps.found = Some(splice_point);
        self.arrive(splice_point);
        if let Some(stub) = self.stub.take() {
            self.drop_overlap(ground, &stub, &splice_point);
        }
    }

    /// Drops a stub that leads to `splice_point` if another segment that leads there reaches as far back.
    fn drop_overlap(
        &self,
        ground: &mut Ground<'_>,
        stub: &[SegmentId],
        splice_point: &SplicePoint,
    ) {
        let cache = &*ground.cache;
        let span = |meta: &SegmentMeta| meta.to.position - meta.from.position;
        let metas = |ids: &mut dyn Iterator<Item = SegmentId>| -> Vec<SegmentMeta> {
            ids.filter_map(|id| cache.segment(id)).map(|segment| segment.meta).collect()
        };
        let mut uncovered = metas(&mut stub.iter().copied())
            .iter()
            .map(span)
            .fold(Micros::ZERO, |sum, span| sum + span);
        let earlier = cache.title(ground.title).starting_in(
            splice_point.position - uncovered - LONGEST * 2,
            splice_point.position + LONGEST,
        );
        let mut others = metas(&mut earlier.filter(|id| !stub.contains(id)));
        let mut at = splice_point.id;
        while let Some(index) =
            others.iter().position(|other| other.track == self.spec.number && other.to.id == at)
        {
            let other = others.swap_remove(index);
            (uncovered, at) = (uncovered - span(&other), other.from.id);
        }
        if at != splice_point.id && uncovered <= OPENING {
            stub.iter().for_each(|&id| ground.cache.discard(id));
        }
    }

    fn arrive(&mut self, splice_point: SplicePoint) {
        if splice_point.timeline == Timeline::EXACT || self.bearing.timeline != Timeline::EXACT {
            self.bearing = Bearing {
                timeline: splice_point.timeline,
                offset: splice_point.position - self.last.position,
            };
        }
        let Bearing { timeline, offset } = self.bearing;
        self.start_at(SplicePoint {
            position: self.last.position + offset,
            timeline,
            ..splice_point
        });
    }

    fn splice_point_here(&self, id: SplicePointId) -> SplicePoint {
        let position = self.last.position + self.bearing.offset;
        SplicePoint {
            id,
            position,
            timeline: self.bearing.timeline,
            trailing: self.window.trailing,
            signature: self.window.signature(),
        }
    }
}
