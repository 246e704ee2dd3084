//! The admin port, the box's own RTSP port and the siblings' port.
//!
//! They stay open during a restart in place, so a connection that comes meanwhile only has to wait.

use std::io;
use std::net::{self, Shutdown, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio::net::TcpListener;

use super::error::Error;
use crate::config::Config;
use crate::net::descriptors::{Inherited, Passed, Passing};

const BACKLOG: i32 = 1024;

/// The ports that the configuration asks for.
pub(super) struct Ports {
    pub admin: TcpListener,
    pub serve: Option<TcpListener>,
    pub cluster: Option<TcpListener>,
}

/// A second descriptor of each port, with its address.
#[derive(Default)]
pub(super) struct Listeners(Vec<(SocketAddr, OwnedFd)>);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SavedListeners(Vec<(SocketAddr, Passed)>);

/// Makes the error that names a port's setting.
type Explain = fn(SocketAddr, io::Error) -> Error;

impl Listeners {
    /// Opens the ports, and takes over those that were open at the same addresses.
    pub fn open(
        config: &Config,
        saved: &SavedListeners,
        inherited: &Inherited,
    ) -> Result<(Self, Ports), Error> {
        let mut listeners = Self::default();
        let mut opened = Vec::new();
        for wanted in wanted(config) {
            let open = |(address, explain): (SocketAddr, Explain)| {
                let socket = saved.reopen(address, inherited);
                socket.and_then(|it| listeners.add(address, it)).map_err(|it| explain(address, it))
            };
            opened.push(wanted.map(open).transpose()?);
        }
        let Ok([Some(admin), serve, cluster]) = <[_; 3]>::try_from(opened) else {
            unreachable!("the admin port is the first of three, and is always wanted")
        };
        Ok((listeners, Ports { admin, serve, cluster }))
    }

    pub fn save(&self, passing: &mut Passing) -> SavedListeners {
        SavedListeners(self.0.iter().map(|(address, it)| (*address, passing.add(it))).collect())
    }

    fn add(&mut self, address: SocketAddr, socket: net::TcpListener) -> io::Result<TcpListener> {
        socket.set_nonblocking(true)?;
        self.0.push((address, socket.as_fd().try_clone_to_owned()?));
        TcpListener::from_std(socket)
    }
}

impl SavedListeners {
    /// Checks, while the daemon still has these ports, that it could open those in `config`.
    pub fn rehearse(&self, config: &Config) -> Result<(), Error> {
        for (address, explain) in wanted(config).into_iter().flatten() {
            let is_ours = self.0.iter().any(|(old, _)| old.port() == address.port());
            let port = if is_ours { 0 } else { address.port() };
            net::TcpListener::bind((address.ip(), port)).map_err(|it| explain(address, it))?;
        }
        Ok(())
    }

    fn reopen(&self, address: SocketAddr, inherited: &Inherited) -> io::Result<net::TcpListener> {
        if let Some(&(_, passed)) = self.0.iter().find(|(old, _)| *old == address) {
            let socket = Socket::from(inherited.copy(passed)?);
            // A new program that has given up may have shut it down first.
            socket.listen(BACKLOG)?;
            return Ok(socket.into());
        }
        match net::TcpListener::bind(address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome,
        }
        // A port on one address stands in the way of the same port on all, and the other way round.
        for &(_, passed) in self.0.iter().filter(|(old, _)| old.port() == address.port()) {
            Socket::from(inherited.copy(passed)?).shutdown(Shutdown::Read)?;
        }
        net::TcpListener::bind(address)
    }
}

fn wanted(config: &Config) -> [Option<(SocketAddr, Explain)>; 3] {
    [
        Some((config.admin.listen, Error::Admin)),
        config.serve.map(|serve| (serve.listen, Error::Serve as Explain)),
        config.cluster.as_ref().map(|cluster| (cluster.listen, Error::Cluster as Explain)),
    ]
}
