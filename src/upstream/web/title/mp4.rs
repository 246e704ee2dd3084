//! Plays an MP4 file: first what is in its tables, and then its fragments.

use std::collections::VecDeque;
use std::rc::Rc;

use super::mp4_index::{Index, Outer, enter_table};
use super::{Frame, HORIZON};
use crate::upstream::web::Error;
use crate::upstream::web::reader::{Reader, Want};
use crate::wire::Micros;
use crate::wire::mp4::{self, Header, Sample, Track};

/// In a track's queue, before more is taken from its table or from the next fragment.
const MAX_QUEUED: usize = 2_000;
/// A track that has nothing in this stretch of the others is not waited for.
const MAX_SKEW: Micros = Micros::secs(10);

pub(super) struct Cursor {
    index: Rc<Index>,
    lanes: Vec<Lane>,
    /// The next box that may be a fragment, and where each track's clock stands before it.
    next_box: Option<u64>,
    times: Vec<i64>,
}

struct Lane {
    chosen: bool,
    table: Option<mp4::Cursor>,
    queue: VecDeque<Sample>,
}

impl Cursor {
    pub async fn enter(
        index: Rc<Index>,
        reader: &mut Reader,
        target: Option<Micros>,
        chosen: &[bool],
    ) -> Result<(Self, Micros), Error> {
        let Some(target) = target.map(|target| target + index.zero + Micros::millis(1)) else {
            return Ok((Self::in_tables(index, None, chosen), Micros::ZERO));
        };
        let lead = chosen.iter().position(|&chosen| chosen).unwrap_or(0);
        let before = index.signposts.iter().rposition(|signpost| signpost.position <= target);
        let mut cursor = match before {
            None => Self::in_tables(index.clone(), Some((lead, target)), chosen),
            Some(signpost) => {
                Self::in_fragments(index.clone(), reader, signpost, (lead, target), chosen).await?
            }
        };
        cursor.refill(reader).await?;
        let firsts =
            cursor.queues().filter_map(|(_, track, queue)| Some(track.shown_at(queue.front()?)));
        let position = firsts.min().unwrap_or(target) - index.zero;
        Ok((cursor, position))
    }

    pub async fn next(&mut self, reader: &mut Reader) -> Result<Option<Frame>, Error> {
        self.refill(reader).await?;
        let fronts = self.queues().filter_map(|(number, track, queue)| {
            let sample = *queue.front()?;
            Some((number, track.position(sample.time), track.shown_at(&sample), sample))
        });
        let Some((track, due, shown, sample)) = fronts.min_by_key(|&(_, due, ..)| due) else {
            return Ok(None);
        };
        let bytes = reader.read(sample.offset..sample.offset + u64::from(sample.len)).await?;
        self.lanes[track].queue.pop_front();
        Ok(Some(Frame { track, due: due - self.index.zero, shown: shown - self.index.zero, bytes }))
    }

    pub fn wants(&self) -> Vec<Want> {
        let (mut wants, mut runs_out) = (Vec::new(), None);
        for (_, track, queue) in self.queues() {
            let want = |sample: &Sample| Want {
                range: sample.offset..sample.offset + u64::from(sample.len),
                due: track.position(sample.time) - self.index.zero,
            };
            let horizon = queue.front().map(|first| want(first).due + HORIZON);
            wants.extend(queue.iter().map(want).take_while(|want| Some(want.due) <= horizon));
            runs_out = queue.back().map(|last| want(last).due).into_iter().chain(runs_out).min();
        }
        if let Some((offset, due)) = self.next_box.zip(runs_out) {
            // Its samples are not known yet, but the first of them is a key frame right behind it.
            wants.push(Want { range: offset..offset + (32 << 10), due });
        }
        wants.sort_by_key(|want| want.due);
        wants
    }

    /// `target` names the track whose key frame decides, and the position.
    fn in_tables(index: Rc<Index>, target: Option<(usize, Micros)>, chosen: &[bool]) -> Self {
        let tracks = &index.movie.tracks;
        let lead = target.map(|(lead, target)| (lead, enter_table(&tracks[lead], Some(target))));
        let position = lead.and_then(|(lead, mut cursor)| {
            Some(tracks[lead].shown_at(&tracks[lead].table.next(&mut cursor)?))
        });
        let lane = |(number, track): (usize, &Track)| {
            let own = lead.filter(|&(lead, _)| lead == number).map(|(_, cursor)| cursor);
            let table = chosen[number].then(|| own.unwrap_or_else(|| enter_table(track, position)));
            Lane { chosen: chosen[number], table, queue: VecDeque::new() }
        };
        let lanes = tracks.iter().enumerate().map(lane).collect();
        let (next_box, times) =
            (index.signposts.first().map(|first| first.offset), index.table_ends.clone());
        Self { index, lanes, next_box, times }
    }

    async fn in_fragments(
        index: Rc<Index>,
        reader: &mut Reader,
        signpost: usize,
        (lead, target): (usize, Micros),
        chosen: &[bool],
    ) -> Result<Self, Error> {
        let lane = |&chosen: &bool| Lane { chosen, table: None, queue: VecDeque::new() };
        let mut cursor = Self {
            lanes: chosen.iter().map(lane).collect(),
            next_box: Some(index.signposts[signpost].offset),
            times: index.table_ends.clone(),
            index: index.clone(),
        };
        let track = &index.movie.tracks[lead];
        // The next signpost's key frame is too late, so its fragment need not be read.
        let limit = index.signposts[signpost + 1..].first().map_or(u64::MAX, |next| next.offset);
        while cursor.next_box.is_some_and(|offset| offset < limit)
            && cursor.lanes[lead]
                .queue
                .back()
                .is_none_or(|last| track.position(last.time) <= target)
        {
            cursor.read_fragment(reader).await?;
            cursor.skip_to(lead, target);
            let key_frame = cursor.lanes[lead].queue.front().map(|first| track.shown_at(first));
            let others = (0..chosen.len()).filter(|&other| other != lead);
            others.for_each(|other| cursor.skip_to(other, key_frame.unwrap_or(target)));
        }
        Ok(cursor)
    }

    /// Drops what lies before the track's last key frame at or before `position`.
    fn skip_to(&mut self, number: usize, position: Micros) {
        let (track, queue) = (&self.index.movie.tracks[number], &mut self.lanes[number].queue);
        let entry =
            queue.iter().rposition(|sample| sample.key && track.shown_at(sample) <= position);
        queue.drain(..entry.unwrap_or(0));
    }

    fn queues(&self) -> impl Iterator<Item = (usize, &Track, &VecDeque<Sample>)> {
        let lanes = self.index.movie.tracks.iter().zip(&self.lanes).enumerate();
        lanes
            .filter(|(_, (_, lane))| lane.chosen)
            .map(|(number, (track, lane))| (number, track, &lane.queue))
    }

    async fn refill(&mut self, reader: &mut Reader) -> Result<(), Error> {
        for (track, Lane { table, queue, .. }) in
            self.index.movie.tracks.iter().zip(&mut self.lanes)
        {
            while let Some(cursor) = table.as_mut().filter(|_| !holds(track, queue, HORIZON)) {
                match track.table.next(cursor).filter(|sample| !track.is_over_at(sample)) {
                    Some(sample) => queue.push_back(sample),
                    None => *table = None,
                }
            }
        }
        while self.next_box.is_some()
            && self.lanes.iter().all(|lane| lane.table.is_none())
            && self.queues().any(|(.., queue)| queue.is_empty())
            && !self.queues().any(|(_, track, queue)| holds(track, queue, MAX_SKEW))
        {
            self.read_fragment(reader).await?;
        }
        Ok(())
    }

    /// Takes the next box, which may be one.
    async fn read_fragment(&mut self, reader: &mut Reader) -> Result<(), Error> {
        let Some(offset) = self.next_box else { return Ok(()) };
        let header = reader.read(offset..offset + Header::MAX_LEN as u64).await?;
        let outer = Outer::parse(&header, offset, reader.file().len())?;
        if let Some(outer) = outer.as_ref().filter(|outer| outer.name == *b"moof") {
            let (body, end) = (reader.read(outer.small_body()?).await?, outer.body.end);
            let header = reader.read(end..end + Header::MAX_LEN as u64).await?;
            let media = Outer::parse(&header, end, reader.file().len())?;
            let fragment = self.index.movie.fragment(&body, offset, &mut self.times)?;
            for ((lane, samples), track) in
                self.lanes.iter_mut().zip(fragment).zip(&self.index.movie.tracks)
            {
                lane.queue.extend(
                    samples.iter().filter(|sample| lane.chosen && !track.is_over_at(sample)),
                );
                if lane.queue.len() > 200 * MAX_QUEUED {
                    return Err(mp4::Error::TooLarge("the distance between key frames").into());
                }
            }
            // Straight on to the box after the media, so that nothing but a fragment is waited for.
            self.next_box =
                Some(media.filter(|it| it.name == *b"mdat").map_or(end, |it| it.body.end));
        } else {
            self.next_box = outer.map(|outer| outer.body.end);
            // A file of nothing but tiny boxes must not keep other viewers waiting.
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}

/// Whether the queue plays for `length`, or is as long as it may be.
fn holds(track: &Track, queue: &VecDeque<Sample>, length: Micros) -> bool {
    let ends = queue.front().zip(queue.back());
    queue.len() >= MAX_QUEUED
        || ends.is_some_and(|(first, last)| {
            track.position(last.time) - track.position(first.time) >= length
        })
}
