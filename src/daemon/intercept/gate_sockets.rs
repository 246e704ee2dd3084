//! The queue of viewers' SYNs, and the way back into the box for each address family.

use std::io;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpStream};

use crate::daemon::error::Error;
use crate::metrics::Bypass;
use crate::net::descriptors::{Inherited, Passed, Passing};
use crate::net::queue::{self, Message, Queue, Verdict};
use crate::net::sockets::{self, Reinjector};
use crate::net::{Family, Mark};
use crate::wire::ip::Flow;

/// This many bytes hold a SYN with every option there is. One that carries data is left alone.
const COPY_RANGE: u16 = 256;

pub(super) struct GateSockets {
    pub queue: Queue,
    entrances: Vec<Entrance>,
}

/// A socket that sends SYNs back into the box, and the listener that they then meet.
struct Entrance {
    family: Family,
    reinjector: Reinjector,
    listener: TcpListener,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedGateSockets {
    queue: Passed,
    listeners: Vec<(Family, Passed)>,
}

impl GateSockets {
    /// A box without IPv6 works all the same.
    pub fn open() -> Result<Self, Error> {
        let mut entrances = vec![Entrance::open(Family::IPv4)?];
        match Entrance::open(Family::IPv6) {
            Ok(entrance) => entrances.push(entrance),
            Err(error) => log::debug!("IPv6 is not intercepted: {error}"),
        }
        let queue = Queue::open(&[queue::GATE], COPY_RANGE).map_err(Error::Queue)?;
        Ok(Self { queue, entrances })
    }

    /// Takes over the sockets of a snapshot, with the SYNs and connections that wait in them.
    pub fn adopt(saved: &SavedGateSockets, inherited: &Inherited) -> Result<Self, Error> {
        let mut entrances = Vec::new();
        for &(family, listener) in &saved.listeners {
            let listener = TcpListener::from_std(inherited.copy(listener)?.into())?;
            entrances.push(Entrance { family, listener, reinjector: Reinjector::open(family)? });
        }
        let queue = Queue::adopt(inherited.copy(saved.queue)?).map_err(Error::Queue)?;
        Ok(Self { queue, entrances })
    }

    pub fn save(&self, passing: &mut Passing) -> SavedGateSockets {
        SavedGateSockets {
            queue: passing.add(&self.queue),
            listeners: self
                .entrances
                .iter()
                .map(|it| (it.family, passing.add(&it.listener)))
                .collect(),
        }
    }

    pub fn families(&self) -> Vec<Family> {
        self.entrances.iter().map(|entrance| entrance.family).collect()
    }

    /// Sends a copy of a SYN to our own listener.
    pub fn loop_back(&self, syn: &Message, flow: Flow) -> Result<(), Bypass> {
        let origin = flow.to.ip();
        let entrance = self.entrance(Family::of(origin)).map_err(|_| Bypass::LocalError)?;
        entrance.reinjector.send(syn.packet(), origin).map_err(|_| Bypass::LocalError)
    }

    pub fn let_through(&self, mut syn: Message) {
        syn.set_mark(Mark::None.within(syn.mark()));
        self.queue.decide(syn, Verdict::Accept);
    }

    pub async fn accept(&self, family: Family) -> io::Result<(TcpStream, SocketAddr)> {
        self.entrance(family)?.listener.accept().await
    }

    fn entrance(&self, family: Family) -> io::Result<&Entrance> {
        let entrance = self.entrances.iter().find(|entrance| entrance.family == family);
        entrance.ok_or(io::ErrorKind::Unsupported.into())
    }
}

impl Entrance {
    fn open(family: Family) -> Result<Self, Error> {
        let listener = sockets::listen(family).map_err(Error::Proxy)?;
        Ok(Self { family, listener, reinjector: Reinjector::open(family)? })
    }
}
