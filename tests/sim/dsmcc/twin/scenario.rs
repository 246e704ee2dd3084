//! What a twin test runs: a server, and viewers who each follow a script.

use crate::dsmcc::lab::Toward;
use crate::dsmcc::server::{Access, Programme, ServerTrait};
use crate::world::Micros;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Select(u32),
    Play,
    /// Play for this many milliseconds.
    PlayFor(i64),
    Fast,
    Reverse,
    Pause,
    Resume,
    Stop,
    /// Jump from where the viewer believes that it is to the middle of this second.
    JumpTo(i64),
    /// Jump by nothing.
    AskPosition,
    /// Jump back with no limit.
    JumpToStart,
    /// Jump forward with no limit.
    JumpToEnd,
    Record,
    /// Send a datagram that is no command of the standard, once.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// Between the viewer and the box.
    Lan,
    Wan,
}

/// One command or acknowledgement of a step is lost or repeated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mishap {
    pub link: Link,
    pub toward: Toward,
    /// How many get through before it. Only the box sends more than one.
    pub after: usize,
    /// How many copies of it arrive.
    pub copies: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub action: Action,
    /// How long the viewer waits after the answer.
    pub wait: Micros,
    pub mishap: Option<Mishap>,
}

impl Step {
    pub fn new(action: Action, millis: i64) -> Self {
        Self { action, wait: Micros::millis(millis), mishap: None }
    }
}

#[derive(Clone, Debug)]
pub struct Script {
    pub start: Micros,
    /// Viewers with the same number here are at the same address, and differ in their ports.
    pub address: u8,
    pub access: Access,
    pub programme: Programme,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub server: Vec<ServerTrait>,
    /// What viewers who are added from now on are sent.
    pub programme: Programme,
    /// The length of each title.
    pub seconds: usize,
    pub has_end_code: bool,
    pub datagram_len: usize,
    pub viewers: Vec<Script>,
}

impl Scenario {
    pub fn new(server: &[ServerTrait]) -> Self {
        Self {
            server: server.into(),
            programme: Programme::Recording,
            seconds: 20,
            has_end_code: false,
            datagram_len: 700,
            viewers: Vec::new(),
        }
    }

    pub fn has(&self, wanted: ServerTrait) -> bool {
        self.server.contains(&wanted)
    }

    /// Adds a viewer who watches all of the first title.
    pub fn watched(self) -> Self {
        let millis = self.seconds as i64 * 1_000 + 3_000;
        self.then(&[(Action::Play, millis)])
    }

    /// Adds a viewer who selects the first title once the others have gone.
    pub fn then(self, steps: &[(Action, i64)]) -> Self {
        let end = |script: &Script| {
            script.steps.iter().fold(script.start, |end, step| end + step.wait + Micros::secs(2))
        };
        let start = self.viewers.iter().map(end).max().unwrap_or_default();
        self.with_viewer(start, steps)
    }

    /// Adds a viewer who selects the first title this long after the last one has.
    pub fn beside(self, millis: i64, steps: &[(Action, i64)]) -> Self {
        let start = self.viewers.last().map_or(Micros::ZERO, |script| script.start);
        self.with_viewer(start + Micros::millis(millis), steps)
    }

    /// Has the first viewer come back for a moment, after which the box trusts its copy at that
    /// address. The others keep their numbers. This does nothing unless the second comes much later.
    pub fn confirmed(self) -> Self {
        let [first, second, ..] = &self.viewers[..] else { return self };
        let gone = first.steps.iter().fold(first.start, |end, step| end + step.wait);
        if second.start < gone + Micros::secs(5) {
            return self;
        }
        let programme = first.programme;
        let mut scenario = self.with_viewer(gone + Micros::secs(3), &[(Action::PlayFor(600), 900)]);
        scenario.viewers.last_mut().unwrap().programme = programme;
        scenario
    }

    /// Sets what the server sends to the viewers who are added from now on.
    pub fn showing(self, programme: Programme) -> Self {
        Self { programme, ..self }
    }

    /// Sets the last viewer's address.
    pub fn at_address(mut self, address: u8) -> Self {
        self.viewers.last_mut().unwrap().address = address;
        self
    }

    /// Sets what the server lets the last viewer do.
    pub fn with_access(mut self, access: Access) -> Self {
        self.viewers.last_mut().unwrap().access = access;
        self
    }

    /// Has something go wrong in a step of the last viewer, whose select is step 0.
    pub fn with_mishap(mut self, step: usize, mishap: Mishap) -> Self {
        self.viewers.last_mut().unwrap().steps[step].mishap = Some(mishap);
        self
    }

    fn with_viewer(mut self, start: Micros, steps: &[(Action, i64)]) -> Self {
        let steps = [&[(Action::Select(0), 100)], steps, &[(Action::Stop, 100)]].concat();
        let steps = steps.into_iter().map(|(action, millis)| Step::new(action, millis)).collect();
        self.viewers.push(Script {
            start,
            address: 0,
            access: Access::Full,
            programme: self.programme,
            steps,
        });
        self
    }
}
