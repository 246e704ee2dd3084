//! One preload, from the operator's order to its outcome.
//!
//! The engine decides what to ask of the origin. A job gives it a new session whenever it needs
//! one, reports and pins what has arrived, and gives up on a preload that could never finish.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::attempt::{Attempt, Ending, Purpose};
use super::environment::Environment;
use super::extras::Extras;
use super::failure::Failure;
use super::progress::{Prefix, Progress};
use super::reposition;
use super::session::Session;
use super::tickets::{Ticket, Tickets};
use crate::cache::{Cache, Tiers, Title, TitleKey};
use crate::clock::Instant;
use crate::config::{Size, Url};
use crate::daemon::driver::Driver;
use crate::daemon::origins;
use crate::metrics::Bypass;
use crate::upstream::rtsp;
use crate::wire::Micros;

const TICK: Duration = Duration::from_millis(250);
/// How long an origin gets to describe the title and set it up, or a web server to send its index.
const OPENING_TIME: Duration = Duration::from_secs(60);
/// How long the disk gets to take the rest of a pinned title.
const SAVING_TIME: Duration = Duration::from_secs(60);
/// With no progress for this long, the cache is looked at to see whether it is full.
const SHORT_STALL: Micros = Micros::secs(4);
/// With no progress for this long, a session is given up.
const LONG_STALL: Micros = Micros::secs(15);
/// A title with no duration is a recording only if it starts the same way twice. A live stream
/// does so too within one GOP, so the two plays are further apart than that.
const FIRST_LOOK: Micros = Micros::secs(15);
/// How many attempts in a row may bring nothing.
const MAX_FRUITLESS_ATTEMPTS: u8 = 2;
/// An origin whose content differs at each play would never be done.
const MAX_GENERATIONS: u8 = 3;

pub(super) struct Job<'a> {
    env: &'a Environment,
    tickets: &'a Tickets,
    ticket: &'a Ticket,
    url: &'a Url,
    server: SocketAddr,
    key: TitleKey,
    pin: bool,
    /// How many tracks the title had when the origin last described it.
    tracks: u8,
    progress: Progress,
}

/// Whether an attempt has added to what is cached.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Yield {
    Something,
    Nothing,
}

impl<'a> Job<'a> {
    pub async fn run(
        env: &'a Environment,
        tickets: &'a Tickets,
        ticket: &'a Ticket,
        url: &'a Url,
        until: Option<Micros>,
        pin: bool,
    ) -> Result<(), Failure> {
        let (server, mut first_attempt) =
            open_first_attempt(env, tickets, ticket, url, until).await?;
        let key = origins::title_key(&env.config.get(), server, url);
        if tickets.running(key).is_some() {
            return Err(Failure::Duplicate);
        }
        ticket.key.set(Some(key));
        // What is on disk would otherwise be fetched again, and then thrown away.
        if !env.loading.is_finished() {
            drop(first_attempt);
            env.loading.finished().await;
            first_attempt = Attempt::open(env, server, url, Purpose::Main(until)).await?;
        }

        let fresh_since = env.host.engine.with(|engine| {
            engine.calendar.unix_at(Instant::now()) - engine.settings.revalidate_after
        });
        let progress = Progress::new(until, fresh_since, ticket.pin_before.get());
        let mut job = Self { env, tickets, ticket, url, server, key, pin, tracks: 0, progress };
        let outcome = job.make_attempts(first_attempt).await;
        if pin { job.save_pin(outcome).await } else { outcome }
    }

    async fn make_attempts(&mut self, mut attempt: Driver<Attempt>) -> Result<(), Failure> {
        let mut fruitless = 0;
        loop {
            fruitless = match self.run_attempt(attempt).await? {
                Yield::Something => 0,
                Yield::Nothing => fruitless + 1,
            };
            let mut prefix = self.look_at_cache()?;
            if self.progress.is_done(&prefix) {
                while !reposition::run(self.env, self.ticket, &self.key).await {
                    self.wait_out_restart().await;
                }
                // Exact positions may show that a little is missing before the limit.
                prefix = self.look_at_cache()?;
            }
            if self.progress.is_done(&prefix) {
                return Ok(());
            }
            if fruitless == MAX_FRUITLESS_ATTEMPTS || self.progress.generations > MAX_GENERATIONS {
                return Err(if prefix.is_provisional() {
                    Failure::Live
                } else if self.is_cache_full() {
                    Failure::Full(self.progress.best.end)
                } else {
                    Failure::Stuck(prefix.first_gap.unwrap_or(prefix.end))
                });
            }
            log::debug!("{}: the preload goes on with a new session", self.url);
            let purpose = Purpose::Main(self.progress.until);
            attempt = Attempt::open(self.env, self.server, self.url, purpose).await?;
        }
    }

    async fn run_attempt(&mut self, attempt: Driver<Attempt>) -> Result<Yield, Failure> {
        self.wait_out_restart().await;
        let main = Session::spawn(self.env, attempt);
        let mut extras = Extras::new(self.env, self.tickets, self.ticket, self.url, self.server);
        let outcome = self.watch(&main.driver, &mut extras).await;
        tokio::join!(main.end(), extras.end_all());
        outcome
    }

    async fn wait_out_restart(&self) {
        while self.env.restarts.is_settling() {
            sleep(TICK).await;
        }
    }

    /// Looks at an attempt's progress until there is no more to be had from it.
    async fn watch(
        &mut self,
        attempt: &Driver<Attempt>,
        extras: &mut Extras<'_>,
    ) -> Result<Yield, Failure> {
        // The key is not the URL's own if the title has several versions.
        let (key, tracks) = self.await_description(attempt).await?;
        self.key = key;
        self.tracks = tracks;
        self.await_table().await?;
        let at_start = self.look_at_cache()?;
        let is_second_look = at_start.is_provisional() && at_start.score > Micros::ZERO;
        let fetched_before = self.ticket.report.borrow().origin_bytes;
        let started = Instant::now();
        let mut last_progress = started;
        let mut furthest_fill = None;
        let mut gained = Yield::Nothing;
        loop {
            let now = Instant::now();
            let seen = attempt.with(now, |attempt, cx| {
                let fill = attempt.fill_position(cx.engine);
                (attempt.bytes_fetched(), attempt.is_held_back(), fill, attempt.ending.take())
            });
            let (fetched, is_held_back, fill, ending) = seen.ok_or(Failure::Panicked)?;
            let fetched = fetched + extras.bytes_fetched();
            // A wait for the cap or for the disk is no stall.
            if is_held_back && self.ticket.report.borrow().origin_bytes == fetched_before + fetched
            {
                last_progress += TICK;
            }
            self.ticket.report.borrow_mut().origin_bytes = fetched_before + fetched;
            let before = self.progress.best;
            let prefix = self.look_at_cache()?;
            let best = self.progress.best;
            let has_changed = best.generation != before.generation || best.score != before.score;
            if has_changed && best.score > Micros::ZERO {
                gained = Yield::Something;
                last_progress = now;
            }
            // An origin that does not seek has to get through what is cached first.
            if fill > furthest_fill && fill <= best.first_gap {
                furthest_fill = fill;
                last_progress = now;
            }

            match ending {
                _ if self.progress.is_done(&prefix) => return Ok(gained),
                Some(Ending::Failed(Failure::Cancelled)) => return Err(Failure::Cancelled),
                // The extra sessions may have cost this one its place, so the next is tried alone.
                Some(_) if !extras.is_empty() => {
                    extras.give_up();
                    return Ok(Yield::Something);
                }
                Some(Ending::Failed(Failure::HungUp | Failure::BrokeOff(_)))
                    if gained == Yield::Something =>
                {
                    return Ok(gained);
                }
                // The engine remembers if it was the position that the origin would not have.
                Some(Ending::Failed(Failure::Rtsp(rtsp::Failure::SeekRefused(_)))) => {
                    return Ok(gained);
                }
                Some(Ending::Failed(failure)) => return Err(failure),
                Some(Ending::Exhausted) => return Ok(gained),
                None => {}
            }
            // A restart in place ends the session, and the job goes on with another afterwards.
            if self.env.restarts.is_settling() {
                return Ok(Yield::Something);
            }
            if prefix.is_provisional() && now > started + FIRST_LOOK {
                return if is_second_look { Err(Failure::Live) } else { Ok(Yield::Something) };
            }
            if now > last_progress + SHORT_STALL && self.is_cache_full() {
                return Err(Failure::Full(best.end));
            }
            if now > last_progress + LONG_STALL {
                if !extras.is_empty() {
                    extras.give_up();
                }
                return Ok(gained);
            }
            extras.poll(attempt).await;
            sleep(TICK).await;
        }
    }

    /// Waits until the origin has set the title up, and returns its key and its number of tracks.
    async fn await_description(
        &self,
        attempt: &Driver<Attempt>,
    ) -> Result<(TitleKey, u8), Failure> {
        let deadline = Instant::now() + OPENING_TIME;
        while Instant::now() < deadline {
            if self.ticket.cancelled.get() {
                return Err(Failure::Cancelled);
            }
            let outcome = attempt.with(Instant::now(), |attempt, _| match attempt.described {
                Some(described) => Some(Ok(described)),
                None => match attempt.ending.take()? {
                    Ending::Failed(failure) => Some(Err(failure)),
                    Ending::Exhausted => None,
                },
            });
            match outcome.ok_or(Failure::Panicked)? {
                Some(outcome) => return outcome,
                None => sleep(TICK / 10).await,
            }
        }
        Err(Failure::Rtsp(rtsp::Failure::Unanswered("DESCRIBE")))
    }

    /// Waits while the title's table is being read from the disk.
    async fn await_table(&self) -> Result<(), Failure> {
        let is_coming =
            |cache: &Cache| cache.id_of(&self.key).is_some_and(|id| cache.is_table_coming(id));
        while is_coming(&self.env.host.engine.borrow().cache) {
            if self.ticket.cancelled.get() {
                return Err(Failure::Cancelled);
            }
            sleep(TICK / 10).await;
        }
        Ok(())
    }

    fn prefix(&self) -> Prefix {
        let cache = &self.env.host.engine.borrow().cache;
        let title = cache.find(&self.key);
        title.map(|title| Prefix::of(cache, title, self.tracks)).unwrap_or_default()
    }

    /// Looks at what the cache has, and brings the report and the pin up to date.
    fn look_at_cache(&mut self) -> Result<Prefix, Failure> {
        if self.ticket.cancelled.get() {
            return Err(Failure::Cancelled);
        }
        let prefix = self.prefix();
        self.progress.update(&prefix)?;
        self.ticket.pin_before.set(self.progress.pin_before);

        let wanted = self.progress.wanted(&prefix);
        let report = &mut *self.ticket.report.borrow_mut();
        report.cached_seconds = prefix.end.min(wanted.unwrap_or(Micros::FOREVER)).as_secs_f64();
        report.wanted_seconds = wanted.map(Micros::as_secs_f64);
        if self.pin {
            self.env.host.engine.with(|engine| {
                let outcome = engine.cache.pin_title(&self.key, self.progress.pin_until(&prefix));
                outcome.map_err(|_| Failure::OverAllowance(Size(engine.cache.pin_allowance())))
            })?;
        }
        Ok(prefix)
    }

    /// Whether the title takes up most of the room that there is for it.
    fn is_cache_full(&self) -> bool {
        let cache = &self.env.host.engine.borrow().cache;
        let Tiers { ram, disk } = cache.limits();
        let own = cache.find(&self.key).map_or(0, |title| cache.index().coverage(title).bytes);
        let pinned = if self.pin { 0 } else { cache.pinned_bytes() };
        own + pinned >= ram.max(disk) / 3 * 2
    }

    /// A preload that pins has succeeded only once a power cut would spare all that it has pinned.
    async fn save_pin(&self, mut outcome: Result<(), Failure>) -> Result<(), Failure> {
        let engine = &self.env.host.engine;
        let deadline = Instant::now() + SAVING_TIME;
        while outcome.is_ok() && engine.borrow().cache.is_pin_unwritten(&self.key) {
            if Instant::now() > deadline || !engine.borrow().cache.has_disk() {
                outcome = Err(Failure::NotSaved);
            }
            sleep(TICK / 10).await;
        }
        self.settle_pin(outcome.is_ok());
        outcome?;
        let is_committed = timeout(SAVING_TIME, engine.commit()).await == Ok(true);
        // Word of a write that the disk has lost may still be on its way to the cache.
        sleep(TICK / 10).await;
        // A viewer's need for RAM may also have cost a segment while it waited for the disk.
        let is_whole = self.progress.is_done(&self.prefix());
        if !is_committed || !is_whole || engine.borrow().cache.is_pin_unwritten(&self.key) {
            self.settle_pin(false);
            return Err(Failure::NotSaved);
        }
        Ok(())
    }

    /// Saves the pin. A preload that has failed leaves what it has fetched, but not pinned.
    fn settle_pin(&self, succeeded: bool) {
        self.env.host.engine.with(|engine| {
            let cache = &mut engine.cache;
            let generation = cache.find(&self.key).map(Title::generation);
            if !succeeded && generation == self.progress.best.generation {
                let _ = cache.pin_title(&self.key, self.progress.pin_before.until);
            }
            cache.save_pin(&self.key);
        });
    }
}

/// Connects to the first of the host's addresses that answers, as a player would.
async fn open_first_attempt(
    env: &Environment,
    tickets: &Tickets,
    ticket: &Ticket,
    url: &Url,
    until: Option<Micros>,
) -> Result<(SocketAddr, Driver<Attempt>), Failure> {
    let mut failure = Failure::Resolve(std::io::ErrorKind::NotFound.into());
    for server in origins::resolve(url).await.map_err(Failure::Resolve)? {
        if env.config.get().origin(server).is_some_and(|rule| rule.bypass) {
            return Err(Failure::bypassed(Bypass::Operator, server));
        }
        // Another preload's extra sessions make way for this one, now that they can see it.
        ticket.host.set(Some(server.ip()));
        while tickets.running_at(server.ip()).iter().any(|other| other.has_extras.get()) {
            sleep(TICK).await;
        }
        match Attempt::open(env, server, url, Purpose::Main(until)).await {
            Ok(attempt) => return Ok((server, attempt)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
