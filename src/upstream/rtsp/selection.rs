//! Which of the titles under one URL a viewer's session is about.
//!
//! A PLAY can choose among them: by a date, which lies in one day of an archive, or by a tuning.

use serde::{Deserialize, Serialize};

use super::objection::requires_replay;
use super::{Description, Track, Tuner};
use crate::cache::{Cache, TitleKey};
use crate::engine::{Source, TitleKind};
use crate::wire::Micros;
use crate::wire::codec::Codec;
use crate::wire::rtsp::{Message, Range, TimeBase};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Selection {
    pub time_base: TimeBase,
    /// It is there in a SAT>IP session.
    pub tuner: Option<Tuner>,
    /// The end of the last range of dates that was agreed to, which holds for a resume too.
    range_end: Option<Micros>,
}

impl Selection {
    /// Whether a PLAY is for another title than the one that has been selected.
    pub fn is_changed_by(&self, play: &Message) -> bool {
        match &self.tuner {
            Some(tuner) => tuner.tuning_after(play).is_some_and(|tuning| tuning != tuner.title),
            None => time_base_of(play).is_some_and(|base| base != self.time_base),
        }
    }

    /// Selects the title that a PLAY is for.
    pub fn follow(&mut self, play: &Message) {
        if let Some(tuner) = &mut self.tuner {
            if let Some(tuning) = tuner.tuning_after(play) {
                tuner.title = tuning;
            }
        } else if let Some(time_base) = time_base_of(play) {
            self.time_base = time_base;
            self.range_end = None;
        }
    }

    /// The origin has agreed to a PLAY of the viewer's. Returns false if it is not known any more what
    /// the origin plays.
    pub(super) fn note_play(&mut self, play: &Message) -> bool {
        if self.time_base.is_dated() {
            self.range_end = self.asked_end(play);
        }
        self.tuner.as_mut().is_none_or(|tuner| tuner.note_agreement(play))
    }

    /// The `Range` of a request or a reply, if it has one that can be read.
    pub fn range_of(&self, message: &Message) -> Option<Range> {
        self.time_base.parse(message.header("Range")?)
    }

    /// Where a PLAY of the viewer's asks the origin to stop.
    pub fn asked_end(&self, play: &Message) -> Option<Micros> {
        match play.header("Range") {
            Some(text) => self.time_base.parse(text)?.end,
            None => self.range_end,
        }
    }

    /// Where the viewer's present play of an archive is to stop.
    pub(super) fn range_end(&self) -> Option<Micros> {
        self.range_end
    }

    /// Makes the `source` of a URL that of the selected title.
    pub(super) fn narrow(
        &self,
        source: &mut Source,
        (description, tracks, play): (&Description, &[Track], &Message),
        cache: &Cache,
    ) {
        let identity = &mut source.identity;
        if let Some(tuner) = &self.tuner {
            source.kind = TitleKind::Broadcast;
            identity.key = identity.key.variant(&tuner.title.to_string());
            identity.name += &format!("/?freq={}", tuner.title.frequency().unwrap_or_default());
        }
        if let TimeBase::Clock { midnight } = self.time_base {
            source.kind = TitleKind::Archive;
            // Recorders differ in which request must ask for dates in the packets.
            let asks = [tracks.iter().any(|it| requires_replay(&it.setup)), requires_replay(play)];
            identity.key = identity.key.variant(&format!("day {midnight}, replay {asks:?}"));
            identity.duration = None;
            identity.recorded = true;
        }
        // That a track of metadata is silent shows only to those who have set it up, so they keep a
        // copy of their own. One that has the track's packets does as well.
        let is_stored = |track: &Track| {
            cache.find(&identity.key).is_some_and(|title| title.has_track(track.spec.number))
        };
        if tracks.iter().any(|track| track.spec.codec == Codec::Metadata && !is_stored(track)) {
            identity.key = key_with_metadata(identity.key);
        }
        identity.fingerprint = description.viewers_fingerprint(cache.find(&identity.key));
    }
}

/// The key of a title's copy for the viewers who take its metadata too.
pub fn key_with_metadata(key: TitleKey) -> TitleKey {
    key.variant("with metadata")
}

fn time_base_of(play: &Message) -> Option<TimeBase> {
    TimeBase::of(play.header("Range")?)
}
