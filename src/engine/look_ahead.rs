//! Looking ahead along a track, through the index alone.

use super::fill::is_distinctive;
use crate::cache::{Cache, Kind, Segment, SegmentId, Signals, SplicePoint, SplicePointId, TitleId};
use crate::wire::Micros;

/// One viewer's way past a gap that its own fill could not close. Other viewers see the gap.
#[derive(Clone, Copy, Debug)]
pub(super) struct GapSkip {
    pub from: SplicePointId,
    pub onward: SkipTo,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum SkipTo {
    /// `lost` sequence numbers are skipped, so that the player knows that something is missing.
    To { to: SplicePoint, lost: u16 },
    /// The origin ended the stream there.
    End(Signals),
}

/// One track of a title, as one viewer may travel it.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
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
    /// With the time from the last packet to the signals.
    End(Signals, Micros),
    Gap,
}

/// Where the cached media runs out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub splice_point: SplicePoint,
    /// The sending time between the start of the survey and the gap.
    pub runway: Micros,
    /// The segment before the gap, if a fill is still adding to it.
    pub open: Option<SegmentId>,
}

/// What lies ahead on one track.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LookAhead {
    /// `None` if the track is whole to its end or to the horizon.
    pub gap: Option<Gap>,
    /// The latest position from which the origin's packets would surely be recognised.
    pub anchor: Option<Micros>,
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

impl Route<'_> {
    pub fn step_after<'c>(&self, cache: &'c Cache, splice_point: SplicePointId) -> Step<'c> {
        let gap_skip = || {
            self.gap_skips
                .iter()
                .find(|gap_skip| gap_skip.from == splice_point)
                .map(|gap_skip| gap_skip.onward)
        };
        match cache.after(self.title, self.track, splice_point) {
            Some((id, segment)) => match segment.meta.kind {
                Kind::Media { .. } => Step::Segment(id, segment),
                Kind::End(signals) => Step::End(signals, segment.meta.sent),
            },
            None => match gap_skip() {
                Some(SkipTo::To { to, lost }) => Step::GapSkip { to, lost },
                Some(SkipTo::End(signals)) => Step::End(signals, Micros::ZERO),
                None => Step::Gap,
            },
        }
    }

    pub fn survey(&self, cache: &Cache, from: SplicePoint, horizon: Horizon) -> LookAhead {
        let mut look_ahead = LookAhead::default();
        let (mut splice_point, mut runway) = (from, Micros::ZERO);
        // No path is longer than this, unless a wrong match has tied a loop.
        for _ in 0..=cache.title(self.title).segment_count() + self.gap_skips.len() {
            let anchor = anchor_for(&splice_point, horizon.uncertainty);
            look_ahead.anchor = anchor.or(look_ahead.anchor);
            if runway > horizon.distance && (anchor.is_some() || !horizon.anchored) {
                break;
            }
            match self.step_after(cache, splice_point.id) {
                Step::Segment(id, segment) => {
                    (splice_point, runway) = (segment.meta.to, runway + segment.meta.sent);
                    look_ahead.bytes += segment.stored_len() as u64;
                    if segment.is_open() {
                        look_ahead.anchor =
                            anchor_for(&splice_point, horizon.uncertainty).or(look_ahead.anchor);
                        look_ahead.gap = Some(Gap { splice_point, runway, open: Some(id) });
                        break;
                    }
                }
                Step::GapSkip { to, .. } => {
                    runway += (to.position - splice_point.position).max(Micros::ZERO);
                    splice_point = to;
                }
                Step::End(..) => break,
                Step::Gap => {
                    look_ahead.gap = Some(Gap { splice_point, runway, open: None });
                    break;
                }
            }
        }
        look_ahead
    }
}

/// From where the origin must play for `splice_point` to be recognised, if it can be by content alone.
fn anchor_for(splice_point: &SplicePoint, uncertainty: Micros) -> Option<Micros> {
    match splice_point.signature {
        _ if splice_point.id == SplicePointId::START => Some(Micros::ZERO),
        Some(signature) if is_distinctive(&signature, uncertainty) => {
            Some(splice_point.position - signature.reach)
        }
        _ => None,
    }
}
