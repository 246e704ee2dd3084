//! A web origin with no front end before it, for a preload, which has a front end of its own.

use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

use super::task::Task;
use crate::config::Config;
use crate::upstream::web::{Library, Origin, Output};
use crate::wire::rtsp::{Frame, Framer};

/// The origin takes only interleaved sessions, and ends with the connection.
pub(in crate::daemon) async fn connect(
    library: Rc<Library>,
    config: Rc<Config>,
) -> io::Result<TcpStream> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let near = TcpStream::connect(listener.local_addr()?).await?;
    let (far, from) = listener.accept().await?;
    if from != near.local_addr()? {
        return Err(io::ErrorKind::AddrInUse.into());
    }
    far.set_nodelay(true)?;
    let no_ports = |_| Err(io::ErrorKind::Unsupported.into());
    let origin = Origin::new(library, config, from.ip(), no_ports);
    spawn_local(relay(Task::start(origin), far));
    Ok(near)
}

async fn relay(mut origin: Task, mut stream: TcpStream) -> Option<()> {
    let (mut framer, mut buffer) = (Framer::default(), [0; 2 << 10]);
    loop {
        tokio::select! {
            len = stream.read(&mut buffer) => framer.push(&buffer[..len.ok().filter(|&len| len > 0)?]),
            output = origin.outputs.recv() => if let Output::Stream(bytes) = output? {
                stream.write_all(&bytes).await.ok()?;
            },
        }
        while let Some(frame) = framer.pop() {
            if let Frame::Message(request) = frame {
                origin.requests.try_send(request).ok()?;
            }
        }
    }
}
