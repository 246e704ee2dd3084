//! What a viewer of a random schedule must have received.
//!
//! Every track starts at the same key frame, and goes on in order for as long as the viewer has
//! watched. Nothing is missing unless the WAN has lost it.

use std::ops::Range;

use millpond::wire::rtsp;

use crate::world::*;

/// A position in a request has three decimals, so it may fall this short of the frame that it means.
const ROUNDING: Micros = Micros::millis(1);
/// The origin sends a transport stream in groups of seven packets, and a cached play starts with
/// the whole group that has the key frame.
const TS_LEAD_IN: usize = 6;
const TS_PACKET_TIME: Micros = Micros::millis(10);
/// How far a viewer may fall behind real time. One who resumes near a gap, or whose leader leaves,
/// waits for the origin to get through an overlap of up to three groups of pictures.
const MAX_DELAY: Micros = Micros::secs(10);

/// What a viewer has done in one play.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    pub start: Micros,
    /// How long it has played, not counting pauses.
    pub watched: Micros,
    /// It has stayed for longer than the title lasts.
    pub to_the_end: bool,
}

pub fn check_play(
    world: &World,
    recording: &Recording,
    expected: &Expected,
    losses: &[Loss],
) -> Result<(), String> {
    let mut errors = Vec::new();
    for key_frame in possible_starts(world, recording, expected.start) {
        let play = Play { world, recording, expected, losses, key_frame };
        match play.check() {
            Ok(()) => return Ok(()),
            Err(error) => errors.push(error),
        }
    }
    Err(errors.join("; or "))
}

/// The times of the key frames at which a play from `start` may begin.
fn possible_starts(world: &World, recording: &Recording, start: Micros) -> Vec<Micros> {
    // Where no segment starts at that key frame, the play starts at the one before, and says so.
    let range = recording.reply.as_ref().and_then(|reply| reply.header("Range"));
    let announced = range.and_then(rtsp::Range::parse).unwrap().start.unwrap().min(start);
    let lead_in = if world.title.tracks[0].is_ts { TS_LEAD_IN } else { 0 };
    // A key frame's position is that of its group.
    let group = TS_PACKET_TIME * lead_in as i64;
    let mut starts = Vec::new();
    for position in [start, start + ROUNDING + group, announced + group] {
        let key_frame = world.title.key_frame_before(position);
        if !starts.contains(&key_frame) {
            starts.push(key_frame);
        }
    }
    starts
}

/// A recording, taken to have begun at `key_frame`.
struct Play<'a> {
    world: &'a World,
    recording: &'a Recording,
    expected: &'a Expected,
    losses: &'a [Loss],
    key_frame: Micros,
}

impl Play<'_> {
    fn check(&self) -> Result<(), String> {
        for (number, track) in self.world.title.tracks.iter().enumerate() {
            let outcome = self.runs(number).and_then(|runs| self.check_runs(number, &runs));
            outcome.map_err(|error| format!("{}: {error}", &track.media[..5]))?;
        }
        Ok(())
    }

    /// The unbroken runs of units that the viewer has received.
    fn runs(&self, number: usize) -> Result<Vec<Range<usize>>, String> {
        let heard = &self.recording.tracks[number];
        let track = &self.world.title.tracks[number];
        let runs = if track.is_silent() {
            let announced = self.recording.rtp_info()[number].seq.unwrap();
            heard.runs_of_silence(track, track.index_at(self.key_frame), announced)?
        } else {
            heard.runs(track)?
        };
        // With a faultless WAN nothing may come twice or out of order either.
        if self.world.wan.disorder == 0.0 {
            heard.check_numbering()?;
        }
        Ok(runs)
    }

    fn check_runs(&self, number: usize, runs: &[Range<usize>]) -> Result<(), String> {
        let track = &self.world.title.tracks[number];
        let mut next = track.index_at(self.key_frame);
        let earliest = next.saturating_sub(if track.is_ts { TS_LEAD_IN } else { 0 });
        if let Some(first) = runs.first().filter(|first| first.start < earliest) {
            return Err(format!("it starts at unit {}, before unit {next}", first.start));
        }
        for (index, run) in runs.iter().enumerate() {
            // The last packet before a viewer left may have overtaken one that then came too late.
            let may_be_overtaken = !self.expected.to_the_end
                && self.world.wan.disorder > 0.0
                && index + 1 == runs.len()
                && track.units[run.end - 1].due - track.units[next].due <= TS_PACKET_TIME * 14;
            if !may_be_overtaken {
                self.check_hole(number, next..run.start)?;
            }
            next = run.end;
        }

        if !self.expected.to_the_end {
            let due = track.index_at(self.key_frame + self.expected.watched - MAX_DELAY);
            return self.check_hole(number, next..due).map_err(|error| format!("late: {error}"));
        }
        // A title ends as it did at the origin that it was fetched from, which may be the sibling's.
        let sibling = self.world.sibling.as_ref().map(|sibling| &sibling.world);
        let worlds = sibling.into_iter().chain([self.world]);
        let without_goodbye: Vec<_> = worlds.filter(|world| world.behaviour.no_goodbye).collect();
        // With no goodbye, nothing shows that a track's last packet was lost when it was stored.
        let is_lost_end =
            |loss: &Loss| loss.track == number && loss.units == (next..track.units.len());
        if !without_goodbye.iter().any(|world| world.losses().iter().any(is_lost_end)) {
            self.check_hole(number, next..track.units.len())
                .map_err(|error| format!("it ends early: {error}"))?;
        }
        let may_lack_goodbye = !without_goodbye.is_empty();
        if !self.recording.tracks[number].goodbye && !may_lack_goodbye {
            return Err("it has no goodbye".into());
        }
        Ok(())
    }

    /// Units may be missing if the WAN has lost each of them, on any viewer's way to the origin.
    ///
    /// A loss can also hide the point at which the origin's packets should have joined the cached
    /// ones, since that is recognised by the units before it. The viewer then carries on from a key
    /// frame that surely lies past that point. That is at most three groups of pictures further:
    /// the point's position and the origin's may each be one out, and key frames are one apart.
    fn check_hole(&self, number: usize, hole: Range<usize>) -> Result<(), String> {
        let is_lost = |unit: usize| {
            self.losses.iter().any(|loss| loss.track == number && loss.units.contains(&unit))
        };
        if hole.clone().all(is_lost) {
            return Ok(());
        }
        let track = &self.world.title.tracks[number];
        // A signature spans 8 units, or in a transport stream 32 that are not null packets.
        let signature = if track.is_ts { 40 } else { 8 };
        let is_hidden = (hole.start.saturating_sub(signature + 1)..=hole.start).any(is_lost);
        let length = track.units[hole.end - 1].due - track.units[hole.start].due;
        if (is_hidden || self.is_unplaced_silence(number, hole.start))
            && length <= self.world.title.gop() * 3
        {
            return Ok(());
        }
        Err(format!("units {hole:?} are missing ({length} s), which the WAN did not lose"))
    }

    /// Silence is placed by the picture, so a loss that hides the picture's splice point hides its
    /// splice point too.
    fn is_unplaced_silence(&self, number: usize, unit: usize) -> bool {
        let tracks = &self.world.title.tracks;
        let at = tracks[number].units[unit].due;
        let is_near = |loss: &Loss| {
            let lost_at = tracks[loss.track].units[loss.units.start].due;
            loss.track == 0 && (at - self.world.title.gop()..=at).contains(&lost_at)
        };
        tracks[number].is_silent() && self.losses.iter().any(is_near)
    }
}

/// These spoil a good recording in each way that the checks are there to notice.
mod tests {
    use super::*;

    const WHOLE: Expected = Expected { start: START, watched: Micros::secs(20), to_the_end: true };
    /// Each spoiled recording is checked as if the WAN had lost just these units.
    const LOST: Range<usize> = 100..101;

    fn check_spoiled(
        silent: bool,
        expected: Expected,
        track: usize,
        spoil: impl FnOnce(&mut Heard),
    ) -> Result<(), String> {
        let mut world = World::new(Recipe { silent, ..Recipe::seconds(20) }.film());
        let mut recording = world.watch_all(Via::Udp).recording;
        world.wan.disorder = 0.01;
        spoil(&mut recording.tracks[track]);
        check_play(&world, &recording, &expected, &[Loss { track, units: LOST }])
    }

    fn without(units: Range<usize>) -> impl FnOnce(&mut Heard) {
        |heard| drop(heard.packets.drain(units))
    }

    #[test]
    fn only_what_the_wan_has_lost_may_be_missing() {
        for (silent, track) in [(false, 0), (false, 1), (true, 1)] {
            let check = |units| check_spoiled(silent, WHOLE, track, without(units));
            assert_eq!(check(LOST), Ok(()));
            assert_eq!(check(100..130), Ok(()));
            for units in [0..1, 98..99, 200..201, 100..300] {
                assert!(check(units.clone()).is_err(), "track {track} without {units:?}");
            }
        }
    }

    #[test]
    fn a_viewer_who_stays_must_get_the_end() {
        for (silent, track) in [(false, 0), (false, 1), (true, 1)] {
            let check = |spoil: fn(&mut Heard)| check_spoiled(silent, WHOLE, track, spoil);
            assert!(check(|heard| heard.packets.clear()).is_err());
            assert!(check(|heard| drop(heard.packets.pop())).is_err());
            assert!(check(|heard| heard.goodbye = false).is_err());
        }
    }

    #[test]
    fn a_viewer_who_leaves_must_have_got_what_it_stayed_for() {
        let leaves = Expected { watched: secs(15.0), to_the_end: false, ..WHOLE };
        assert_eq!(check_spoiled(false, leaves, 1, without(250..500)), Ok(()));
        assert!(check_spoiled(false, leaves, 1, without(50..500)).is_err());
        assert!(check_spoiled(false, leaves, 1, without(0..500)).is_err());
    }

    #[test]
    fn silence_must_keep_time_and_last_no_longer_than_the_title() {
        let jump = |heard: &mut Heard| heard.packets[300].ticks += 960;
        assert!(check_spoiled(true, WHOLE, 1, jump).is_err());
        let prolong = |heard: &mut Heard| {
            let mut extra = heard.packets.last().unwrap().clone();
            extra.seq = extra.seq.plus(1);
            extra.ticks = extra.ticks.wrapping_add(1_920);
            heard.packets.push(extra);
        };
        assert!(check_spoiled(true, WHOLE, 1, prolong).is_err());
    }
}
