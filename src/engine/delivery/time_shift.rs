//! Keeps the past of a live stream apart from its present.
//!
//! A camera answers every PLAY with the present. A channel with a time-shift buffer resumes where
//! it was paused, and seeks. Their replies look alike, so a viewer who has paused or moved is fed by
//! its origin, and nothing that it gets is stored. It shares again once its packets are seen to be
//! among the newest that another viewer has had.

use super::{Context, Delivery, filling, leading, trust};
use crate::cache::{Cache, Record, TitleId};
use crate::engine::title::{Demand, Sample, TimeShift, Viewer};
use crate::engine::upstream::State;
use crate::engine::{PlayRequest, PlayResponse, Start, TrackSpec, TrackStart, lead_track};
use crate::wire::Micros;
use crate::wire::codec::Cutter;
use crate::wire::rtp::Media;

/// Two sessions that are both live get the same packet no further apart than this.
const JITTER: Micros = Micros::millis(300);
const BETWEEN_SAMPLES: Micros = Micros::secs(1);
/// One sample could be a transport stream's table, which comes round again every few seconds.
const MATCHES_NEEDED: u8 = 3;

/// Whether the origin may answer this request with the past, should the title be live.
pub fn may_leave_live(delivery: &Delivery<'_, Viewer>, request: PlayRequest) -> bool {
    let Some(earlier) = delivery.demand.request() else {
        return request.start != Start::At(Micros::ZERO) || !request.plain;
    };
    let carries_on =
        request.start == Start::Here && request.plain && earlier.plain && !request.may_be_altered;
    !(carries_on && delivery.demand.is_active() && delivery.upstream.time_shift.is_none())
}

/// Takes a sample of what an upstream that may be in the past is sending, if one is due.
pub fn take_sample(
    cx: &Context<'_>,
    delivery: &mut Delivery<'_, Viewer>,
    track: usize,
    media: &Media<'_>,
) {
    let is_due = |shift: &TimeShift| shift.sample.is_none() && cx.now >= shift.next_sample;
    if !delivery.upstream.time_shift.as_ref().is_some_and(is_due)
        || !delivery.is_live(cx)
        || track != lead_track(delivery.tracks())
    {
        return;
    }
    let hash = trust::telling_hashes(delivery.tracks()[track].codec, media).first().copied();
    if let Some(shift) = &mut delivery.upstream.time_shift {
        shift.sample = hash.map(|hash| Sample { hash, arrival: cx.now });
    }
}

/// Stores nothing of an upstream that may be in the past, until its samples show that it is not.
pub fn review(cx: &mut Context<'_>, delivery: &mut Delivery<'_, Viewer>) {
    if delivery.upstream.time_shift.is_none() || !delivery.is_live(cx) {
        return;
    }
    // Any fill is from before the title was known to be live. Others follow it only if what their
    // own origins sent has matched it.
    if leading::is_needed(cx, delivery) {
        delivery.upstream.time_shift = None;
    } else if !delivery.demand.is_fed_from_cache() {
        filling::close(cx, delivery);
    }
    let Some(shift) = &mut delivery.upstream.time_shift else { return };
    shift.sample.take_if(|sample| cx.now > sample.arrival + BETWEEN_SAMPLES * 2);
    let Some(sample) = shift.sample.take_if(|sample| cx.now >= sample.arrival + JITTER) else {
        return;
    };
    let is_present = is_present(cx, delivery, sample);
    let Some(shift) = &mut delivery.upstream.time_shift else { return };
    if !is_present || shift.is_untrusted {
        shift.matches = 0;
        shift.next_sample = cx.now + BETWEEN_SAMPLES;
        return;
    }
    shift.matches += 1;
    if shift.matches == MATCHES_NEEDED {
        log::debug!("{}: a viewer who has paused or moved is watching live", delivery.name());
        if let Some(shift) = delivery.upstream.time_shift.take() {
            let response = response_by_now(cx, &shift, delivery.tracks());
            filling::begin(cx, delivery, &response, None);
        }
    }
}

/// What the origin would say of its tracks if it began the play now. This keeps them in step.
fn response_by_now(cx: &Context<'_>, shift: &TimeShift, specs: &[TrackSpec]) -> PlayResponse {
    let elapsed = Micros::between(shift.began, cx.now);
    let mut tracks = Vec::new();
    for (spec, first_ticks) in specs.iter().zip(&shift.first_ticks) {
        let ticks = first_ticks.map(|ticks| ticks.wrapping_add(spec.clock.ticks(elapsed)));
        tracks.push(TrackStart { ticks, ..TrackStart::default() });
    }
    PlayResponse { tracks, ..PlayResponse::default() }
}

/// Whether the viewer is playing plainly, and got its sample at about the same time as a leader did.
fn is_present(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>, sample: Sample) -> bool {
    let can_share = delivery.demand.request().is_some_and(|request| request.plain)
        && !delivery.demand.is_fed_from_cache()
        && !delivery.demand.has_pending_request()
        && delivery.upstream.state() == State::Playing
        && delivery.sharing().other_leaders(delivery.upstream.id, cx.now).next().is_some();
    let lead = delivery.tracks()[lead_track(delivery.tracks())];
    can_share
        && age_in_cache(cx.cache, delivery.title_id(), lead, sample.hash)
            .is_some_and(|age| age <= Micros::between(sample.arrival, cx.now) + JITTER)
}

/// How long before a track's newest packet a unit was sent, if it came exactly once lately.
fn age_in_cache(cache: &Cache, title: TitleId, track: TrackSpec, hash: u64) -> Option<Micros> {
    const SEGMENTS: usize = 3;
    let ids = cache.title(title).starting_in(-Micros::FOREVER, Micros::FOREVER).rev();
    let segments = ids.filter_map(|id| cache.segment(id));
    let mut cutter = Cutter::midway(track.codec);
    let mut units = Vec::new();
    let mut ages = Vec::new();
    let mut age_of_start = Micros::ZERO;
    for segment in segments.filter(|segment| segment.meta.track == track.number).take(SEGMENTS) {
        age_of_start += segment.meta.sent;
        let mut records = segment.bytes().unwrap_or_default();
        while let Some(record) = Record::pop(&mut records) {
            cutter.cut(&record.media, &mut units);
            if units.iter().any(|unit| unit.hash == Some(hash)) {
                ages.push(age_of_start - record.sent);
            }
        }
    }
    if let [age] = ages[..] { Some(age) } else { None }
}
