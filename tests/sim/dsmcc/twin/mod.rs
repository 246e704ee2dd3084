//! The twin test: one scenario is run twice, straight to a model server and through the box, and
//! all that each viewer saw is compared.
//!
//! Any difference that `allowed.rs` does not list fails.
//! `SEEDS=0..5000 cargo test --test sim dsmcc::twin::seeded -- --nocapture` tries more dialogues and
//! counts how they came out, and `SEED=17` replays one with a log.

mod allowed;
mod compare;
mod content;
mod dialogues;
mod draw;
mod network;
mod scenario;
mod tampering;
mod viewer;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

use strum::VariantArray;

use self::compare::{Kind, Verdict};
use self::content::Content;
use self::draw::Setting;
use self::network::Record;
use self::scenario::{Scenario, Script, Step};
use super::title::time_of;
use crate::world::{Micros, for_seeds, number_in, one_of, seed, seed_by_default};

/// Both runs of a scenario, by viewer and step.
struct Trial {
    scenario: Scenario,
    direct: Vec<Vec<Record>>,
    boxed: Vec<Vec<Record>>,
}

/// The first difference that one viewer saw.
struct Case<'a> {
    trial: &'a Trial,
    viewer: usize,
    step: usize,
    kind: Kind,
}

impl Trial {
    fn run(scenario: Scenario) -> Self {
        seed_by_default();
        let content = Content::new(&scenario);
        log::debug!("with no box");
        let direct = network::run(&scenario, &content, false);
        log::debug!("through the box");
        let boxed = network::run(&scenario, &content, true);
        Self { scenario, direct, boxed }
    }

    fn verdict(&self, viewer: usize) -> Verdict {
        compare::compare(
            &self.scenario.viewers[viewer].steps,
            &self.direct[viewer],
            &self.boxed[viewer],
        )
    }

    fn cases(&self) -> Vec<Case<'_>> {
        let mut cases = Vec::new();
        for viewer in 0..self.scenario.viewers.len() {
            if let Verdict::Differs(step, kind) = self.verdict(viewer) {
                cases.push(Case { trial: self, viewer, step, kind });
            }
        }
        cases
    }

    /// How much media the server sent for this viewer through the box.
    fn cost(&self, viewer: usize) -> Micros {
        time_of(self.boxed[viewer].iter().map(|record| record.server.cost).sum())
    }
}

impl Case<'_> {
    fn script(&self) -> &Script {
        &self.trial.scenario.viewers[self.viewer]
    }

    fn step(&self) -> Step {
        self.script().steps[self.step]
    }

    fn direct(&self) -> &Record {
        &self.trial.direct[self.viewer][self.step]
    }

    fn boxed(&self) -> &Record {
        &self.trial.boxed[self.viewer][self.step]
    }
}

impl fmt::Display for Case<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { trial, viewer, step, kind } = self;
        let Script { access, steps, .. } = self.script();
        let actions: Vec<_> = steps[..=*step].iter().map(|step| step.action).collect();
        write!(f, "{kind:?} for viewer {viewer} at the end of {actions:?}, ")?;
        writeln!(f, "with {:?}, {access:?}, {:?}", trial.scenario.server, self.step().mishap)?;
        writeln!(f, "no box: {:?}\nbox:    {:?}", self.direct(), self.boxed())?;
        write!(f, "in {:?}", trial.scenario)
    }
}

#[test]
fn seeded_dialogues_differ_only_in_allowed_ways() {
    let counts = Mutex::new(BTreeMap::<&str, usize>::new());
    let count = |what, amount| *counts.lock().unwrap().entry(what).or_default() += amount;
    for_seeds(100, || {
        let trial = Trial::run(draw::scenario(one_of(Setting::VARIANTS)));
        for (viewer, script) in trial.scenario.viewers.iter().enumerate() {
            let (outcome, compared) = match trial.verdict(viewer) {
                Verdict::Same => ("viewers who saw the same", script.steps.len()),
                Verdict::Parted(step) => ("viewers parted by a close call", step),
                Verdict::Differs(step, kind) => {
                    panic!("{}", Case { trial: &trial, viewer, step, kind })
                }
            };
            count(outcome, 1);
            count("steps that agreed", compared);
            count("steps in all", script.steps.len());
        }
    });
    println!("{:#?}", counts.into_inner().unwrap());
}

#[test]
fn a_box_that_keeps_restarting_gives_each_viewer_the_same() {
    for_seeds(30, || {
        let scenario = draw::scenario(one_of(Setting::VARIANTS));
        let content = Content::new(&scenario);
        let box_seed = number_in(0..1 << 30) as u64;
        seed(box_seed);
        let steady = network::run(&scenario, &content, true);
        seed(box_seed);
        assert_eq!(network::run_with_restarts(&scenario, &content), steady, "in {scenario:?}");
    });
}
