//! Requests to the kernel over netlink, which it answers before the request's `send` returns.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::libc;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, send,
    socket,
};

/// These flags go with an attribute's kind.
pub const NESTED: u16 = 1 << 15;
pub const BIG_ENDIAN: u16 = 1 << 14;

pub const HEADER_LEN: usize = 16;
/// This holds any one route or connection, and the start of any other message.
const REPLY_BYTES: usize = 2048;

#[derive(Debug)]
pub struct Netlink(OwnedFd);

impl Netlink {
    pub fn open(protocol: SockProtocol) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        Ok(Self(socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?))
    }

    /// Has the kernel announce the changes in these multicast groups, given as a mask.
    pub fn subscribe(&self, groups: u32) -> io::Result<()> {
        Ok(bind(self.0.as_raw_fd(), &NetlinkAddr::new(0, groups))?)
    }

    /// Discards the announcements that have come, and says whether there were any.
    pub fn take_announcements(&self) -> bool {
        let mut has_any = false;
        // The kernel reports ENOBUFS once if it has had to leave some out.
        while let Ok(_) | Err(nix::Error::ENOBUFS) =
            recv(self.0.as_raw_fd(), &mut [0; HEADER_LEN], MsgFlags::empty())
        {
            has_any = true;
        }
        has_any
    }

    /// Sends a request that changes something. `flags` are those such as `NLM_F_CREATE`.
    pub fn command(&self, kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
        self.request(kind, flags | libc::NLM_F_ACK, body).map(drop)
    }

    /// Sends a request for one object, and returns the answer without its netlink header.
    pub fn query(&self, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
        self.request(kind, 0, body)
    }

    fn request(&self, kind: u16, flags: i32, body: &[u8]) -> io::Result<Vec<u8>> {
        let message = [&header(kind, flags, HEADER_LEN + body.len()), body].concat();
        send(self.0.as_raw_fd(), &message, MsgFlags::empty())?;

        let mut reply = [0; REPLY_BYTES];
        let len = recv(self.0.as_raw_fd(), &mut reply, MsgFlags::empty())?;
        check_status(&reply[..len])?;
        Ok(reply.get(HEADER_LEN..len).unwrap_or_default().into())
    }
}

/// Encodes the header of a request that is `len` bytes long with it.
pub fn header(kind: u16, flags: i32, len: usize) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[..4].copy_from_slice(&(len as u32).to_ne_bytes());
    header[4..6].copy_from_slice(&kind.to_ne_bytes());
    header[6..8].copy_from_slice(&((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes());
    header
}

/// Fails if the reply is the kernel's refusal of a request.
pub fn check_status(reply: &[u8]) -> io::Result<()> {
    let Some((header, body)) = reply.split_at_checked(HEADER_LEN) else { return Ok(()) };
    let is_status = u16::from_ne_bytes([header[4], header[5]]) == libc::NLMSG_ERROR as u16;
    // A status starts with a negated errno.
    match body.first_chunk().map(|&status| i32::from_ne_bytes(status)) {
        Some(error @ ..0) if is_status => Err(io::Error::from_raw_os_error(-error)),
        _ => Ok(()),
    }
}

/// Encodes an attribute.
pub fn wrap(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(&mut bytes, kind, value);
    bytes
}

/// Encodes an attribute at the end of a message.
pub fn append(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend((4 + value.len() as u16).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend(value);
    message.resize(message.len().next_multiple_of(4), 0);
}

/// Returns the kind and the value of each attribute, up to the first that is cut short.
pub fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let [a, b, c, d] = *bytes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(4..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & !(NESTED | BIG_ENDIAN), value))
    })
}

/// Returns the value of the first attribute of this kind.
pub fn find(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find(|&(other, _)| other == kind).map(|(_, value)| value)
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Returns `AF_INET` or `AF_INET6`.
pub fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_is_found_behind_padding_and_never_past_the_end() {
        let attributes = [wrap(1, b"abcde"), wrap(2 | NESTED, b"f")].concat();
        assert_eq!(find(&attributes, 2), Some(&b"f"[..]));
        assert_eq!(find(&attributes, 3), None);
        assert_eq!(find(&attributes[..16], 2), None);
        assert_eq!(find(&[0; 8], 1), None);
    }
}
