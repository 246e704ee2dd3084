//! The box's own firewall, which may refuse what the box sends or hide what the origin does.

use millpond::engine::PathFault;

/// What a real link would know of one viewer's path.
#[derive(Default)]
pub struct Firewall {
    /// What is really wrong.
    pub fault: Option<PathFault>,
    pub found: Option<PathFault>,
    pub unsent_bytes: u64,
    has_media_escaped: bool,
    /// How many of the origin's datagrams are waiting to be rewritten, once sends are refused.
    carriers: usize,
}

impl Firewall {
    /// Says whether a datagram of the origin's is shown to the box.
    pub fn queues(&mut self) -> bool {
        self.carriers += usize::from(self.found == Some(PathFault::SendRefused));
        self.has_media_escaped = self.fault == Some(PathFault::MediaUnseen);
        !self.has_media_escaped
    }

    /// Says whether a datagram of the box's, of `size` bytes, reaches the viewer.
    pub fn lets_out(&mut self, size: usize) -> bool {
        if self.fault != Some(PathFault::SendRefused) {
            return true;
        }
        self.found = self.fault;
        let has_carrier = self.carriers > 0;
        self.carriers -= usize::from(has_carrier);
        self.unsent_bytes += if has_carrier { 0 } else { size as u64 };
        has_carrier
    }

    pub fn test(&mut self) {
        if self.fault == Some(PathFault::SendRefused) || self.has_media_escaped {
            self.found = self.fault;
        }
    }
}
