//! What a scenario may cost the origin: as much as with no box, and one overlap for each handover.

use super::Trial;
use super::origin::PlayAsked;
use super::scenario::{Action, DURATION, FRAME, Format, GOP, OriginTrait};
use crate::world::Micros;

/// The box asks for one position no more often than this between two requests of a viewer's: once for
/// the gap, and once more to see whether the origin still has the viewer.
const MOST_ASKED: usize = 2;

/// Each way in which the box has cost the origin too much, or has claimed a saving that it has not made.
pub fn excess(trial: &Trial) -> Vec<String> {
    let mut excess = Vec::new();
    let handovers = handovers(trial);

    let sent = |packets: &[usize]| playing_time(trial, packets.iter().sum());
    let extra = sent(&trial.boxed.packets_sent) - sent(&trial.direct.packets_sent);
    let steps = || trial.scenario.viewers.iter().flat_map(|script| &script.steps);
    // At a pause, the box may fetch the overlap that the resume would need, and save that handover.
    let viewers = trial.scenario.viewers.iter().zip(&trial.boxed.stood_in_since);
    let served = viewers.filter(|(_, since)| since.is_some()).flat_map(|(script, _)| &script.steps);
    let pauses = served.filter(|step| step.action == Action::Pause).count();
    // Any request can wait for the box's own, and the origin plays on meanwhile.
    let allowed =
        overlap(trial) * (handovers.len() + pauses) as i64 + FRAME * steps().count() as i64;
    if extra > allowed {
        excess.push(format!("{extra} s more were sent, for {} handovers", handovers.len()));
    }

    let last_step = |play: &PlayAsked| {
        trial.scenario.viewers[play.viewer].steps.iter().rposition(|step| step.at <= play.at)
    };
    for play in &handovers {
        let is_same =
            |other: &&&PlayAsked| other.is_like(play) && last_step(other) == last_step(play);
        let times = handovers.iter().filter(is_same).count();
        if times > MOST_ASKED && play.range.as_deref() != Some("npt=now-") {
            excess.push(format!("{play:?} was asked for {times} times"));
            break;
        }
    }

    let viewers = trial.boxed.transcripts.iter().zip(&trial.boxed.packets_sent);
    let spared = viewers.filter(|&(seen, &sent)| sent < seen.rtp.len()).count();
    if trial.hits > spared {
        excess.push(format!("{} hits were counted, and {spared} saved anything", trial.hits));
    }
    excess
}

/// The PLAY requests that the origin has had only through the box.
fn handovers(trial: &Trial) -> Vec<&PlayAsked> {
    let mut plays: Vec<_> = trial.boxed.plays.iter().collect();
    for direct in &trial.direct.plays {
        if let Some(index) = plays.iter().position(|play| play.is_like(direct)) {
            plays.remove(index);
        }
    }
    plays
}

/// An origin starts up to a GOP before where it is asked, which may be one before the gap. The box
/// assumes 6 s for a GOP that it cannot see.
fn overlap(trial: &Trial) -> Micros {
    // One that cannot seek has to play all the way there.
    if trial.scenario.has(OriginTrait::IgnoresRange)
        || trial.scenario.has(OriginTrait::RefusesSeeks)
    {
        return DURATION;
    }
    let gop = if trial.scenario.format == Format::Opaque { Micros::secs(6) } else { GOP };
    gop * 2 + Micros::secs(1)
}

/// How long all of the title's tracks take to send so many packets.
fn playing_time(trial: &Trial, packets: usize) -> Micros {
    let title = trial.content.title();
    let all: usize = title.tracks.iter().map(|track| track.units.len()).sum();
    title.duration.scaled(packets as f64 / all as f64)
}
