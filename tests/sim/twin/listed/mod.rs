//! The differences that docs/compatibility.md lists by name. Each has a test that recognises it within
//! the bound that the manual states, and a scenario that shows it. When one goes away, its scenario
//! fails until the entry is removed.
//!
//! The first entry that recognises a difference names it, so the narrow ones come first.

mod gaps;
mod harmless;
mod origins;
mod sharing;

use std::sync::LazyLock;

use super::case::Case;
use super::scenario::{Action, OriginTrait, Scenario, ViewerTrait};
use crate::world::Micros;

/// `UNLIST=name,name` makes those differences fail, which finds the seeds that show them.
static UNLISTED: LazyLock<String> = LazyLock::new(|| std::env::var("UNLIST").unwrap_or_default());

pub struct Listed {
    pub name: &'static str,
    pub recognises: fn(&Case<'_>) -> bool,
    pub example: fn() -> Scenario,
}

pub fn all() -> impl Iterator<Item = &'static Listed> {
    [harmless::LISTED, origins::LISTED, gaps::LISTED, sharing::LISTED].into_iter().flatten()
}

pub fn name_of(case: &Case<'_>) -> Option<&'static str> {
    if !case.involves_the_box() {
        return None;
    }
    let name = all().find(|listed| (listed.recognises)(case))?.name;
    UNLISTED.split(',').all(|unlisted| unlisted != name).then_some(name)
}

pub const fn from(millis: i64) -> Action {
    Action::PlayFrom(Micros::millis(millis))
}

pub const fn between(start: i64, end: i64) -> Action {
    Action::PlayBetween(Micros::millis(start), Micros::millis(end))
}

/// A viewer of a title that is wholly cached, and that a second play has agreed with.
pub fn hit(origin: &[OriginTrait], viewer: &[ViewerTrait], steps: &[(Action, i64)]) -> Scenario {
    Scenario::new(origin).watched().confirmed_by(viewer).then(viewer, steps)
}
