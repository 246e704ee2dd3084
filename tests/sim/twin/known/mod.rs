//! The differences that the box makes and should not. Each has a name, a sentence, a test that
//! recognises it, and a scenario that shows it. When one is mended, its scenario fails until the entry
//! is removed.
//!
//! The first entry that recognises a difference names it, so the narrow ones come first.

mod media;
mod origin_state;
mod sessions;
mod wording;

use super::case::Case;
use super::scenario::{Action, OriginTrait, Scenario, ViewerTrait};
use crate::world::Micros;

pub struct Known {
    pub name: &'static str,
    pub what: &'static str,
    pub recognises: fn(&Case<'_>) -> bool,
    pub example: fn() -> Scenario,
}

pub fn all() -> impl Iterator<Item = &'static Known> {
    [wording::KNOWN, origin_state::KNOWN, sessions::KNOWN, media::KNOWN].into_iter().flatten()
}

pub fn name_of(case: &Case<'_>) -> Option<&'static str> {
    if !case.involves_the_box() {
        return None;
    }
    all().find(|known| (known.recognises)(case)).map(|known| known.name)
}

pub const fn from(millis: i64) -> Action {
    Action::PlayFrom(Micros::millis(millis))
}

/// A viewer of a title that is wholly cached.
pub fn hit(origin: &[OriginTrait], viewer: &[ViewerTrait], steps: &[(Action, i64)]) -> Scenario {
    Scenario::new(origin).watched().then(viewer, steps)
}
