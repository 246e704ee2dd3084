//! Plays an MP4 file: first what is in its tables, and then its fragments.

use std::collections::VecDeque;
use std::rc::Rc;

use super::mp4_index::{Index, TopBox, seek_in_table};
use super::{Frame, HORIZON};
use crate::upstream::web::Error;
use crate::upstream::web::reader::{PlannedRead, Reader};
use crate::wire::Micros;
use crate::wire::mp4::{self, Header, Sample, Track};

/// With this many samples in a track's queue, no more are taken from its table or from a fragment.
const MAX_QUEUED: usize = 2_000;
/// A track that has nothing in this stretch of the others is not waited for.
const MAX_SKEW: Micros = Micros::secs(10);

pub(super) struct Cursor {
    index: Rc<Index>,
    queues: Vec<TrackQueue>,
    /// The offset of the next box that may be a fragment.
    next_box: Option<u64>,
    /// Where each track's clock stands before that box.
    times: Vec<i64>,
}

struct TrackQueue {
    chosen: bool,
    /// The place in the track's sample table, until that has been read to its end.
    table: Option<mp4::Cursor>,
    samples: VecDeque<Sample>,
}

impl Cursor {
    /// Returns a cursor at the key frame at or before `target`, and the position of its first frame.
    pub async fn seek(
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
            cursor.chosen().filter_map(|(_, track, queue)| Some(track.shown_at(queue.front()?)));
        let position = firsts.min().unwrap_or(target) - index.zero;
        Ok((cursor, position))
    }

    pub async fn next(&mut self, reader: &mut Reader) -> Result<Option<Frame>, Error> {
        self.refill(reader).await?;
        let fronts = self.chosen().filter_map(|(number, track, queue)| {
            let sample = *queue.front()?;
            Some((number, track.position(sample.time), track.shown_at(&sample), sample))
        });
        let Some((track, due, shown, sample)) = fronts.min_by_key(|&(_, due, ..)| due) else {
            return Ok(None);
        };
        let bytes = reader.read(sample.offset..sample.offset + u64::from(sample.len)).await?;
        self.queues[track].samples.pop_front();
        Ok(Some(Frame { track, due: due - self.index.zero, shown: shown - self.index.zero, bytes }))
    }

    /// Returns what will be read next, the earliest first.
    pub fn planned_reads(&self) -> Vec<PlannedRead> {
        let mut reads = Vec::new();
        // This is the position at which the shortest queue runs out.
        let mut runs_out: Option<Micros> = None;
        for (_, track, queue) in self.chosen() {
            let (Some(first), Some(last)) = (queue.front(), queue.back()) else { continue };
            let due = |sample: &Sample| track.position(sample.time) - self.index.zero;
            let horizon = due(first) + HORIZON;
            for sample in queue.iter().take_while(|sample| due(sample) <= horizon) {
                let range = sample.offset..sample.offset + u64::from(sample.len);
                reads.push(PlannedRead { range, due: due(sample) });
            }
            runs_out = Some(runs_out.unwrap_or(Micros::FOREVER).min(due(last)));
        }
        if let (Some(offset), Some(due)) = (self.next_box, runs_out) {
            // The next fragment's samples are not known yet, but the first of them is a key frame
            // right behind its header.
            reads.push(PlannedRead { range: offset..offset + (32 << 10), due });
        }
        reads.sort_by_key(|read| read.due);
        reads
    }

    /// Starts in the sample tables. `target` names the track whose key frame decides, and the
    /// position. With no target, every track starts at its beginning.
    fn in_tables(index: Rc<Index>, target: Option<(usize, Micros)>, chosen: &[bool]) -> Self {
        let tracks = &index.movie.tracks;
        let lead = target.map(|(lead, target)| (lead, seek_in_table(&tracks[lead], Some(target))));
        let key_frame_position = lead.and_then(|(lead, mut cursor)| {
            let key_frame = tracks[lead].table.next(&mut cursor)?;
            Some(tracks[lead].shown_at(&key_frame))
        });
        let mut queues = Vec::new();
        for (number, track) in tracks.iter().enumerate() {
            let table = match lead {
                _ if !chosen[number] => None,
                Some((lead, cursor)) if lead == number => Some(cursor),
                _ => Some(seek_in_table(track, key_frame_position)),
            };
            queues.push(TrackQueue { chosen: chosen[number], table, samples: VecDeque::new() });
        }
        let next_box = index.signposts.first().map(|first| first.offset);
        let times = index.table_ends.clone();
        Self { index, queues, next_box, times }
    }

    /// Starts in the fragments, reading on from `signpost` to the key frame that `target` needs.
    async fn in_fragments(
        index: Rc<Index>,
        reader: &mut Reader,
        signpost: usize,
        (lead, target): (usize, Micros),
        chosen: &[bool],
    ) -> Result<Self, Error> {
        let queue = |&chosen: &bool| TrackQueue { chosen, table: None, samples: VecDeque::new() };
        let mut cursor = Self {
            queues: chosen.iter().map(queue).collect(),
            next_box: Some(index.signposts[signpost].offset),
            times: index.table_ends.clone(),
            index: index.clone(),
        };
        let track = &index.movie.tracks[lead];
        // The next signpost's key frame is too late, so its fragment need not be read.
        let limit = index.signposts[signpost + 1..].first().map_or(u64::MAX, |next| next.offset);
        while cursor.next_box.is_some_and(|offset| offset < limit)
            && cursor.queues[lead]
                .samples
                .back()
                .is_none_or(|last| track.position(last.time) <= target)
        {
            cursor.read_fragment(reader).await?;
            cursor.skip_to(lead, target);
            let key_frame = cursor.queues[lead].samples.front().map(|first| track.shown_at(first));
            for other in (0..chosen.len()).filter(|&other| other != lead) {
                cursor.skip_to(other, key_frame.unwrap_or(target));
            }
        }
        Ok(cursor)
    }

    /// Drops what lies before the track's last key frame at or before `position`.
    fn skip_to(&mut self, number: usize, position: Micros) {
        let track = &self.index.movie.tracks[number];
        let queue = &mut self.queues[number].samples;
        let entry =
            queue.iter().rposition(|sample| sample.key && track.shown_at(sample) <= position);
        queue.drain(..entry.unwrap_or(0));
    }

    /// Returns the number, the description and the queue of each chosen track.
    fn chosen(&self) -> impl Iterator<Item = (usize, &Track, &VecDeque<Sample>)> {
        let tracks = self.index.movie.tracks.iter().zip(&self.queues).enumerate();
        tracks
            .filter(|(_, (_, queue))| queue.chosen)
            .map(|(number, (track, queue))| (number, track, &queue.samples))
    }

    async fn refill(&mut self, reader: &mut Reader) -> Result<(), Error> {
        for (track, TrackQueue { table, samples: queue, .. }) in
            self.index.movie.tracks.iter().zip(&mut self.queues)
        {
            while let Some(cursor) = table
                && !holds(track, queue, HORIZON)
            {
                match track.table.next(cursor).filter(|sample| !track.is_over_at(sample)) {
                    Some(sample) => queue.push_back(sample),
                    None => *table = None,
                }
            }
        }
        while self.next_box.is_some()
            && self.queues.iter().all(|queue| queue.table.is_none())
            && self.chosen().any(|(.., queue)| queue.is_empty())
            && !self.chosen().any(|(_, track, queue)| holds(track, queue, MAX_SKEW))
        {
            self.read_fragment(reader).await?;
        }
        Ok(())
    }

    /// Steps over the next box, and queues its samples if it is a fragment.
    async fn read_fragment(&mut self, reader: &mut Reader) -> Result<(), Error> {
        let Some(offset) = self.next_box else { return Ok(()) };
        let fragment_box = match read_header(reader, offset).await? {
            Some(found) if found.name == *b"moof" => found,
            other => {
                self.next_box = other.map(|other| other.body.end);
                // A file of nothing but tiny boxes must not keep other viewers waiting.
                tokio::task::consume_budget().await;
                return Ok(());
            }
        };
        let body = reader.read(fragment_box.small_body()?).await?;
        let following = read_header(reader, fragment_box.body.end).await?;
        let fragment = self.index.movie.fragment(&body, offset, &mut self.times)?;
        let tracks = self.index.movie.tracks.iter().zip(&mut self.queues);
        for ((track, TrackQueue { chosen, samples: queue, .. }), samples) in tracks.zip(fragment) {
            if *chosen {
                queue.extend(samples.iter().filter(|sample| !track.is_over_at(sample)));
            }
            if queue.len() > 200 * MAX_QUEUED {
                return Err(mp4::Error::TooLarge("the distance between key frames").into());
            }
        }
        // The media's box is skipped at once, so that nothing but a fragment is ever waited for.
        self.next_box = match following {
            Some(media) if media.name == *b"mdat" => Some(media.body.end),
            _ => Some(fragment_box.body.end),
        };
        Ok(())
    }
}

async fn read_header(reader: &mut Reader, offset: u64) -> Result<Option<TopBox>, Error> {
    let header = reader.read(offset..offset + Header::MAX_LEN as u64).await?;
    TopBox::parse(&header, offset, reader.file().len())
}

/// Whether the queue plays for `length`, or is as long as it may be.
fn holds(track: &Track, queue: &VecDeque<Sample>, length: Micros) -> bool {
    let ends = queue.front().zip(queue.back());
    queue.len() >= MAX_QUEUED
        || ends.is_some_and(|(first, last)| {
            track.position(last.time) - track.position(first.time) >= length
        })
}
