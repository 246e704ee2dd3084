//! Looks ahead along a track for its next gap, through the index alone.

use serde::{Deserialize, Serialize};

use super::fill::is_distinctive;
use crate::cache::{Cache, Kind, Segment, SegmentId, Signals, SplicePoint, SplicePointId, TitleId};
use crate::wire::Micros;

/// The index gets more of a title's table well before a viewer is this near its edge. If it has not,
/// the edge counts as a gap.
const LOADING_TIME: Micros = Micros::secs(20);

/// One viewer's way past a gap that could not be closed in time. The cache keeps the gap, so that
/// a later fill can mend it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct GapSkip {
    pub from: SplicePointId,
    pub onward: SkipTo,
}

/// Where a [`GapSkip`] leads.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum SkipTo {
    /// `lost` sequence numbers are skipped, so that the player knows that something is missing.
    To { to: SplicePoint, lost: u16 },
    /// The origin ended the stream there.
    End(Signals),
}

/// One track of a title, with the gaps that one viewer steps over.
#[derive(Clone, Copy)]
pub(super) struct SegmentChain<'a> {
    pub title: TitleId,
    pub track: u8,
    pub gap_skips: &'a [GapSkip],
}

/// What follows a splice point.
pub(super) enum Step<'a> {
    Segment(SegmentId, &'a Segment),
    GapSkip {
        to: SplicePoint,
        lost: u16,
    },
    /// The track ends with these signals, this long after its last packet.
    End(Signals, Micros),
    Gap,
}

/// Where the cached media runs out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub splice_point: SplicePoint,
    /// How long the cached media before the gap takes to send.
    pub runway: Micros,
    /// The segment before the gap, if a fill is still adding to it.
    pub open: Option<SegmentId>,
}

/// What lies ahead on one track.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LookAhead {
    /// It is `None` if the track is whole to its end or to the horizon.
    pub gap: Option<Gap>,
    /// The latest position from which the origin's packets would surely be recognised.
    pub anchor: Option<Micros>,
    /// The size of the cached media that was passed.
    pub bytes: u64,
}

/// How far to look.
#[derive(Clone, Copy, Debug)]
pub(super) struct Horizon {
    pub distance: Micros,
    /// Look on until there is an anchor beyond `distance`: a gap at the end of a long still
    /// picture has to be asked for from before the still began.
    pub anchored: bool,
    pub uncertainty: Micros,
}

/// The gaps that are in sight, at most one for each track.
pub(super) fn gaps(look_aheads: &[LookAhead]) -> impl Iterator<Item = Gap> + Clone {
    look_aheads.iter().filter_map(|track| track.gap)
}

/// The gap that the viewer will reach first.
pub(super) fn first_gap(look_aheads: &[LookAhead]) -> Option<Gap> {
    gaps(look_aheads).min_by_key(|gap| gap.runway)
}

/// Whether every track has sent all that is cached before a gap.
pub(super) fn is_at_gaps(look_aheads: &[LookAhead]) -> bool {
    look_aheads.iter().all(|track| track.gap.is_some_and(|gap| gap.runway <= Micros::millis(1)))
}

impl SegmentChain<'_> {
    pub fn step_after<'c>(&self, cache: &'c Cache, splice_point: SplicePointId) -> Step<'c> {
        if let Some((id, segment)) = cache.after(self.title, self.track, splice_point) {
            return match segment.meta.kind {
                Kind::Media { .. } => Step::Segment(id, segment),
                Kind::End(signals) => Step::End(signals, segment.meta.sent),
            };
        }
        let mut skips = self.gap_skips.iter();
        let skip = skips.find(|skip| skip.from == splice_point && !self.leads_back(cache, skip));
        match skip.map(|skip| skip.onward) {
            Some(SkipTo::To { to, lost }) => Step::GapSkip { to, lost },
            Some(SkipTo::End(signals)) => Step::End(signals, Micros::ZERO),
            None => Step::Gap,
        }
    }

    /// Whether a gap skip lands before its own gap, as one that was placed by a guess can.
    fn leads_back(&self, cache: &Cache, skip: &GapSkip) -> bool {
        const MAX_SEGMENTS: usize = 8;
        let SkipTo::To { to, .. } = skip.onward else { return false };
        let later = self.splice_points_after(cache, to.id).map(|point| point.id);
        std::iter::once(to.id).chain(later).take(MAX_SEGMENTS).any(|id| id == skip.from)
    }

    /// The ends of the cached segments that follow a splice point, with no gap skipped.
    pub fn splice_points_after(
        self,
        cache: &Cache,
        from: SplicePointId,
    ) -> impl Iterator<Item = SplicePoint> {
        let next = move |id| Some(cache.after(self.title, self.track, id)?.1.meta.to);
        std::iter::successors(next(from), move |point| next(point.id))
    }

    /// Follows the track from a splice point to its first gap, its end or the horizon.
    pub fn survey(&self, cache: &Cache, from: SplicePoint, horizon: Horizon) -> LookAhead {
        let mut found = LookAhead::default();
        let mut splice_point = from;
        let mut runway = Micros::ZERO;
        // No path is longer than this, unless a wrong match has tied a loop.
        let max_steps = cache.title(self.title).segment_count() + self.gap_skips.len();
        for _ in 0..=max_steps {
            let anchor = anchor_for(&splice_point, horizon.uncertainty);
            found.anchor = anchor.or(found.anchor);
            if runway > horizon.distance && (anchor.is_some() || !horizon.anchored) {
                break;
            }
            match self.step_after(cache, splice_point.id) {
                Step::Segment(id, segment) => {
                    splice_point = segment.meta.to;
                    runway += segment.meta.sent;
                    found.bytes += segment.stored_len() as u64;
                    if segment.is_open() {
                        found.anchor =
                            anchor_for(&splice_point, horizon.uncertainty).or(found.anchor);
                        found.gap = Some(Gap { splice_point, runway, open: Some(id) });
                        break;
                    }
                }
                Step::GapSkip { to, .. } => {
                    runway += (to.position - splice_point.position).max(Micros::ZERO);
                    splice_point = to;
                }
                Step::End(..) => break,
                Step::Gap
                    if runway > LOADING_TIME
                        && cache
                            .title(self.title)
                            .continues_outside_index(self.track, splice_point.id) =>
                {
                    break;
                }
                Step::Gap => {
                    found.gap = Some(Gap { splice_point, runway, open: None });
                    break;
                }
            }
        }
        found
    }
}

/// From where the origin must play for a splice point to be recognised by its content alone.
/// Returns `None` if the content there repeats, as silence does.
fn anchor_for(splice_point: &SplicePoint, uncertainty: Micros) -> Option<Micros> {
    if splice_point.id == SplicePointId::START {
        return Some(Micros::ZERO);
    }
    let signature = splice_point.signature?;
    is_distinctive(&signature, uncertainty).then(|| splice_point.position - signature.reach)
}
