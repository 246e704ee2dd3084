//! Collapsed forwarding: the viewers of one title, as far as they rely on each other.
//!
//! A *follower* is served from the cache close behind the fill of another viewer, its *leader*, and
//! leaves its own session with the origin idle. Should that fill stop, there would be no time for a
//! handover. So a leader that wants to stop says so and carries on. One of its followers *takes
//! over* by asking the origin for a point just ahead, and the leader stops once it has run into
//! what that follower has fetched.

use std::collections::{HashMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::UpstreamId;
use crate::cache::{SplicePointId, TitleId};
use crate::clock::Instant;
use crate::engine::look_ahead::GapSkip;
use crate::engine::planner::upstream::Takeover;
use crate::wire::Micros;

/// A fill that has brought nothing for this long leads nobody.
const STALE: Micros = Micros::secs(1);
const GAP_SKIP_LIFETIME: Micros = Micros::secs(10);
const MAX_GAP_SKIPS: usize = 256;

/// An upstream whose fill is at the end of what is cached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leader {
    pub upstream: UpstreamId,
    /// The end of each track that it is adding to.
    pub edges: Vec<SplicePointId>,
    pub position: Micros,
    /// How much of the title its fill has had.
    pub distance: Micros,
    pub last_packet: Instant,
    /// It wants to stop, and goes on only until a follower has taken over.
    pub is_leaving: bool,
}

impl Leader {
    /// Where it is by now, if it is a live stream.
    pub fn live_position(&self, now: Instant) -> Micros {
        self.position + Micros::between(self.last_packet, now)
    }

    fn is_working(&self, now: Instant) -> bool {
        now < self.last_packet + STALE
    }
}

/// A loss that one fill has stepped over.
#[derive(Debug, Serialize, Deserialize)]
struct SharedGapSkip {
    at: Instant,
    track_number: u8,
    gap_skip: GapSkip,
}

/// Who leads and who follows in one generation of a title.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sharing {
    leaders: Vec<Leader>,
    /// The last leader to have stopped. A live stream has gone on from where that was.
    former_leader: Option<Leader>,
    /// The followers who would stall without their leaders, and the leaders of each.
    followers: HashMap<UpstreamId, Vec<UpstreamId>>,
    /// Who is taking over, and until when the other followers leave it to that one.
    takeover: Option<(UpstreamId, Instant)>,
    /// Recent losses, for followers who are too close behind to fetch what is missing.
    gap_skips: VecDeque<SharedGapSkip>,
    /// A second viewer's first packets were not the first viewer's, or a seek was answered with "now".
    pub may_be_live: bool,
    /// The origin has been seen to have other content, which will never join up with this.
    pub is_replaced: bool,
}

impl Sharing {
    pub fn set_leader(&mut self, upstream: UpstreamId, leader: Option<Leader>) {
        let index = self.leaders.iter().position(|other| other.upstream == upstream);
        let before = index.map(|index| self.leaders.remove(index));
        match leader {
            Some(leader) => self.leaders.push(leader),
            None if before.is_some() => self.former_leader = before,
            None => {}
        }
    }

    /// Says which leaders this upstream's viewer depends on, if any.
    pub fn set_follower(&mut self, upstream: UpstreamId, leaders: Vec<UpstreamId>) {
        if leaders.is_empty() {
            self.followers.remove(&upstream);
        } else {
            self.followers.insert(upstream, leaders);
        }
    }

    /// The working leaders other than `upstream`.
    pub fn other_leaders(
        &self,
        upstream: UpstreamId,
        now: Instant,
    ) -> impl Iterator<Item = &Leader> {
        self.leaders
            .iter()
            .filter(move |leader| leader.upstream != upstream && leader.is_working(now))
    }

    /// The leader whose fill ends at this gap, even if it has fallen silent or has just stopped.
    pub fn leader_at(&self, gap: SplicePointId) -> Option<&Leader> {
        self.leaders.iter().chain(&self.former_leader).find(|leader| leader.edges.contains(&gap))
    }

    /// Whether someone would stall if this upstream's fill stopped.
    pub fn needs(&self, upstream: UpstreamId, now: Instant) -> bool {
        let own = self.leaders.iter().find(|leader| leader.upstream == upstream);
        let Some(own) = own.filter(|own| own.is_working(now)) else { return false };
        let has_other_leader = |edge| {
            let mut others = self.other_leaders(upstream, now);
            others.any(|other| !other.is_leaving && other.edges.contains(edge))
        };
        !own.edges.iter().all(has_other_leader)
            && self.followers.values().any(|leaders| leaders.contains(&upstream))
    }

    /// Who is taking over, as `upstream` sees it.
    pub fn takeover(&self, upstream: UpstreamId, now: Instant) -> Takeover {
        match self.takeover {
            Some((_, until)) if now >= until => Takeover::Nobody,
            Some((other, _)) if other == upstream => Takeover::Us,
            Some(_) => Takeover::Another,
            None => Takeover::Nobody,
        }
    }

    pub fn begin_takeover(&mut self, upstream: UpstreamId, until: Instant) {
        self.takeover = Some((upstream, until));
    }

    pub fn end_takeover(&mut self, upstream: UpstreamId) {
        self.takeover.take_if(|(other, _)| *other == upstream);
    }

    pub fn share_gap_skip(&mut self, now: Instant, track_number: u8, gap_skip: GapSkip) {
        if self.gap_skips.len() == MAX_GAP_SKIPS {
            self.gap_skips.pop_front();
        }
        self.gap_skips.push_back(SharedGapSkip { at: now, track_number, gap_skip });
    }

    /// The recent losses on a track, oldest first.
    pub fn gap_skips(&self, now: Instant, track_number: u8) -> impl Iterator<Item = GapSkip> {
        self.gap_skips
            .iter()
            .filter(move |shared| shared.track_number == track_number)
            .filter(move |shared| now < shared.at + GAP_SKIP_LIFETIME)
            .map(|shared| shared.gap_skip)
    }
}

/// A title that the origin has replaced has viewers of the old generation and of the new one for a
/// while, and each group shares only within itself.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Generations(Vec<Generation>);

#[derive(Debug, Serialize, Deserialize)]
struct Generation {
    title: TitleId,
    members: usize,
    sharing: Sharing,
}

impl Generations {
    pub fn join(&mut self, title: TitleId) {
        match self.0.iter_mut().find(|generation| generation.title == title) {
            Some(generation) => generation.members += 1,
            None => self.0.push(Generation { title, members: 1, sharing: Sharing::default() }),
        }
    }

    pub fn leave(&mut self, title: TitleId, upstream: UpstreamId) {
        let index = self.index_of(title);
        let generation = &mut self.0[index];
        generation.sharing.set_leader(upstream, None);
        generation.sharing.set_follower(upstream, Vec::new());
        generation.sharing.end_takeover(upstream);
        generation.members -= 1;
        if generation.members == 0 {
            self.0.remove(index);
        }
    }

    pub fn of(&self, title: TitleId) -> &Sharing {
        &self.0[self.index_of(title)].sharing
    }

    pub fn of_mut(&mut self, title: TitleId) -> &mut Sharing {
        let index = self.index_of(title);
        &mut self.0[index].sharing
    }

    fn index_of(&self, title: TitleId) -> usize {
        let index = self.0.iter().position(|generation| generation.title == title);
        index.expect("whoever holds a generation in the cache has joined it here")
    }
}
