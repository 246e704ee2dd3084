//! The `Transport` header (RFC 2326 §12.39).

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// An RTP port or channel, and the RTCP one that goes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pair<T> {
    pub rtp: T,
    pub rtcp: T,
}

/// How the media is wrapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    Rtp,
    /// A transport or program stream, with no RTP.
    Bare,
    Srtp,
    Unknown,
}

/// One transport, as offered by a viewer or chosen by an origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transport {
    pub profile: Profile,
    pub over_tcp: bool,
    pub multicast: bool,
    pub record: bool,
    pub rtcp_mux: bool,
    pub interleaved: Option<Pair<u8>>,
    pub client_port: Option<Pair<u16>>,
    pub server_port: Option<Pair<u16>>,
    pub destination: Option<String>,
    pub source: Option<IpAddr>,
    /// This is only a hint, because devices also write it in decimal.
    pub ssrc: Option<u32>,
}

impl Transport {
    /// Every transport in the header, in order of preference.
    pub fn parse_list(text: &str) -> impl Iterator<Item = Self> {
        text.split(',').map(Self::parse)
    }

    fn parse(text: &str) -> Self {
        let text = text.to_ascii_lowercase();
        let mut fields = text.split(';').map(str::trim);
        let protocol = fields.next().unwrap_or_default();
        let value = |name: &str| {
            fields.clone().find_map(|field| {
                let (key, value) = field.split_once('=').unwrap_or((field, ""));
                (key.trim() == name).then(|| value.trim().trim_matches('"'))
            })
        };
        let profile = protocol.strip_suffix("/udp").or(protocol.strip_suffix("/tcp"));
        Self {
            profile: match profile.unwrap_or(protocol) {
                "rtp/avp" | "rtp/avpf" | "mp2t/rtp" | "mp2t/avp" => Profile::Rtp,
                "raw/raw" | "mp2t/h2221" | "mp2t" => Profile::Bare,
                "rtp/savp" | "rtp/savpf" => Profile::Srtp,
                _ => Profile::Unknown,
            },
            over_tcp: protocol.ends_with("/tcp") || value("interleaved").is_some(),
            // VLC answers with `port=` alone when the viewer left out "unicast".
            multicast: value("multicast").is_some()
                || (value("port").is_some() && value("client_port").is_none()),
            record: value("mode").is_some_and(|mode| mode != "play"),
            rtcp_mux: value("rtcp-mux").is_some(),
            interleaved: value("interleaved").and_then(pair),
            client_port: value("client_port").and_then(pair),
            server_port: value("server_port").and_then(pair),
            destination: value("destination").filter(|to| !to.is_empty()).map(Into::into),
            source: value("source").and_then(|source| source.parse().ok()),
            ssrc: value("ssrc")
                .and_then(|hex| u32::from_str_radix(hex.trim_start_matches("0x"), 16).ok()),
        }
    }
}

/// Reads `5000-5001` or `5000/5001`. A single number is followed by the next.
fn pair<T: TryFrom<u32>>(text: &str) -> Option<Pair<T>> {
    let mut numbers = text.split(['-', '/']).map(|number| number.trim().parse::<u32>().ok());
    let rtp = numbers.next()??;
    let rtcp = numbers.next().unwrap_or(rtp.checked_add(1))?;
    Some(Pair { rtp: rtp.try_into().ok()?, rtcp: rtcp.try_into().ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_list_of_offers() {
        let text = "RTP/AVP/UDP;unicast;client_port=10/20;server_port=7;ssrc=0xFF;mode=\"PLAY\";, \
                    RTP/AVP/TCP;interleaved=2-3,RTP/SAVP;port=4-5,x-real-rdt/udp;client_port=65535";
        let list: Vec<_> = Transport::parse_list(text).collect();
        assert_eq!(list[0].client_port, Some(Pair { rtp: 10, rtcp: 20 }));
        assert_eq!(list[0].server_port, Some(Pair { rtp: 7, rtcp: 8 }));
        assert_eq!((list[0].ssrc, list[0].record, list[0].over_tcp), (Some(255), false, false));
        assert_eq!((list[1].profile, list[1].over_tcp), (Profile::Rtp, true));
        assert_eq!(list[1].interleaved, Some(Pair { rtp: 2, rtcp: 3 }));
        assert_eq!((list[2].profile, list[2].multicast), (Profile::Srtp, true));
        assert_eq!((list[3].profile, list[3].client_port), (Profile::Unknown, None));
    }
}
