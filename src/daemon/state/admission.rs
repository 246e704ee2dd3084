//! Admission control: limits on connections or sessions, in all and for each viewer's address.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::rc::Rc;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub total: usize,
    pub per_viewer: usize,
}

/// Counts what has been admitted. What a refusal means for the viewer is up to the caller.
pub struct Admission {
    limits: Limits,
    counts: Rc<RefCell<Counts>>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    /// An address with no permits has no entry, so the total limit bounds this map.
    per_viewer: HashMap<IpAddr, usize>,
}

/// One admitted connection or session. Dropping it makes room for another.
#[must_use]
pub struct Permit {
    viewer: IpAddr,
    counts: Rc<RefCell<Counts>>,
}

impl Admission {
    pub fn new(limits: Limits) -> Self {
        Self { limits, counts: Rc::default() }
    }

    /// Returns `None` if either limit has been reached.
    pub fn admit(&self, viewer: IpAddr) -> Option<Permit> {
        let mut counts = self.counts.borrow_mut();
        let own = counts.per_viewer.get(&viewer).copied().unwrap_or(0);
        if counts.total >= self.limits.total || own >= self.limits.per_viewer {
            log::debug!(
                "no room for viewer {viewer}: it has {own} of {} places, and {} of {} are taken in all",
                self.limits.per_viewer,
                counts.total,
                self.limits.total
            );
            return None;
        }
        counts.total += 1;
        counts.per_viewer.insert(viewer, own + 1);
        Some(Permit { viewer, counts: self.counts.clone() })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = self.counts.borrow_mut();
        counts.total -= 1;
        if let Entry::Occupied(mut own) = counts.per_viewer.entry(self.viewer) {
            *own.get_mut() -= 1;
            if *own.get() == 0 {
                own.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn viewer(number: u8) -> IpAddr {
        [192, 0, 2, number].into()
    }

    #[test]
    fn one_viewer_at_its_limit_leaves_room_for_others_up_to_the_total() {
        let admission = Admission::new(Limits { total: 3, per_viewer: 2 });
        let _first = admission.admit(viewer(1)).unwrap();
        let _second = admission.admit(viewer(1)).unwrap();
        assert!(admission.admit(viewer(1)).is_none());
        let _third = admission.admit(viewer(2)).unwrap();
        assert!(admission.admit(viewer(3)).is_none());
    }

    #[test]
    fn a_dropped_permit_makes_room_and_leaves_nothing_behind() {
        let admission = Admission::new(Limits { total: 1, per_viewer: 1 });
        let permit = admission.admit(viewer(1)).unwrap();
        assert!(admission.admit(viewer(2)).is_none());
        drop(permit);
        assert!(admission.counts.borrow().per_viewer.is_empty());
        assert!(admission.admit(viewer(1)).is_some());
    }
}
