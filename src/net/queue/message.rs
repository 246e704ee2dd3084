//! The netlink messages of NFQUEUE, as `linux/netfilter/nfnetlink_queue.h` defines them.

use nix::libc;

use crate::net::netlink::{self, HEADER_LEN};

/// The length of `struct nfgenmsg`, which follows the netlink header and names the queue.
const QUEUE_HEADER_LEN: usize = 4;
/// An attribute's length is 16 bits long, and includes its own four bytes.
const MAX_PACKET_LEN: usize = u16::MAX as usize - 4;

/// What becomes of a queued packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
}

/// A packet that waits in the kernel for its verdict.
#[derive(Debug, Default)]
pub struct Message {
    pub queue: u16,
    /// The indexes of the interfaces by which the packet came and will leave, or zero for none.
    pub input: u32,
    pub output: u32,
    /// The same for the port by which it will leave a bridge.
    pub bridge_output: u32,
    id: u32,
    mark: u32,
    is_mark_changed: bool,
    packet: Vec<u8>,
    is_packet_changed: bool,
}

impl Message {
    /// Returns `None` for anything but a queued packet, such as the kernel's refusal of a verdict.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, attributes) = bytes.split_at_checked(HEADER_LEN + QUEUE_HEADER_LEN)?;
        if u16::from_ne_bytes([header[4], header[5]]) != kind(libc::NFQNL_MSG_PACKET) {
            return None;
        }
        let mut message = Self::default();
        let mut id = None;
        for (kind, value) in netlink::attributes(attributes) {
            let number = value.first_chunk().map(|&bytes| u32::from_be_bytes(bytes));
            match i32::from(kind) {
                libc::NFQA_PACKET_HDR => id = number,
                libc::NFQA_MARK => message.mark = number?,
                libc::NFQA_IFINDEX_INDEV => message.input = number?,
                libc::NFQA_IFINDEX_OUTDEV => message.output = number?,
                libc::NFQA_IFINDEX_PHYSOUTDEV => message.bridge_output = number?,
                libc::NFQA_PAYLOAD => message.packet = value.into(),
                _ => {}
            }
        }
        message.queue = u16::from_be_bytes(*header.last_chunk()?);
        message.id = id?;
        Some(message)
    }

    /// Returns the packet from its IP header on, as far as the queue copies it.
    pub fn packet(&self) -> &[u8] {
        &self.packet
    }

    /// Has the packet go on with other bytes, if it is accepted.
    pub fn set_packet(&mut self, packet: Vec<u8>) {
        self.packet = packet;
        self.is_packet_changed = true;
    }

    pub fn mark(&self) -> u32 {
        self.mark
    }

    pub fn set_mark(&mut self, mark: u32) {
        self.mark = mark;
        self.is_mark_changed = true;
    }

    /// Appends the request that gives this packet its verdict.
    pub(super) fn write_verdict(&self, verdict: Verdict, requests: &mut Vec<u8>) {
        let fits = !self.is_packet_changed || self.packet.len() <= MAX_PACKET_LEN;
        let is_accepted = verdict == Verdict::Accept && fits;
        let code = if is_accepted { libc::NF_ACCEPT } else { libc::NF_DROP };
        write_request(requests, libc::NFQNL_MSG_VERDICT, 0, self.queue, |body| {
            let header = [code.to_be_bytes(), self.id.to_be_bytes()];
            netlink::append(body, libc::NFQA_VERDICT_HDR as u16, header.as_flattened());
            if self.is_mark_changed {
                netlink::append(body, libc::NFQA_MARK as u16, &self.mark.to_be_bytes());
            }
            if self.is_packet_changed && is_accepted {
                netlink::append(body, libc::NFQA_PAYLOAD as u16, &self.packet);
            }
        });
    }
}

/// How the kernel is to run a queue.
pub(super) struct Binding {
    pub queue: u16,
    pub copy_range: u16,
    pub max_packets: u32,
    /// A packet that finds the queue full is accepted, and not dropped.
    pub fails_open: bool,
}

impl Binding {
    /// Returns the request that binds the queue and configures it, which the kernel acknowledges.
    pub fn request(&self) -> Vec<u8> {
        let mut request = Vec::new();
        write_request(&mut request, libc::NFQNL_MSG_CONFIG, libc::NLM_F_ACK, self.queue, |body| {
            let mut add = |kind: i32, value: &[u8]| netlink::append(body, kind as u16, value);
            let range = u32::from(self.copy_range).to_be_bytes();
            let flags = if self.fails_open { libc::NFQA_CFG_F_FAIL_OPEN } else { 0 };
            add(libc::NFQA_CFG_CMD, &[libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0]);
            add(libc::NFQA_CFG_PARAMS, &[&range[..], &[libc::NFQNL_COPY_PACKET as u8]].concat());
            add(libc::NFQA_CFG_QUEUE_MAXLEN, &self.max_packets.to_be_bytes());
            add(libc::NFQA_CFG_FLAGS, &flags.to_be_bytes());
            add(libc::NFQA_CFG_MASK, &libc::NFQA_CFG_F_FAIL_OPEN.to_be_bytes());
        });
        request
    }
}

fn kind(command: i32) -> u16 {
    (libc::NFNL_SUBSYS_QUEUE << 8 | command) as u16
}

fn write_request(
    requests: &mut Vec<u8>,
    command: i32,
    flags: i32,
    queue: u16,
    write_attributes: impl FnOnce(&mut Vec<u8>),
) {
    let start = requests.len();
    requests.extend([0; HEADER_LEN]);
    requests.extend([libc::AF_UNSPEC as u8, libc::NFNETLINK_V0 as u8]);
    requests.extend(queue.to_be_bytes());
    write_attributes(requests);
    let header = netlink::header(kind(command), flags, requests.len() - start);
    requests[start..][..HEADER_LEN].copy_from_slice(&header);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queued(attributes: &[(i32, &[u8])]) -> Vec<u8> {
        let mut bytes = Vec::new();
        write_request(&mut bytes, libc::NFQNL_MSG_PACKET, 0, 9551, |body| {
            for &(kind, value) in attributes {
                netlink::append(body, kind as u16, value);
            }
        });
        bytes
    }

    fn verdict_attributes(message: &Message, verdict: Verdict) -> Vec<(u16, Vec<u8>)> {
        let mut request = Vec::new();
        message.write_verdict(verdict, &mut request);
        let attributes = netlink::attributes(&request[HEADER_LEN + QUEUE_HEADER_LEN..]);
        attributes.map(|(kind, value)| (kind, value.into())).collect()
    }

    #[test]
    fn a_packet_is_read_only_if_it_has_an_id_for_its_verdict() {
        let bytes = queued(&[
            (libc::NFQA_PACKET_HDR, &[0, 0, 0, 7, 8, 0, 4]),
            (libc::NFQA_IFINDEX_OUTDEV, &[0, 0, 0, 3]),
            (libc::NFQA_PAYLOAD, b"hello"),
        ]);
        let message = Message::parse(&bytes).unwrap();
        assert_eq!((message.queue, message.id, message.input, message.output), (9551, 7, 0, 3));
        assert_eq!(message.packet(), b"hello");
        for len in 0..HEADER_LEN + QUEUE_HEADER_LEN + 11 {
            assert!(Message::parse(&bytes[..len]).is_none());
        }
    }

    #[test]
    fn a_verdict_carries_only_what_has_changed() {
        let mut message = Message { id: 7, packet: b"old".into(), ..Message::default() };
        let accept = (2, vec![0, 0, 0, 1, 0, 0, 0, 7]);
        assert_eq!(verdict_attributes(&message, Verdict::Accept), std::slice::from_ref(&accept));
        message.set_mark(5);
        message.set_packet(b"new".into());
        let changed = [accept, (3, vec![0, 0, 0, 5]), (10, b"new".into())];
        assert_eq!(verdict_attributes(&message, Verdict::Accept), changed);
    }

    #[test]
    fn a_packet_too_long_to_be_handed_back_is_dropped_and_not_passed_unchanged() {
        let mut message = Message { id: 7, ..Message::default() };
        message.set_packet(vec![0; MAX_PACKET_LEN + 1]);
        let drop = (2, vec![0, 0, 0, 0, 0, 0, 0, 7]);
        assert_eq!(verdict_attributes(&message, Verdict::Accept), [drop]);
    }
}
