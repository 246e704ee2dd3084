//! Drives a small machine over loopback connections.

use std::task::{self, Poll};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use super::*;
use crate::cache::{Cache, Tiers};
use crate::engine::{Calendar, Settings};
use crate::link::{Link, Parts, Udp};
use crate::metrics::Metrics;
use crate::wire::Micros;
use crate::wire::ip::Flow;

/// No test takes this long unless the driver has failed to wake up.
const TIME_LIMIT: Duration = Duration::from_secs(60);

/// Relays between viewer and origin, outlives its origin, and sends its events to the viewer.
struct Toy {
    events: mpsc::Receiver<Vec<u8>>,
    has_felt_back_pressure: bool,
}

struct NoUdp;

impl Udp for NoUdp {
    fn send(&mut self, _: Flow, datagrams: &[Parts<'_>]) -> usize {
        datagrams.len()
    }

    fn punch(&mut self, _: Flow, _: &[u8]) {}
}

impl Machine for Toy {
    type Udp = NoUdp;
    type Event = Vec<u8>;

    fn handle(&mut self, cx: &mut Context<'_, Self>, input: Input<'_, Vec<u8>>) {
        match input {
            Input::Viewer(bytes) => cx.link.to_origin(bytes),
            Input::ViewerClosed => cx.link.hang_up(),
            Input::Origin(bytes) => cx.link.to_viewer(&[Parts::whole(bytes)]),
            Input::OriginClosed => {
                cx.link.forget_origin();
                cx.link.to_viewer(&[Parts::whole(b"lost")]);
            }
            Input::BackPressure => self.has_felt_back_pressure = true,
            Input::Event(bytes) => cx.link.to_viewer(&[Parts::whole(&bytes)]),
        }
    }

    fn poll(&mut self, _: &mut Context<'_, Self>) {}

    fn deadline(&self, _: &Engine, _: &Sockets<NoUdp>) -> Option<Instant> {
        None
    }

    fn is_over(&self, sockets: &Sockets<NoUdp>, _: Instant) -> bool {
        sockets.is_hung_up()
    }

    fn close(&mut self, cx: &mut Context<'_, Self>) {
        cx.link.to_viewer(&[Parts::whole(b"closed")]);
    }

    fn status(&self, _: &Engine) -> Option<ViewerStatus> {
        None
    }

    fn poll_event(&mut self, _: &mut NoUdp, task: &mut task::Context<'_>) -> Poll<Vec<u8>> {
        match self.events.poll_recv(task) {
            Poll::Ready(Some(bytes)) => Poll::Ready(bytes),
            _ => Poll::Pending,
        }
    }
}

/// A running driver, and the far ends of all that it talks to.
struct Rig {
    driver: Rc<Driver<Toy>>,
    task: JoinHandle<()>,
    viewer: TcpStream,
    origin: TcpListener,
    events: mpsc::Sender<Vec<u8>>,
}

impl Rig {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let viewer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (accepted, from) = listener.accept().await.unwrap();
        let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin_address = origin.local_addr().unwrap();
        let sockets = Sockets::new(Some(accepted), None, NoUdp)
            .with_connector(move || async move { TcpStream::connect(origin_address).await.ok() });
        let (events, receiver) = mpsc::channel(1);
        let toy = Toy { events: receiver, has_felt_back_pressure: false };
        let driver = Rc::new(Driver::new(host(), toy, sockets));
        let running = driver.clone();
        let task = spawn_local(async move { running.run(Some(Viewer::Rtsp(from))).await });
        Self { driver, task, viewer, origin, events }
    }
}

fn host() -> Host {
    let settings = Settings {
        revalidate_after: Micros::ZERO,
        fast_start: Micros::ZERO,
        udp_speed: 1.0,
        tcp_speed: 1.0,
        burst: 0,
    };
    let calendar = Calendar { instant: Instant::now(), unix: Micros::ZERO };
    let cache = Cache::new(Tiers { ram: 1 << 20, disk: 0 });
    let engine = Engine::new(cache, Metrics::default(), calendar, settings);
    let engine = SharedEngine::new(Rc::new(RefCell::new(engine)), None, None);
    let registry = Registry::new(engine.metrics().connections.clone());
    let metronome = Rc::new(Metronome::default());
    spawn_local(metronome.clone().run());
    Host { engine, lifecycle: Lifecycle::default(), registry, metronome }
}

async fn with_rig(test: impl AsyncFnOnce(Rig)) {
    let test = async { test(Rig::start().await).await };
    timeout(TIME_LIMIT, LocalSet::new().run_until(test)).await.expect("the test hangs");
}

async fn expect(stream: &mut TcpStream, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    stream.read_exact(&mut bytes).await.unwrap();
    assert_eq!(bytes, expected);
}

#[tokio::test]
async fn a_viewer_who_does_not_read_holds_events_back_and_loses_none() {
    with_rig(async |mut rig| {
        let event = |number: usize| vec![number as u8; 64 << 10];
        let mut sent = 0;
        // The kernel's buffers take a few megabytes before the driver's own queue fills.
        while let Ok(room) = timeout(Duration::from_millis(200), rig.events.reserve()).await {
            room.unwrap().send(event(sent));
            sent += 1;
            assert!(!rig.driver.sockets.borrow().viewer.is_overfull());
        }
        assert!(rig.driver.machine.borrow().has_felt_back_pressure);
        for number in 0..sent {
            expect(&mut rig.viewer, &event(number)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_lost_origin_is_reported_once_and_called_again_when_needed() {
    with_rig(async |mut rig| {
        for request in [b"one", b"two"] {
            rig.viewer.write_all(request).await.unwrap();
            let (mut origin, _) = rig.origin.accept().await.unwrap();
            expect(&mut origin, request).await;
            origin.write_all(b"reply").await.unwrap();
            drop(origin);
            expect(&mut rig.viewer, b"replylost").await;
        }
        drop(rig.origin);
        rig.viewer.write_all(b"three").await.unwrap();
        expect(&mut rig.viewer, b"lost").await;
    })
    .await;
}

#[tokio::test]
async fn a_poll_from_outside_wakes_the_task_when_it_has_to_connect() {
    with_rig(async |mut rig| {
        rig.events.send(b"asleep".into()).await.unwrap();
        expect(&mut rig.viewer, b"asleep").await;
        rig.driver.with(Instant::now(), |_, cx| cx.link.to_origin(b"request"));
        rig.driver.poll();
        let (mut origin, _) = rig.origin.accept().await.unwrap();
        expect(&mut origin, b"request").await;
    })
    .await;
}

#[tokio::test]
async fn a_stopping_daemon_closes_the_machine_once_and_sends_its_last_bytes() {
    with_rig(async |mut rig| {
        let host = rig.driver.host.clone();
        rig.events.send(b"running".into()).await.unwrap();
        expect(&mut rig.viewer, b"running").await;
        assert_eq!(host.registry.count(), 1);
        assert_eq!(host.engine.metrics().connections.get(), 1);

        host.lifecycle.stop().await;
        let mut rest = Vec::new();
        rig.viewer.read_to_end(&mut rest).await.unwrap();
        assert_eq!(rest, b"closed");
        drop(rig.viewer);
        rig.task.await.unwrap();
        assert_eq!(host.registry.count(), 0);
        assert_eq!(host.engine.metrics().connections.get(), 0);
    })
    .await;
}

/// Counts down to its viewer, a number at each deadline, and then hangs up.
struct Countdown {
    /// The time before each number, the last one first.
    waits: Vec<Duration>,
    due: Instant,
}

impl Machine for Countdown {
    type Udp = NoUdp;
    type Event = ();

    const HAS_EVENTS: bool = false;

    fn handle(&mut self, _: &mut Context<'_, Self>, _: Input<'_, ()>) {}

    fn poll(&mut self, cx: &mut Context<'_, Self>) {
        // A machine may be polled again between its hang-up and its end.
        if cx.now >= self.due && !cx.link.is_hung_up() {
            cx.link.to_viewer(&[Parts::whole(&[self.waits.len() as u8])]);
            match self.waits.pop() {
                Some(wait) => self.due = cx.now + wait,
                None => cx.link.hang_up(),
            }
        }
    }

    fn deadline(&self, _: &Engine, _: &Sockets<NoUdp>) -> Option<Instant> {
        Some(self.due)
    }

    fn is_over(&self, sockets: &Sockets<NoUdp>, _: Instant) -> bool {
        sockets.is_hung_up()
    }

    fn close(&mut self, _: &mut Context<'_, Self>) {}

    fn status(&self, _: &Engine) -> Option<ViewerStatus> {
        None
    }
}

#[tokio::test]
async fn no_deadline_is_lost_between_the_metronome_and_the_task() {
    with_rig(async |rig| {
        let address = rig.origin.local_addr().unwrap();
        let mut viewer = TcpStream::connect(address).await.unwrap();
        let (accepted, _) = rig.origin.accept().await.unwrap();
        let near = Duration::from_millis(3);
        let waits = vec![near, near, 2 * metronome::HORIZON, near, near, near];
        let countdown = Countdown { waits, due: Instant::now() + near };
        let sockets = Sockets::new(Some(accepted), None, NoUdp);
        spawn_local(Rc::new(Driver::new(rig.driver.host.clone(), countdown, sockets)).run(None));

        expect(&mut viewer, &[6, 5]).await;
        viewer.write_all(b"wakes the task").await.unwrap();
        let mut rest = Vec::new();
        viewer.read_to_end(&mut rest).await.unwrap();
        assert_eq!(rest, [4, 3, 2, 1, 0]);
    })
    .await;
}
