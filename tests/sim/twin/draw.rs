//! Draws scenarios. The generator is the test's own, so a seed means the same scenario however many
//! random numbers the box takes.

use fastrand::Rng;
use strum::VariantArray;

use super::scenario::{Action, DURATION, Format, OriginTrait, Scenario, ViewerTrait};
use crate::world::Micros;

/// What the box has of the title when the viewer under test arrives.
#[derive(Clone, Copy, Debug, VariantArray)]
pub enum Setting {
    Cold,
    PartlyCached,
    WhollyCached,
    BesideAnother,
}

/// From generators in the same state, every setting has the same origin and ends with the same viewer and dialogue.
pub fn scenario(rng: &mut Rng, setting: Setting) -> Scenario {
    let mut scenario = Scenario::new(&origin_traits(rng));
    if rng.bool() && !scenario.has(OriginTrait::IsTuner) {
        scenario.format = *rng.choice(Format::VARIANTS).unwrap();
    }
    scenario.wan_delay = Micros::millis(rng.i64(1..=20));
    scenario.fast_start = rng.bool();
    let traits = viewer_traits(rng);
    let actions = dialogue(rng);

    match setting {
        Setting::Cold => scenario.then(&traits, &actions),
        Setting::PartlyCached => {
            for _ in 0..rng.usize(1..=2) {
                let start = if rng.bool() { Micros::ZERO } else { position(rng) };
                let visit =
                    [(Action::PlayFrom(start), rng.i64(2_000..11_000)), (Action::Teardown, 500)];
                scenario = scenario.then(&viewer_traits(rng), &visit);
            }
            maybe_confirmed(rng, scenario, &traits).then(&traits, &actions)
        }
        Setting::WhollyCached => {
            // A title with no duration is trusted only once two plays have agreed.
            for _ in 0..rng.usize(1..=2) {
                scenario = scenario.watched();
            }
            maybe_confirmed(rng, scenario, &traits).then(&traits, &actions)
        }
        Setting::BesideAnother => {
            scenario = scenario.then(&viewer_traits(rng), &dialogue(rng));
            if rng.bool() {
                scenario = scenario.beside(rng.i64(0..4_000), &viewer_traits(rng), &dialogue(rng));
            }
            scenario.beside(rng.i64(0..6_000), &traits, &actions)
        }
    }
}

/// Mostly, a viewer who asks in the same manner has been there before, so that the box trusts its copy.
fn maybe_confirmed(rng: &mut Rng, scenario: Scenario, traits: &[ViewerTrait]) -> Scenario {
    if rng.u8(0..3) > 0 { scenario.confirmed_by(traits) } else { scenario }
}

/// Few at a time, because the first known difference in a play hides whatever follows it there.
fn origin_traits(rng: &mut Rng) -> Vec<OriginTrait> {
    let count = rng.usize(0..=3);
    let mut traits = rng.choose_multiple(OriginTrait::VARIANTS.iter().copied(), count);
    // So many traits are about recordings by clock time that these would otherwise be rare.
    if rng.u8(0..10) == 0 {
        traits.push(*rng.choice(&[OriginTrait::PlaysByClock, OriginTrait::StampsFrames]).unwrap());
    }
    if traits.contains(&OriginTrait::IsTuner) {
        return vec![OriginTrait::IsTuner, OriginTrait::Live, OriginTrait::RefusesPause];
    }
    let needs_live = [
        OriginTrait::StartsAtLastKeyFrame,
        OriginTrait::TimeShift,
        OriginTrait::ClaimsDuration,
        OriginTrait::CountsFromZero,
        OriginTrait::RepliesWithDate,
    ];
    if needs_live.iter().any(|each| traits.contains(each)) && !traits.contains(&OriginTrait::Live) {
        traits.push(OriginTrait::Live);
    }
    traits
}

fn viewer_traits(rng: &mut Rng) -> Vec<ViewerTrait> {
    let mut traits = Vec::new();
    for &each in ViewerTrait::VARIANTS {
        let chance = match each {
            ViewerTrait::Tcp | ViewerTrait::ReconnectsFromTheStart => 0.4,
            ViewerTrait::Guest | ViewerTrait::French | ViewerTrait::NamesTheEnd => 0.3,
            _ => 0.08,
        };
        if rng.f64() < chance {
            traits.push(each);
        }
    }
    traits
}

fn dialogue(rng: &mut Rng) -> Vec<(Action, i64)> {
    let mut actions = vec![match rng.u8(0..10) {
        0..6 => Action::PlayFrom(Micros::ZERO),
        6 => Action::Play,
        _ => seek(rng),
    }];
    for _ in 0..rng.usize(0..=4) {
        match rng.u8(0..24) {
            0..4 => actions.extend([Action::Pause, Action::Play]),
            4..7 => actions.extend([Action::Pause, seek(rng)]),
            7..11 => actions.push(seek(rng)),
            11 => actions.extend([Action::Pause, Action::PlayNow]),
            12 => actions.extend([Action::FastForward, Action::Play]),
            13 => actions.extend([Action::FastForward, seek(rng)]),
            14 => actions.push(Action::Options),
            15 => actions.push(Action::KeepAlive),
            16 => actions.push(Action::AskPosition),
            17 => actions.push(Action::ReportBuffer),
            18 => actions.extend([Action::Pause, Action::KeepAlive, Action::Play]),
            19 => actions.extend([Action::FastForward, Action::NormalSpeed]),
            20 => actions.push(Action::DropSound),
            21 => actions.push(Action::PlayDubbed),
            _ => actions.push(Action::GetThrownOff),
        }
    }
    let mut timed = Vec::new();
    for action in actions {
        // FFmpeg, VLC and media3 seek by a PAUSE, and a PLAY as soon as that has been answered.
        let is_hasty = action == Action::Pause && rng.u8(0..4) == 0;
        timed.push((action, if is_hasty { rng.i64(45..150) } else { rng.i64(600..4_500) }));
    }
    if rng.bool() {
        // The viewer stays for the end of the title.
        timed.last_mut().unwrap().1 += DURATION.0 / 1_000 + 3_000;
    }
    if rng.u8(0..5) > 0 {
        timed.push((Action::Teardown, 500));
    }
    timed
}

fn seek(rng: &mut Rng) -> Action {
    let start = position(rng);
    match rng.u8(0..4) {
        0 => {
            Action::PlayBetween(start, DURATION.min(start + Micros::millis(rng.i64(1_000..6_000))))
        }
        _ => Action::PlayFrom(start),
    }
}

fn position(rng: &mut Rng) -> Micros {
    Micros::millis(100 * rng.i64(0..DURATION.0 / 100_000 - 10))
}
