//! The RTP header extension with which a recorder dates each frame of a replay (ONVIF Streaming
//! Specification §6.3).
//!
//! ```text
//! 0xABAC | length | NTP time of capture (8 bytes) | C E D T 0 0 0 0 | CSeq | padding (2 bytes)
//! ```

use super::rtcp::Ntp;
use super::rtp::Media;

/// The last frame before a gap in the recording has this flag.
const END_OF_SECTION: u8 = 0x40;
/// The frame does not follow the one that was sent before it.
const DISCONTINUITY: u8 = 0x20;
/// The recorder has no more to send.
const TERMINAL: u8 = 0x10;
const FLAGS_AT: usize = 12;
const CSEQ_AT: usize = 13;

/// The extension's first 16 bytes. A JPEG extension may follow them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub [u8; Self::LEN]);

impl Stamp {
    pub const LEN: usize = 16;

    /// Returns `None` unless the packet's body starts with such an extension.
    pub fn of(media: &Media<'_>) -> Option<Self> {
        let bytes: [u8; Self::LEN] = *media.body.first_chunk()?;
        let is_stamp =
            matches!(bytes, [0xab, 0xac, high, low, ..] if u16::from_be_bytes([high, low]) >= 3);
        (is_stamp && media.flags.starts_with_extension()).then_some(Self(bytes))
    }

    /// When the frame was captured.
    pub fn date(self) -> Ntp {
        Ntp(u64::from_be_bytes(std::array::from_fn(|at| self.0[4 + at])))
    }

    pub fn is_terminal(self) -> bool {
        self.0[FLAGS_AT] & TERMINAL != 0
    }

    pub fn set_discontinuity(&mut self, is_set: bool) {
        self.0[FLAGS_AT] &= !DISCONTINUITY;
        if is_set {
            self.0[FLAGS_AT] |= DISCONTINUITY;
        }
    }

    /// Returns the flags that say that the play ends here, and clears them.
    pub fn take_ending(&mut self) -> u8 {
        let ending = if self.is_terminal() { TERMINAL | END_OF_SECTION } else { 0 };
        let taken = self.0[FLAGS_AT] & ending;
        self.0[FLAGS_AT] &= !ending;
        taken
    }

    /// Sets flags that [`Self::take_ending`] has returned.
    pub fn put_ending(&mut self, ending: u8) {
        self.0[FLAGS_AT] |= ending;
    }

    /// Names the PLAY that the frame is sent for, by the low byte of its `CSeq`.
    pub fn set_cseq(&mut self, cseq: u8) {
        self.0[CSEQ_AT] = cseq;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::Flags;

    const BODY: [u8; 17] = [0xab, 0xac, 0, 3, 0, 0, 0, 9, 0x80, 0, 0, 0, 0xd0, 7, 0, 0, 0x65];

    fn stamp_of(first_byte: u8, body: &[u8]) -> Option<Stamp> {
        Stamp::of(&Media { flags: Flags([first_byte, 96]), ticks: 0, body })
    }

    #[test]
    fn only_a_whole_extension_right_behind_the_header_is_a_stamp() {
        assert_eq!(stamp_of(0x10, &BODY).map(Stamp::date), Some(Ntp(9 << 32 | 1 << 31)));
        assert_eq!(stamp_of(0x00, &BODY), None);
        assert_eq!(stamp_of(0x11, &BODY), None);
        assert_eq!(stamp_of(0x10, &BODY[..15]), None);
    }

    #[test]
    fn the_end_of_a_section_is_kept_unless_the_play_ends_there() {
        let mut last = stamp_of(0x10, &BODY).unwrap();
        assert_eq!((last.take_ending(), last.0[FLAGS_AT]), (0x50, 0x80));
        last.put_ending(END_OF_SECTION);
        assert_eq!((last.take_ending(), last.0[FLAGS_AT]), (0, 0xc0));
    }
}
