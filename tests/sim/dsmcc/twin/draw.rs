//! Draws a scenario from the test's own generator.

use strum::VariantArray;

use super::content::BITSTREAMS;
use super::scenario::{Action, Link, Mishap, Scenario};
use crate::dsmcc::lab::Toward;
use crate::dsmcc::server::{Access, MISSING, Programme, ServerTrait};
use crate::world::{chance, millis_in, number_in, one_of};

/// What the cache holds when the first drawn viewer comes, and whether the viewers overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum Setting {
    Cold,
    PartlyCached,
    WhollyCached,
    Together,
}

/// The last viewer watches the whole title, which shows anything wrong that has been stored.
pub fn scenario(setting: Setting) -> Scenario {
    let mut traits = ServerTrait::VARIANTS.to_vec();
    // A viewer does not wait for the answer to an unknown command, so the comparison cannot allow
    // for the time that the box takes to move a server that acts on one.
    traits.retain(|&each| each != ServerTrait::RewindsOnUnknown && chance(0.12));
    let mut scenario = Scenario {
        seconds: one_of(&[12, 20, 30]),
        has_end_code: chance(0.5),
        datagram_len: one_of(&[500, 700, 1_400]),
        ..Scenario::new(&traits)
    };
    if chance(0.2) {
        scenario = scenario.showing(one_of(&[Programme::PerViewer, Programme::PerSelect]));
    }
    let seconds = scenario.seconds;
    scenario = match setting {
        Setting::Cold | Setting::Together => scenario,
        Setting::PartlyCached => scenario.then(&[(Action::Play, millis(2_000, seconds * 800))]),
        Setting::WhollyCached => scenario.watched(),
    };
    let is_lossy = chance(0.3);
    for _ in 0..number_in(2..4) {
        let steps = dialogue(seconds);
        scenario = match setting {
            Setting::Together => scenario.beside(millis(0, 5_000), &steps),
            _ => scenario.then(&steps),
        };
        if chance(0.3) {
            scenario = scenario.at_address(one_of(&[1, 2]));
        }
        if chance(0.1) {
            let expires = Access::Expires(millis_in(2_000..12_000));
            scenario = scenario.with_access(one_of(&[Access::NoSelect, Access::NoPlay, expires]));
        }
        for (index, &(action, _)) in steps.iter().enumerate() {
            // A jump that the box only relays is at the network's mercy, as it is with no box.
            let is_safe = match action {
                Action::JumpTo(_) => index > 0 && steps[index - 1].0 == Action::Stop,
                _ => action != Action::Unknown,
            };
            if is_lossy && is_safe && chance(0.3) {
                let mishap = mishap();
                // A server that jumps while it plays would go back again for a repeat of these.
                let is_unbounded_jump = matches!(action, Action::JumpToStart | Action::JumpToEnd);
                if !(is_unbounded_jump && scenario.has(ServerTrait::JumpsAnyTime)) {
                    scenario = scenario.with_mishap(index + 1, mishap);
                }
            }
        }
    }
    scenario = scenario.watched();
    if setting != Setting::Cold && chance(0.7) { scenario.confirmed() } else { scenario }
}

fn millis(from: usize, to: usize) -> i64 {
    number_in(from..to) as i64
}

fn dialogue(seconds: usize) -> Vec<(Action, i64)> {
    let mut actions = if chance(0.7) { vec![Action::Play] } else { Vec::new() };
    for _ in 0..number_in(1..6) {
        let jump = Action::JumpTo(number_in(0..seconds) as i64);
        let trick = one_of(&[Action::Fast, Action::Reverse]);
        let bounded = Action::PlayFor(millis(1_000, 5_000));
        let select = Action::Select(one_of(&[0, 0, BITSTREAMS - 1, MISSING]));
        let any = one_of(&[
            jump,
            trick,
            bounded,
            Action::Play,
            Action::Pause,
            Action::Resume,
            Action::Stop,
            Action::AskPosition,
            Action::JumpToStart,
            Action::JumpToEnd,
            Action::Record,
            Action::Unknown,
        ]);
        actions.extend(match number_in(0..12) {
            0 => vec![Action::Pause, Action::Resume],
            1 => vec![Action::Stop, Action::Play],
            2 | 3 => vec![Action::Stop, jump, Action::Play],
            4 => vec![trick, Action::Play],
            5 => vec![
                trick,
                one_of(&[Action::Pause, Action::Stop]),
                one_of(&[Action::Resume, Action::Play]),
            ],
            6 => vec![Action::Stop, bounded],
            7 => vec![select, Action::Play],
            _ => vec![any],
        });
    }
    let wait = |action| match action {
        Action::Play if chance(0.15) => seconds as i64 * 1_000 + 3_000,
        Action::Play | Action::PlayFor(_) | Action::Resume => millis(500, 7_000),
        // The box takes a jump that is repeated within a second for a retransmission.
        Action::JumpTo(_) => millis(1_100, 2_000),
        _ => millis(300, 2_500),
    };
    actions.into_iter().map(|action| (action, wait(action))).collect()
}

fn mishap() -> Mishap {
    let link = one_of(&[Link::Lan, Link::Wan, Link::Wan]);
    let after = if link == Link::Wan { one_of(&[0, 0, 0, 1, 2, 3]) } else { 0 };
    Mishap {
        link,
        toward: one_of(&[Toward::Server, Toward::Viewer]),
        after,
        copies: one_of(&[0, 2]),
    }
}
