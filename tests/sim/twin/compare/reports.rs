//! Compares RTCP sender reports: when they come, and what they say of the media.

use millpond::wire::rtcp::{Notice, Ntp, SenderReport};
use millpond::wire::{ClockRate, Micros};

use super::plays::{Stretch, arrivals, title_packets};
use super::{Found, Kind, Twins};
use crate::twin::UNIX_START;
use crate::twin::allowed::{BETWEEN_REPORTS, RESOLUTION};
use crate::twin::calendar::{RECORDED, date_of};
use crate::twin::scenario::{OriginTrait, ViewerTrait};
use crate::twin::transcript::Transcript;

/// Clocks are read to the tick.
const SYNC_ROUNDING: Micros = Micros::millis(2);

/// A sender report, with the allowed offsets taken out.
struct Report {
    at: Micros,
    /// It has come before any of the play's packets.
    is_ahead: bool,
    cname: Option<String>,
    is_of_the_media: bool,
    /// The date that it gives, counted from the start of the scenario.
    date: Micros,
    /// The position in the title that it gives that date to.
    position: Micros,
    /// The packets and octets that it counts, less those that the viewer has had.
    surplus: (i64, i64),
}

pub fn compare(twins: &Twins<'_>, stretches: &[Stretch], found: &mut Found) {
    for stretch in stretches {
        for &play in &stretch.plays {
            let tracks = 0..twins.content.title().tracks.len();
            let of = |transcript| -> Vec<_> {
                tracks.clone().map(|track| reports(twins, transcript, track, play)).collect()
            };
            let (direct, boxed) = (of(twins.direct), of(twins.boxed));
            for (track, (direct, boxed)) in direct.iter().zip(&boxed).enumerate() {
                found.extend(check_times(twins, track, play, direct, boxed));
                compare_contents(twins, stretch, direct, boxed, found);
            }
            if let (Some((_, direct)), Some((at, boxed))) = (sync(&direct), sync(&boxed))
                && (boxed - direct).abs() > SYNC_ROUNDING
            {
                found.push((at, Kind::ReportSync(boxed - direct)));
            }
        }
    }
}

/// Reports may come at other times than the origin's, but often enough and in time for a seek.
fn check_times(
    twins: &Twins<'_>,
    track: usize,
    play: usize,
    direct: &[Report],
    boxed: &[Report],
) -> Option<(Micros, Kind)> {
    let media = title_packets(twins, twins.boxed, track, &[play]);
    let first = media.first()?.arrival;
    let has_had_report =
        twins.boxed.rtcp.iter().any(|rtcp| rtcp.track == track && rtcp.after < Some(play));
    let comes_first = |reports: &[Report]| reports.first().is_some_and(|report| report.is_ahead);
    if has_had_report && comes_first(direct) && !comes_first(boxed) {
        return Some((first.at, Kind::OutdatedReport));
    }
    let last_report = |at| boxed.iter().map(|report| report.at).rfind(|&time| time <= at);
    let mut times = media.iter().map(|packet| packet.arrival.at);
    let overdue = times.find(|&at| at > last_report(at).unwrap_or(first.at) + BETWEEN_REPORTS)?;
    Some((overdue, Kind::NoReport))
}

/// All of the origin's reports in one play say the same of the media, so its first stands for them.
fn compare_contents(
    twins: &Twins<'_>,
    stretch: &Stretch,
    direct: &[Report],
    boxed: &[Report],
    found: &mut Found,
) {
    let Some(model) = direct.first() else { return };
    let recorded = |report: &Report| match twins.scenario.has_dated(OriginTrait::TimestampsLeap) {
        true => RECORDED + report.position,
        false => date_of(twins.scenario, report.position),
    };
    let mut kinds = Vec::new();
    for report in boxed {
        // A camera's date belongs to the picture. Any other origin's is the time of sending.
        let shift = match twins.scenario.has(OriginTrait::CameraClock) {
            true => (report.date - recorded(report)) - (model.date - recorded(model)),
            false => (report.date - report.at) - (model.date - model.at),
        };
        let allowed = -stretch.setback - RESOLUTION..=twins.lead() + RESOLUTION;
        let is_lossy = twins.script().has_over_udp(ViewerTrait::LossyPath);
        let cnames = Kind::Cname { direct: model.cname.clone(), boxed: report.cname.clone() };
        let checks = [
            (allowed.contains(&shift), Kind::ReportDate(shift)),
            (report.cname == model.cname, cnames),
            (report.is_of_the_media == model.is_of_the_media, Kind::Ssrc),
            (report.surplus == model.surplus || is_lossy, Kind::ReportCounts),
        ];
        for (agrees, kind) in checks {
            if !agrees && !kinds.contains(&std::mem::discriminant(&kind)) {
                kinds.push(std::mem::discriminant(&kind));
                found.push((report.at, kind));
            }
        }
    }
}

/// How much later the first reports date the sound than the picture, and when the viewer knows that.
fn sync(tracks: &[Vec<Report>]) -> Option<(Micros, Micros)> {
    let (picture, sound) = (tracks.first()?.first()?, tracks.get(1)?.first()?);
    let offset = (sound.date - sound.position) - (picture.date - picture.position);
    Some((picture.at.max(sound.at), offset))
}

fn reports(twins: &Twins<'_>, transcript: &Transcript, track: usize, play: usize) -> Vec<Report> {
    let source = &twins.content.title().tracks[track];
    let clock = ClockRate::new(source.hertz).unwrap();
    let media = title_packets(twins, transcript, track, &[play]);
    let Some(first) = media.first() else { return Vec::new() };
    let ticks_at_zero =
        first.packet.media.ticks.wrapping_sub(source.units[first.place.index].ticks);

    let mut reports = Vec::new();
    for arrival in arrivals(&transcript.rtcp, track, &[play]) {
        let Notice { report: Some(report), cname, .. } = Notice::parse(&arrival.bytes) else {
            continue;
        };
        let SenderReport { ssrc, ntp, ticks, packets, octets } = report;
        let mut surplus = (i64::from(packets), i64::from(octets));
        for rtp in transcript.rtp[..arrival.rtp_before].iter().filter(|rtp| rtp.track == track) {
            surplus.0 -= 1;
            surplus.1 -= rtp.bytes.len() as i64 - 12;
        }
        reports.push(Report {
            at: arrival.at,
            is_ahead: arrival.rtp_before <= first.arrival.rtp_before,
            cname,
            is_of_the_media: ssrc == first.packet.ssrc,
            date: since_start(ntp),
            position: clock.between(ticks_at_zero, ticks),
            surplus,
        });
    }
    reports
}

fn since_start(ntp: Ntp) -> Micros {
    let fixed_point = i128::from(ntp.0) - i128::from(Ntp::from_unix(UNIX_START).0);
    Micros(((fixed_point * 1_000_000) >> 32) as i64)
}
