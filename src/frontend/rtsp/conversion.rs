//! Has the origin send over TCP what a viewer has asked for over UDP.
//!
//! This is for a title of which the link has been losing datagrams. Each loss leaves a hole in the
//! cache, and a fetch over the same link would leave as many again.
//!
//! The viewer's SETUP is put to the origin with another `Transport`, and the reply is made to tell of
//! UDP. The session then sends each interleaved packet on as a datagram. If the origin refuses, the
//! SETUP is put again as it was.

use serde::{Deserialize, Serialize};

use super::Context;
use crate::frontend::path;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Pair, Transport};

/// The origin has opened no port, and the viewer must be told of one. It sends its reports there, so
/// that is taken from a range which servers do not use for the media of other sessions.
const FIRST_PORT: u16 = 1024;
const PORTS: u16 = 2048;

/// A SETUP that is being put to the origin for TCP.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Conversion {
    /// The request as the viewer has made it.
    pub request: Message,
    /// The request as the origin gets it.
    pub edited: Message,
    /// From the origin's supposed ports to the viewer's.
    pub flows: Pair<Flow>,
}

impl Conversion {
    /// Returns `None` unless the SETUP is for plain RTP over UDP, which the box is able to send to this
    /// viewer. `control` runs from the viewer to the origin, and `track` counts the session's SETUPs.
    pub fn new(
        cx: &mut Context<'_>,
        control: Flow,
        request: &Message,
        track: usize,
    ) -> Option<Self> {
        let asked = request.header("Transport")?;
        let offer = Transport::parse_list(asked).next()?;
        let is_plain = matches!(protocol(asked), "RTP/AVP" | "RTP/AVP/UDP")
            && !(offer.over_tcp || offer.multicast || offer.record || offer.rtcp_mux)
            && offer.destination.is_none();
        let ports = offer.client_port.filter(|it| is_plain && it.rtp != it.rtcp)?;
        let channel = u8::try_from(2 * track).ok()?;

        let first_port = FIRST_PORT + ports.rtp % PORTS / 2 * 2;
        let flow = |from, to| Flow {
            from: (control.to.ip(), from).into(),
            to: (control.from.ip(), to).into(),
        };
        let conversion = Self {
            request: request.clone(),
            edited: request.clone().with(
                "Transport",
                format!("RTP/AVP/TCP;unicast;interleaved={channel}-{}", channel + 1),
            ),
            flows: Pair {
                rtp: flow(first_port, ports.rtp),
                rtcp: flow(first_port + 1, ports.rtcp),
            },
        };
        let udp = cx.link.udp();
        let mut take_over = |flow: Flow| udp.tap(flow).and_then(|()| udp.withhold(flow.to)).is_ok();
        let can_send = take_over(conversion.flows.rtp)
            && take_over(conversion.flows.rtcp)
            && path::admit(cx.engine, udp, cx.now, control).is_ok();
        if !can_send {
            conversion.abandon(cx);
            return None;
        }
        Some(conversion)
    }

    /// Lets go of the viewer's ports.
    pub fn abandon(&self, cx: &mut Context<'_>) {
        cx.link.udp().untap(self.flows.rtp.to);
        cx.link.udp().untap(self.flows.rtcp.to);
    }

    /// Makes the origin's agreement one to what the viewer has asked for.
    pub fn reply_for_viewer(&self, reply: Message) -> Message {
        let Pair { rtp, rtcp } = self.flows;
        let mut fields = vec![
            protocol(self.request.header("Transport").unwrap_or_default()).to_owned(),
            "unicast".into(),
            format!("client_port={}-{}", rtp.to.port(), rtcp.to.port()),
            format!("server_port={}-{}", rtp.from.port(), rtcp.from.port()),
        ];
        let chosen = reply.header("Transport").unwrap_or_default().split(';').map(str::trim);
        let is_kept = |field: &&str| field.starts_with("ssrc=") || field.starts_with("mode=");
        fields.extend(chosen.filter(is_kept).map(String::from));
        reply.with("Transport", fields.join(";"))
    }
}

fn protocol(transport: &str) -> &str {
    transport.split([';', ',']).next().unwrap_or_default().trim()
}
