//! Compares the header extensions with which a recorder dates its frames.

use super::plays::{Stretch, TitlePacket, title_packets};
use super::{Kind, Twins};
use crate::world::Micros;

const FLAGS: usize = 12;
const DISCONTINUITY: u8 = 0x20;

/// A packet that both viewers get for one PLAY has the same extension. The two may start at different
/// frames, which are then each marked as a discontinuity.
pub fn compare(
    twins: &Twins<'_>,
    stretch: &Stretch,
    track: usize,
    play: usize,
) -> Option<(Micros, Kind)> {
    if !twins.scenario.has_stamps() {
        return None;
    }
    let direct = title_packets(twins, twins.direct, track, &[play]);
    let boxed = title_packets(twins, twins.boxed, track, &[play]);
    let first_stamped = |all: &[TitlePacket<'_>]| {
        all.iter().find(|it| !stamp(it).is_empty()).map(|it| it.place.index)
    };
    let firsts = [first_stamped(&direct), first_stamped(&boxed)];
    let starts_alike = firsts[0] == firsts[1] && !stretch.carries_on;
    for seen in &boxed {
        let Some(model) = direct.iter().find(|it| it.place.index == seen.place.index) else {
            continue;
        };
        let (mut direct, mut boxed) = (stamp(model), stamp(seen));
        if !starts_alike && firsts.contains(&Some(seen.place.index)) {
            for flags in [direct.get_mut(FLAGS), boxed.get_mut(FLAGS)].into_iter().flatten() {
                *flags &= !DISCONTINUITY;
            }
        }
        if direct != boxed {
            return Some((seen.arrival.at, Kind::Stamp { direct, boxed }));
        }
    }
    None
}

fn stamp(each: &TitlePacket<'_>) -> Vec<u8> {
    let media = each.packet.media;
    media.body[..media.body.len() - media.payload().len()].to_vec()
}
