//! The `RTP-Info` header (RFC 2326 §12.33).

use std::fmt;

use crate::wire::rtp::SeqNo;

/// Where one track's packets start after a PLAY.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RtpInfo {
    pub url: String,
    pub seq: Option<SeqNo>,
    /// The timestamp that stands for the start of the reply's `Range`.
    pub rtptime: Option<u32>,
}

impl RtpInfo {
    /// Reads the header's entries. A value that is out of range reads as missing.
    pub fn parse_list(text: &str) -> Vec<Self> {
        let mut list: Vec<Self> = Vec::new();
        let mut separator = "";
        for piece in text.split_inclusive([',', ';']) {
            let field = piece.strip_suffix([',', ';']).unwrap_or(piece);
            match (field.trim().split_once('='), list.last_mut()) {
                (Some(("url", url)), _) => list.push(Self { url: url.into(), ..Self::default() }),
                (Some(("seq", seq)), Some(info)) => info.seq = seq.parse().ok().map(SeqNo),
                (Some(("rtptime", time)), Some(info)) => info.rtptime = time.parse().ok(),
                // A URL may hold commas and semicolons, so this is more of it.
                (_, Some(info)) if info.seq.is_none() && info.rtptime.is_none() => {
                    info.url.extend([separator, field]);
                }
                _ => {}
            }
            separator = &piece[field.len()..];
        }
        list
    }
}

impl fmt::Display for RtpInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "url={}", self.url)?;
        if let Some(SeqNo(seq)) = self.seq {
            write!(f, ";seq={seq}")?;
        }
        if let Some(time) = self.rtptime {
            write!(f, ";rtptime={time}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_what_makes_sense() {
        let list = RtpInfo::parse_list("url=/a,b;c/1;seq=70000;rtptime=5, url=2;seq=1;rtptime=-1;");
        let list: Vec<_> = list.iter().map(RtpInfo::to_string).collect();
        assert_eq!(list, ["url=/a,b;c/1;rtptime=5", "url=2;seq=1"]);
    }
}
