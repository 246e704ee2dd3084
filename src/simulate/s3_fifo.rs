//! S3-FIFO (Yang and others, SOSP 2023), which knows nothing of video, with a slice as its object.

use std::collections::VecDeque;

use super::{ROUNDING, Step, Store, Trace};
use crate::cache::policy::SLICES;

const SMALL_SHARE: f64 = 0.1;
/// What has been used this often in the small queue moves on to the main one.
const USES_TO_PROMOTE: u8 = 2;
const MAX_USES: u8 = 3;

pub(super) struct S3Fifo<'a> {
    trace: &'a Trace,
    size: f64,
    objects: Vec<Object>,
    small: Queue,
    main: Queue,
    /// What has left the small queue lately. An entry counts only if its object still names it.
    ghosts: VecDeque<(usize, u64)>,
    ghost_bytes: f64,
    ghosts_so_far: u64,
    has_evicted: bool,
}

#[derive(Clone, Copy)]
enum Object {
    Absent,
    Ghost(u64),
    Held { uses: u8 },
}

#[derive(Default)]
struct Queue {
    objects: VecDeque<(usize, f64)>,
    bytes: f64,
}

impl Queue {
    fn push(&mut self, object: usize, bytes: f64) {
        self.objects.push_back((object, bytes));
        self.bytes += bytes;
    }

    fn pop(&mut self) -> Option<(usize, f64)> {
        let (object, bytes) = self.objects.pop_front()?;
        self.bytes -= bytes;
        Some((object, bytes))
    }
}

impl<'a> S3Fifo<'a> {
    pub fn new(trace: &'a Trace, size: f64) -> Self {
        Self {
            trace,
            size,
            objects: vec![Object::Absent; trace.titles.len() * SLICES],
            small: Queue::default(),
            main: Queue::default(),
            ghosts: VecDeque::new(),
            ghost_bytes: 0.0,
            ghosts_so_far: 0,
            has_evicted: false,
        }
    }

    /// Evicts the oldest object of one queue, or gives it another round. Returns `None` if both
    /// queues are empty.
    fn evict_step(&mut self) -> Option<()> {
        self.has_evicted = true;
        let from_main =
            self.main.bytes > self.size * (1.0 - SMALL_SHARE) || self.small.objects.is_empty();
        let (object, bytes) = if from_main { self.main.pop() } else { self.small.pop() }?;
        let Object::Held { uses } = self.objects[object] else { return Some(()) };
        self.objects[object] = match (from_main, uses) {
            (true, 0) => Object::Absent,
            (true, _) | (false, USES_TO_PROMOTE..) => {
                self.main.push(object, bytes);
                Object::Held { uses: if from_main { uses - 1 } else { 0 } }
            }
            (false, _) => self.add_ghost(object, bytes),
        };
        Some(())
    }

    fn add_ghost(&mut self, object: usize, bytes: f64) -> Object {
        self.ghosts_so_far += 1;
        self.ghost_bytes += bytes;
        while self.ghost_bytes > self.size * (1.0 - SMALL_SHARE)
            && let Some((old, number)) = self.ghosts.pop_front()
        {
            if matches!(self.objects[old], Object::Ghost(own) if own == number) {
                self.objects[old] = Object::Absent;
                self.ghost_bytes -= self.trace.slice_bytes(old);
            }
        }
        self.ghosts.push_back((object, self.ghosts_so_far));
        Object::Ghost(self.ghosts_so_far)
    }
}

impl Store for S3Fifo<'_> {
    fn serve(&mut self, step: &Step) -> f64 {
        let object = step.object(self.trace);
        if let Object::Held { uses } = &mut self.objects[object] {
            *uses = MAX_USES.min(*uses + 1);
            return 1.0;
        }
        let bytes = self.trace.slice_bytes(object);
        let was_ghost = matches!(self.objects[object], Object::Ghost(_));
        self.objects[object] = Object::Absent;
        if was_ghost {
            self.ghost_bytes -= bytes;
        }
        while self.small.bytes + self.main.bytes + bytes > self.size + ROUNDING {
            if self.evict_step().is_none() {
                return 0.0;
            }
        }
        let is_filling = !self.has_evicted && self.small.bytes >= self.size * SMALL_SHARE;
        let queue = if was_ghost || is_filling { &mut self.main } else { &mut self.small };
        queue.push(object, bytes);
        self.objects[object] = Object::Held { uses: 0 };
        0.0
    }
}
