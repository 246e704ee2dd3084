//! Looking ahead along a track, through the index alone.

use super::fill::is_distinctive;
use crate::cache::{Cache, Joint, JointId, Kind, Segment, SegmentId, Signals, TitleId};
use crate::wire::Micros;

/// One viewer's way past a gap that its own fill could not close. Other viewers see the gap.
#[derive(Clone, Copy, Debug)]
pub(super) struct Detour {
    pub from: JointId,
    pub onward: Onward,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Onward {
    /// `lost` sequence numbers are skipped, so that the player knows that something is missing.
    To { to: Joint, lost: u16 },
    /// The origin ended the stream there.
    End(Signals),
}

/// One track of a title, as one viewer may travel it.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    pub title: TitleId,
    pub track: u8,
    pub detours: &'a [Detour],
}

/// What follows a joint.
pub(super) enum Leg<'a> {
    Segment(SegmentId, &'a Segment),
    Detour {
        to: Joint,
        lost: u16,
    },
    /// With the time from the last packet to the signals.
    End(Signals, Micros),
    Gap,
}

/// Where the cached media runs out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub joint: Joint,
    /// The sending time between the start of the survey and the gap.
    pub runway: Micros,
    /// The segment before the gap, if a fill is still adding to it.
    pub open: Option<SegmentId>,
}

/// What lies ahead on one track.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outlook {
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
    pub doubt: Micros,
}

impl Route<'_> {
    pub fn leg<'c>(&self, cache: &'c Cache, joint: JointId) -> Leg<'c> {
        let detour =
            || self.detours.iter().find(|detour| detour.from == joint).map(|detour| detour.onward);
        match cache.after(self.title, self.track, joint) {
            Some((id, segment)) => match segment.outline.kind {
                Kind::Media { .. } => Leg::Segment(id, segment),
                Kind::End(signals) => Leg::End(signals, segment.outline.sent),
            },
            None => match detour() {
                Some(Onward::To { to, lost }) => Leg::Detour { to, lost },
                Some(Onward::End(signals)) => Leg::End(signals, Micros::ZERO),
                None => Leg::Gap,
            },
        }
    }

    pub fn survey(&self, cache: &Cache, from: Joint, horizon: Horizon) -> Outlook {
        let mut outlook = Outlook::default();
        let (mut joint, mut runway) = (from, Micros::ZERO);
        // No path is longer than this, unless a wrong match has tied a loop.
        for _ in 0..=cache.title(self.title).segment_count() + self.detours.len() {
            let anchor = anchor_for(&joint, horizon.doubt);
            outlook.anchor = anchor.or(outlook.anchor);
            if runway > horizon.distance && (anchor.is_some() || !horizon.anchored) {
                break;
            }
            match self.leg(cache, joint.id) {
                Leg::Segment(id, segment) => {
                    (joint, runway) = (segment.outline.to, runway + segment.outline.sent);
                    outlook.bytes += segment.stored_len() as u64;
                    if segment.is_open() {
                        outlook.anchor = anchor_for(&joint, horizon.doubt).or(outlook.anchor);
                        outlook.gap = Some(Gap { joint, runway, open: Some(id) });
                        break;
                    }
                }
                Leg::Detour { to, .. } => {
                    runway += (to.position - joint.position).max(Micros::ZERO);
                    joint = to;
                }
                Leg::End(..) => break,
                Leg::Gap => {
                    outlook.gap = Some(Gap { joint, runway, open: None });
                    break;
                }
            }
        }
        outlook
    }
}

/// From where the origin must play for `joint` to be recognised, if it can be by content alone.
fn anchor_for(joint: &Joint, doubt: Micros) -> Option<Micros> {
    match joint.signature {
        _ if joint.id == JointId::START => Some(Micros::ZERO),
        Some(signature) if is_distinctive(&signature, doubt) => {
            Some(joint.position - signature.reach)
        }
        _ => None,
    }
}
