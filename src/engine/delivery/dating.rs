//! Learns how the origin dates a title, and dates cached media in the same way.

use super::{Context, Delivery};
use crate::engine::origin_clock::{Dateline, Reading};
use crate::engine::title::{Demand, Viewer};
use crate::engine::{Cue, look_ahead};
use crate::wire::rtcp::{Ntp, SenderReport};

/// Takes a sender report. Only one for media that is being stored says anything of the title.
pub fn note_report<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &Delivery<'_, D>,
    track: usize,
    report: SenderReport,
    cname: Option<&str>,
) {
    let Some(fill) = delivery.upstream.fill().filter(|fill| !fill.only_compares) else { return };
    let key = delivery.demand.hold().identity.key;
    let exact = fill.exact_position(cx.cache, track, report.ticks);
    let position =
        exact.or(fill.position_of(track, report.ticks)).filter(|_| !delivery.is_live(cx));
    let reading = Reading {
        skew: report.ntp.since(Ntp::from_unix(cx.unix_now())),
        start: position.map(|position| report.ntp.plus(-position)),
        is_guess: exact.is_none(),
    };
    cx.origins.learn_clock(key, cx.now, reading, cname);
}

/// What a report would say now to a viewer whom the cache serves.
pub fn dateline(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Dateline> {
    let Cue { position, ticks } = delivery.demand.playout()?.cue_of_clock(cx.now);
    let mut sent = Ntp::from_unix(cx.unix_now());
    let facts = delivery.facts(cx)?;
    if facts.is_live
        && let Some(newest) = look_ahead::first_gap(&delivery.look_ahead(cx, &facts))
    {
        sent = sent.plus(-newest.runway);
    }
    let Some(clock) = cx.origins.clock(&delivery.demand.hold().identity.key) else {
        return Some(Dateline { date: sent, ticks, cname: None });
    };
    let date = if facts.is_live { clock.date_of_live(sent) } else { clock.date_of(position, sent) };
    Some(Dateline { date, ticks, cname: clock.cname.clone() })
}
