//! Chance in the simulation, and running a scenario for many seeds.
//!
//! A scenario draws from a generator of its own, and the box from `fastrand`'s global one. So a
//! seed stands for the same scenario however many numbers the box draws.
//!
//! `SEED=17 cargo test --test sim NAME` replays one seed, with the box's debug log.
//! `SEEDS=2000..9000` searches that range. It names each failing seed as soon as it is found, goes
//! on, and ends with the number of seeds that it has run.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::io::{self, Write};
use std::ops::Range;
use std::panic::{RefUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;

use fastrand::Rng;
use millpond::wire::Micros;

/// Keeps the box's numbers apart from the scenario's.
const BOX_SALT: u64 = 0x9e37_79b9_7f4a_7c15;

thread_local! {
    /// The simulated time and the number of the viewer whose turn it is, for the log.
    pub static WHEN: Cell<(Micros, usize)> = const { Cell::new((Micros::ZERO, 0)) };
    static SCENARIO: RefCell<Option<Rng>> = const { RefCell::new(None) };
}

fn chosen_seed() -> Option<u64> {
    std::env::var("SEED").ok().map(|seed| seed.parse().unwrap())
}

fn chosen_range() -> Option<Range<u64>> {
    let range = std::env::var("SEEDS").ok()?;
    let (from, to) = range.split_once("..").expect("SEEDS=FROM..TO");
    Some(from.parse().unwrap()..to.parse().unwrap())
}

/// Seeds both the scenario's generator and the box's.
pub fn seed(number: u64) {
    SCENARIO.set(Some(Rng::with_seed(number)));
    fastrand::seed(number ^ BOX_SALT);
}

/// Each test has a thread of its own, so this makes it the same at every run.
pub fn seed_by_default() {
    if SCENARIO.with_borrow(Option::is_some) {
        return;
    }
    if chosen_seed().is_some() {
        start_log();
    }
    seed(chosen_seed().unwrap_or(0));
}

/// Draws from the scenario's generator. Tests must not call `fastrand`'s free functions.
pub fn draw<T>(pick: impl FnOnce(&mut Rng) -> T) -> T {
    seed_by_default();
    SCENARIO.with_borrow_mut(|rng| pick(rng.as_mut().unwrap()))
}

/// A generator for a part of the world whose number of draws depends on what the box does.
pub fn fork() -> Rng {
    draw(Rng::fork)
}

pub fn chance(of_true: f64) -> bool {
    draw(Rng::f64) < of_true
}

pub fn one_of<T: Copy>(choices: &[T]) -> T {
    choices[number_in(0..choices.len())]
}

pub fn number_in(range: Range<usize>) -> usize {
    // How many numbers `Rng::usize` uses up depends on the range, which may depend on the box.
    range.start + (draw(Rng::f64) * range.len() as f64) as usize
}

pub fn millis_in(range: Range<usize>) -> Micros {
    Micros::millis(number_in(range) as i64)
}

/// Runs `scenario` for the seeds below `count`, or for those that the environment names.
pub fn for_seeds(count: u64, scenario: impl Fn() + RefUnwindSafe + Sync) {
    if let Some(only) = chosen_seed() {
        start_log();
        seed(only);
        return scenario();
    }
    let test = thread::current().name().unwrap_or_default().to_owned();
    let seeds = chosen_range().unwrap_or(0..count);
    let remaining = Mutex::new(seeds.clone());
    let next_seed = || remaining.lock().unwrap().next();
    let failed = Mutex::new(Vec::new());
    let work = || {
        while let Some(number) = next_seed() {
            seed(number);
            if let Err(panic) = catch_unwind(&scenario) {
                report(&format!("{test}: seed {number} failed: {:.1500}", message_of(&*panic)));
                failed.lock().unwrap().push(number);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });

    let mut failed = failed.into_inner().unwrap();
    failed.sort_unstable();
    let summary = format!("{} seeds run, {} failed: {failed:?}", seeds.count(), failed.len());
    report(&format!("{test}: {summary}"));
    assert!(failed.is_empty(), "{summary}");
}

/// Writes past the test harness's capture during a search, which may be stopped before its end.
fn report(line: &str) {
    if chosen_range().is_some() {
        io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
    }
}

fn message_of(panic: &(dyn Any + Send)) -> &str {
    match panic.downcast_ref::<String>() {
        Some(message) => message,
        None => panic.downcast_ref::<&str>().copied().unwrap_or_default(),
    }
}

fn start_log() {
    // Another test may have started it already.
    let _ = env_logger::builder()
        .is_test(true)
        .filter_level(log::LevelFilter::Debug)
        .format(|out, record| {
            let (time, viewer) = WHEN.get();
            writeln!(out, "{time} #{viewer} {}", record.args())
        })
        .try_init();
}
