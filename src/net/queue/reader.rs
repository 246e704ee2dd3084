//! Waits for a queue's packets, with few wake-ups when they are many.

use std::os::fd::OwnedFd;
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::task::{consume_budget, yield_now};
use tokio::time::sleep;

use super::{MAX_BURST, Message, Queue, Read, watch};
use crate::clock::Instant;

/// The queue counts as busy after a span of this length that has brought this many packets.
const SPAN: Duration = Duration::from_millis(100);
const BUSY_PACKETS: usize = 500;
/// A busy queue is read at every tick of tokio's clock, which come a millisecond apart.
const UNTIL_NEXT_TICK: Duration = Duration::from_micros(1);

/// Reads a queue. A quiet queue wakes its reader for each packet. That would cost a busy one more than
/// the packets do, so it is polled instead, as a network driver does with a busy device.
pub struct Reader<'a> {
    queue: &'a Queue,
    /// There is none while the queue is polled, because the kernel would go on waking the thread.
    watcher: Option<AsyncFd<OwnedFd>>,
    /// The last read has left packets waiting.
    has_more: bool,
    span_began: Instant,
    packets_in_span: usize,
}

impl<'a> Reader<'a> {
    pub fn new(queue: &'a Queue) -> Self {
        let mut reader = Self {
            queue,
            watcher: None,
            has_more: false,
            span_began: Instant::now(),
            packets_in_span: 0,
        };
        reader.start_watching();
        reader
    }

    /// Waits for one packet.
    pub async fn next_packet(&mut self) -> Message {
        loop {
            // A flood must not keep the other tasks waiting.
            consume_budget().await;
            if let Some(message) = self.read::<1>().await.pop() {
                return message;
            }
        }
    }

    /// Waits for packets, and returns those that have come, up to a limit. There may be none. Other
    /// tasks get a turn between any two bursts.
    pub async fn next_burst(&mut self) -> Vec<Message> {
        if self.has_more {
            yield_now().await;
        }
        let burst = self.read::<MAX_BURST>().await;
        self.note_packets(burst.len());
        burst
    }

    async fn read<const COUNT: usize>(&mut self) -> Vec<Message> {
        let mut readiness = None;
        match &self.watcher {
            Some(watcher) => readiness = watcher.readable().await.ok(),
            None if self.has_more => {}
            None => sleep(UNTIL_NEXT_TICK).await,
        }
        // The socket reports an error once, and can then be read again.
        let read = self.queue.read::<COUNT>();
        let Read { messages, was_last } =
            read.unwrap_or(Read { messages: Vec::new(), was_last: false });
        if was_last && let Some(mut readiness) = readiness {
            readiness.clear_ready();
        }
        self.has_more = !was_last;
        messages
    }

    fn note_packets(&mut self, count: usize) {
        self.packets_in_span += count;
        let now = Instant::now();
        if now < self.span_began + SPAN {
            return;
        }
        self.span_began = now;
        if std::mem::take(&mut self.packets_in_span) >= BUSY_PACKETS {
            self.watcher = None;
        } else if self.watcher.is_none() {
            self.start_watching();
        }
    }

    /// If there is no descriptor to spare for this, the queue is polled.
    fn start_watching(&mut self) {
        self.watcher = self.queue.socket.try_clone().and_then(watch).ok();
    }
}
