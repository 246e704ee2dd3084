//! Named dialogues in which a viewer must see what it would with no box.

mod a_harmless_oddity_keeps_the_saving;
mod a_url_is_not_proof_of_content;
mod a_viewer_who_starts_in_the_middle;
mod recordings_by_clock_time;
mod sessions_are_not_connections;
mod the_origin_is_where_the_viewer_is;
mod the_origins_word_stands;

use millpond::wire::rtcp::Notice;

use super::Trial;
use super::compare::Kind;
use super::listed::{between, from, hit};
use super::scenario::Action::*;
use super::scenario::OriginTrait::*;
use super::scenario::ViewerTrait::{
    ConnectionPerRequest, French, Guest, IsMedia3, LossyPath, NamesTheEnd, ReconnectsFromTheStart,
    SecondConnection, SendsBlankLine, SetsByHeader, SetsByOwnMethod, Tcp, VideoOnly,
};
use super::scenario::{Action, Format, OriginTrait, Scenario};
use crate::world::Micros;

/// Nothing may differ but the time of a reply. Returns how many packets the origin sent for the last viewer, through the box and with none.
#[track_caller]
fn assert_same(scenario: Scenario) -> (usize, usize) {
    let trial = Trial::run(scenario);
    let mut others = Vec::new();
    for case in trial.cases() {
        if super::listed::name_of(&case) != Some("later_reply") {
            others.push(case.to_string());
        }
    }
    assert!(others.is_empty(), "{others:#?}");
    (*trial.boxed.packets_sent.last().unwrap(), *trial.direct.packets_sent.last().unwrap())
}

/// The same, and the cache has saved the origin at least this share of the last viewer's packets.
#[track_caller]
fn assert_same_and_saves(share: f64, scenario: Scenario) {
    let (boxed, direct) = assert_same(scenario);
    assert!(boxed as f64 <= direct as f64 * (1.0 - share), "{boxed} packets against {direct}");
}

/// A viewer who joins a live title that two others are watching, which has shown the box that it is live.
fn third_live_viewer(origin: &[OriginTrait], steps: &[(Action, i64)]) -> Scenario {
    let stay = [(from(0), 40_000)];
    Scenario::new(origin).then(&[], &stay).beside(2_300, &[], &stay).beside(4_400, &[], steps)
}
