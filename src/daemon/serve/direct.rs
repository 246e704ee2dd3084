//! The box's own server as an origin for a preload, which has a front end of its own.

use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Instant;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

use super::connection::Resources;
use crate::daemon::driver::{Driver, Host, Sockets};
use crate::daemon::state::CurrentConfig;
use crate::frontend::server::Server;
use crate::upstream::web::Library;
use crate::wire::ip::Flow;

/// Connects to a server that takes only interleaved sessions, and ends with the connection.
pub(in crate::daemon) async fn connect(
    host: Host,
    config: CurrentConfig,
    library: Rc<Library>,
) -> io::Result<TcpStream> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let near = TcpStream::connect(listener.local_addr()?).await?;
    let (far, from) = listener.accept().await?;
    if from != near.local_addr()? {
        return Err(io::ErrorKind::AddrInUse.into());
    }
    far.set_nodelay(true)?;
    let server = Server::new(Flow { from, to: far.local_addr()? }, Instant::now()).without_cache();
    let resources =
        Resources { viewer: from.ip(), config, library, redirects: None, ports: None, web: None };
    let driver = Rc::new(Driver::new(host, server, Sockets::new(Some(far), None, resources)));
    spawn_local(async move { driver.run(None).await });
    Ok(near)
}
