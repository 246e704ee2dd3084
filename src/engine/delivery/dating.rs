//! Learns how the origin dates a title, and dates cached media in the same way.

use super::{Context, Delivery};
use crate::engine::look_ahead;
use crate::engine::origin_clock::{Dateline, Reading};
use crate::engine::title::{Demand, Viewer};
use crate::wire::rtcp::{Ntp, SenderReport};

/// Takes a sender report. Only one for media that is being stored says anything of the title.
pub fn note_report<D: Demand>(
    cx: &mut Context<'_>,
    delivery: &Delivery<'_, D>,
    track: usize,
    report: SenderReport,
    cname: Option<&str>,
) {
    let Some(fill) = delivery.upstream.fill().filter(|fill| fill.has_started()) else { return };
    let position = if delivery.is_live(cx) {
        None
    } else {
        fill.exact_position(cx.cache, track, report.ticks)
    };
    let reading = Reading {
        skew: report.ntp.since(Ntp::from_unix(cx.unix_now())),
        start: position.map(|position| report.ntp.plus(-position)),
    };
    cx.origins.learn_clock(delivery.demand.hold().identity.key, cx.now, reading, cname);
}

/// What a report would say of the cue of a viewer whom the cache serves.
pub fn dateline(cx: &Context<'_>, delivery: &Delivery<'_, Viewer>) -> Option<Dateline> {
    let playout = delivery.demand.playout()?;
    let cue = playout.cue().position;
    let mut sent = Ntp::from_unix(cx.unix_now()).plus(cue - playout.position());
    let facts = delivery.facts(cx)?;
    if facts.is_live
        && let Some(newest) = look_ahead::first_gap(&delivery.look_ahead(cx, &facts))
    {
        sent = sent.plus(-newest.runway);
    }
    let Some(clock) = cx.origins.clock(&delivery.demand.hold().identity.key) else {
        return Some(Dateline { date: sent, cname: None });
    };
    let date = if facts.is_live { clock.date_of_live(sent) } else { clock.date_of(cue, sent) };
    Some(Dateline { date, cname: clock.cname.clone() })
}
