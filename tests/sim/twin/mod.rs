//! The twin test: one scenario is run twice, straight to a model origin and through the box, and all
//! that each viewer saw is compared.
//!
//! A difference must be either allowed everywhere (`allowed.rs`) or listed by name (`listed/`). Any
//! other fails, and so does too high a cost to the origin (`cost.rs`).
//! `SEEDS=0..100000 cargo test --test sim twin` tries more dialogues, and `SEED=17` replays one with a log.

mod allowed;
mod calendar;
mod case;
mod compare;
mod content;
mod cost;
mod credentials;
mod dialogues;
mod draw;
mod listed;
mod middlebox;
mod network;
mod origin;
mod restarts;
mod scenario;
mod tampering;
mod transcript;
mod viewer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use strum::VariantArray;

use millpond::clock::Instant;
use millpond::metrics::{Bypass, PlayResult};

use self::case::Case;
use self::compare::Twins;
use self::content::Content;
use self::draw::Setting;
use self::listed::Listed;
use self::middlebox::{NoBox, TheBox};
use self::network::Outcome;
use self::scenario::{Action, Scenario, ViewerTrait};
use self::transcript::Transcript;
use crate::world::{Micros, for_seeds, fork, seed_by_default};

/// The date at which every scenario starts, by the box's clock and the origin's.
const UNIX_START: Micros = Micros::secs(1_800_000_000);

/// Both runs of a scenario.
struct Trial {
    scenario: Scenario,
    content: Arc<Content>,
    direct: Outcome,
    boxed: Outcome,
    /// How many plays the box has logged as hits.
    hits: usize,
    /// How many it has passed on because it lacks a Digest password.
    digest_bypasses: usize,
}

impl Trial {
    fn run(scenario: Scenario) -> Self {
        seed_by_default();
        let content = Content::of(&scenario);
        let start = Instant::now();
        log::debug!("with no box");
        let direct = network::run(&scenario, &content, start, &mut NoBox::default());
        log::debug!("through the box");
        let mut the_box = TheBox::new(&scenario, start);
        let boxed = network::run(&scenario, &content, start, &mut the_box);
        let metrics = the_box.metrics();
        let hits = metrics.plays.of(PlayResult::Hit).get() as usize;
        let digest_bypasses = metrics.bypassed.of(Bypass::DigestAuth).get() as usize;
        Self { scenario, content, direct, boxed, hits, digest_bypasses }
    }

    /// Every viewer's differences, listed or not.
    fn cases(&self) -> Vec<Case<'_>> {
        let scenario = &self.scenario;
        let mut cases = Vec::new();
        for (viewer, &stood_in_since) in self.boxed.stood_in_since.iter().enumerate() {
            let twins = Twins {
                scenario,
                content: &self.content,
                viewer,
                direct: &self.direct.transcripts[viewer],
                boxed: &self.boxed.transcripts[viewer],
            };
            for difference in twins.differences() {
                let near_end_throw_offs = &self.boxed.near_end_throw_offs;
                cases.push(Case {
                    scenario,
                    viewer,
                    difference,
                    seen: &self.boxed.transcripts[viewer],
                    first_ignored_play: self.direct.first_ignored_plays[viewer],
                    ends_sent: &self.boxed.ends_sent,
                    stood_in_since,
                    last_sent: &self.boxed.last_sent,
                    first_chapter: self.first_chapter(),
                    near_end_throw_offs,
                });
            }
        }
        cases
    }

    /// When a viewer was first told of a chapter through the box, at normal speed and before its TEARDOWN.
    fn first_chapter(&self) -> Option<Micros> {
        let first = |seen: &Transcript| {
            let is_plain_at = |at: &Micros| {
                let mut asked = seen.exchanges.iter().filter(|exchange| exchange.sent <= *at);
                let last = asked.rfind(|exchange| exchange.action.steers());
                last.is_none_or(|it| !matches!(it.action, Action::Teardown | Action::FastForward))
            };
            let chapters = seen.requests.iter().filter(|(_, request)| !request.body().is_empty());
            chapters.map(|&(at, _)| at).find(is_plain_at)
        };
        self.boxed.transcripts.iter().filter_map(first).min()
    }

    fn unnamed(&self) -> Vec<Case<'_>> {
        self.cases().into_iter().filter(|case| listed::name_of(case).is_none()).collect()
    }

    #[track_caller]
    fn assert_no_unnamed_difference(&self) {
        let mut unnamed: Vec<_> = self.unnamed().iter().map(Case::to_string).collect();
        unnamed.extend(cost::excess(self));
        assert!(unnamed.is_empty(), "{}\nin {}", unnamed.join("\n"), self.scenario);
    }
}

/// With `--nocapture`, it prints in how many dialogues each listed difference has turned up.
#[test]
fn seeded_dialogues_differ_only_in_listed_ways() {
    let counts = Counts::default();
    for_seeds(100, || {
        let rng = fork();
        for &setting in Setting::VARIANTS {
            log::debug!("{setting:?}");
            let trial = Trial::run(draw::scenario(&mut rng.clone(), setting));
            trial.assert_no_unnamed_difference();
            counts.add(trial.cases().iter().filter_map(listed::name_of).collect());
        }
    });
}

/// In how many dialogues each listed difference has been seen. It prints that when it is dropped, so
/// that a search which fails shows it too.
#[derive(Default)]
struct Counts(Mutex<BTreeMap<&'static str, usize>>);

impl Counts {
    fn add(&self, names: BTreeSet<&'static str>) {
        let mut counts = self.0.lock().unwrap();
        for name in names {
            *counts.entry(name).or_default() += 1;
        }
    }
}

impl Drop for Counts {
    fn drop(&mut self) {
        println!("listed differences: {:#?}", self.0.get_mut().unwrap());
    }
}

#[test]
fn each_listed_difference_is_still_there() {
    let mut gone = Vec::new();
    for Listed { name, example, .. } in listed::all() {
        let trial = Trial::run(example());
        trial.assert_no_unnamed_difference();
        if !trial.cases().iter().any(|case| listed::name_of(case) == Some(name)) {
            gone.push(name);
        }
    }
    assert!(gone.is_empty(), "take these out of listed/: {gone:?}");
}

#[test]
fn the_manual_lists_the_same_differences() {
    let manual = include_str!("../../../docs/compatibility.md");
    let last_cells = manual.lines().filter_map(|row| row.strip_suffix("` |")?.rsplit_once("| `"));
    let in_manual: BTreeSet<_> = last_cells.map(|(_, name)| name).collect();
    assert_eq!(in_manual, listed::all().map(|listed| listed.name).collect());
}

#[test]
fn a_miss_does_not_differ_at_all() {
    let dialogue = [
        (Action::PlayFrom(Micros::ZERO), 3_000),
        (Action::Pause, 1_000),
        (Action::AskPosition, 1_000),
        (Action::Play, 2_000),
        (Action::PlayFrom(Micros::secs(11)), 8_000),
        (Action::Teardown, 500),
    ];
    for traits in [&[][..], &[ViewerTrait::Tcp]] {
        let trial = Trial::run(Scenario::new(&[]).then(traits, &dialogue));
        let seen = &trial.boxed.transcripts[0];
        assert!(seen.rtp.len() > 400 && seen.exchanges.iter().all(|each| each.statuses() == [200]));
        assert_eq!(format!("{seen:?}"), format!("{:?}", trial.direct.transcripts[0]));
    }
}
