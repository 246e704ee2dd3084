//! MPEG-1 and MPEG-2 video, cut between slices where it can be (RFC 2250 §3.1).

use memchr::memmem;

use super::{MAX_PAYLOAD_LEN, Payload};
use crate::wire::mpeg::PictureHeader;

const ROOM: usize = MAX_PAYLOAD_LEN - 4;
const SEQUENCE_HEADER: u32 = 1 << 13;
const BEGINS_SLICE: u32 = 1 << 12;
const ENDS_SLICE: u32 = 1 << 11;

pub(super) fn packetise(frame: &[u8]) -> Vec<Payload<'_>> {
    let picture = PictureHeader::find(frame).unwrap_or_default();
    let common = u32::from(picture.temporal_reference) << 16
        | u32::from(picture.kind) << 8
        | u32::from(picture.vectors);
    // The headers belong with the first slice.
    let is_slice = |&at: &usize| matches!(frame.get(at + 3), Some(0x01..=0xaf));
    let mut slice_ends: Vec<_> =
        memmem::find_iter(frame, &[0, 0, 1]).filter(is_slice).skip(1).collect();
    slice_ends.push(frame.len());

    let mut payloads = Vec::new();
    let mut start = 0;
    let mut begins_slice = true;
    while start < frame.len() {
        let ahead = &slice_ends[slice_ends.partition_point(|&end| end <= start)..];
        let mut fitting = ahead.iter().copied().take_while(|&end| end <= start + ROOM);
        // Nothing may follow the rest of a slice that began in another packet.
        let end = if begins_slice { fitting.last() } else { fitting.next() };
        let body = &frame[start..end.unwrap_or(start + ROOM)];
        let mut head = common;
        if start == 0 && frame.starts_with(&[0, 0, 1, 0xb3]) {
            head |= SEQUENCE_HEADER;
        }
        if begins_slice {
            head |= BEGINS_SLICE;
        }
        if end.is_some() {
            head |= ENDS_SLICE;
        }
        payloads.push(Payload::new(head.to_be_bytes(), body));
        start += body.len();
        begins_slice = end.is_some();
    }
    payloads
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_slices_share_a_packet_and_a_long_one_has_its_own() {
        let mut frame = vec![0, 0, 1, 0xb3, 9, 9, 0, 0, 1, 0, 0x01, 0x48, 9, 9, 9];
        for (row, len) in (1..).zip([500, 500, 2_000, 100]) {
            frame.extend([&[0, 0, 1, row][..], &vec![9; len - 4]].concat());
        }
        let payloads = packetise(&frame);
        let cut: Vec<_> =
            payloads.iter().map(|payload| (payload.head()[2], payload.body.len())).collect();
        assert_eq!(cut, [(0x39, 1015), (0x11, 1376), (0x09, 624), (0x19, 100)]);
        assert!(payloads.iter().all(|payload| payload.head()[..2] == [0, 5]));
    }
}
