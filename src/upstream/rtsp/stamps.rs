//! Reads the dates of an ONVIF replay, and takes out of its packets what holds for one play alone.

use std::borrow::Cow;

use crate::wire::Micros;
use crate::wire::onvif::Stamp;
use crate::wire::rtcp::Ntp;
use crate::wire::rtp::Media;

/// Returns a packet's position, counted from the Unix time `midnight`, and the body to store for it.
/// The marks of a play's first and last frames would be false for a viewer who plays through them.
pub(super) fn read<'a>(
    media: &Media<'a>,
    midnight: Micros,
    is_first: bool,
) -> (Option<Micros>, Cow<'a, [u8]>) {
    let mut body = Cow::Borrowed(media.body);
    let Some(original) = Stamp::of(media) else { return (None, body) };
    let mut stamp = original;
    stamp.take_ending();
    if is_first {
        stamp.set_discontinuity(false);
    }
    if stamp != original {
        body.to_mut()[..Stamp::LEN].copy_from_slice(&stamp.0);
    }
    (Some(stamp.date().since(Ntp::from_unix(midnight))), body)
}
