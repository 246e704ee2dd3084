//! Runs a scenario for many seeds. `SEED=17 cargo test --test sim NAME` replays one, with a log,
//! and `SEEDS=2000..9000` tries others than the usual.

use std::cell::Cell;
use std::io::Write;
use std::ops::Range;
use std::panic::{UnwindSafe, catch_unwind};

use millpond::wire::Micros;

thread_local! {
    /// The simulated time, and whose turn it is.
    pub static WHEN: Cell<(Micros, usize)> = const { Cell::new((Micros::ZERO, 0)) };
    static IS_SEEDED: Cell<bool> = const { Cell::new(false) };
}

fn chosen_seed() -> Option<u64> {
    std::env::var("SEED").ok().map(|seed| seed.parse().unwrap())
}

fn chosen_range() -> Option<Range<u64>> {
    let range = std::env::var("SEEDS").ok()?;
    let (from, to) = range.split_once("..").expect("SEEDS=FROM..TO");
    Some(from.parse().unwrap()..to.parse().unwrap())
}

pub fn seed(number: u64) {
    IS_SEEDED.set(true);
    fastrand::seed(number);
}

/// Each test has a thread of its own, so this makes it the same at every run.
pub fn seed_by_default() {
    if !IS_SEEDED.get() {
        seed(chosen_seed().unwrap_or(0));
    }
}

pub fn for_seeds(count: u64, scenario: impl Fn() + UnwindSafe + Copy + Sync) {
    let only = chosen_seed();
    if only.is_some() {
        let mut logger = env_logger::builder();
        logger.is_test(true).filter_level(log::LevelFilter::Debug);
        let _ = logger
            .format(|out, record| {
                writeln!(out, "{} #{} {}", WHEN.get().0, WHEN.get().1, record.args())
            })
            .try_init();
    }
    let fails = |&number: &u64| {
        seed(number);
        catch_unwind(scenario).is_err()
    };
    let seeds = only.map(|seed| seed..seed + 1).or_else(chosen_range).unwrap_or(0..count);
    let failed: Vec<_> = match only {
        Some(_) => seeds.filter(fails).collect(),
        None => std::thread::scope(|scope| {
            let seeds = &seeds;
            let half = move |first| {
                seeds.clone().skip(first).step_by(2).filter(fails).take(20).collect::<Vec<_>>()
            };
            let other = scope.spawn(move || half(1));
            [half(0), other.join().unwrap()].concat()
        }),
    };
    assert_eq!(failed, [0; 0], "these seeds failed");
}

pub fn chance(of_true: f64) -> bool {
    fastrand::f64() < of_true
}

pub fn one_of<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}
