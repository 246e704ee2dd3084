//! One preload: passes over a title, each from just before its first gap, until it is all there.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::environment::Environment;
use super::failure::Failure;
use super::line::Line;
use super::player::Player;
use super::tickets::{Ticket, Tickets};
use crate::cache::{Cache, Freshness, Tiers, Title, TitleKey};
use crate::config::{Size, Url};
use crate::daemon::origins;
use crate::metrics::{Bypass, Bypassed};
use crate::wire::Micros;
use crate::wire::ip::Flow;

const TICK: Duration = Duration::from_millis(250);
/// A pass starts this far before a gap, so that the engine can recognise where it is.
const RUN_UP: Micros = Micros::secs(10);
/// With more than this cached ahead, a new pass is quicker than watching it.
const WORTH_SKIPPING: Micros = Micros::secs(60);
/// Longer than the engine takes to call silence an end.
const SILENCE: Micros = Micros::secs(4);
const PATIENCE: Micros = Micros::secs(15);
/// A title with no duration is a recording only if it starts the same way twice. A live stream
/// does so too within one GOP, so the two plays are further apart than that.
const FIRST_LOOK: Micros = Micros::secs(15);
/// A test pattern starts the same way each time, states no duration, and never ends.
const MAX_UNSTATED: Micros = Micros::secs(4 * 3_600);
/// Subtitles may have nothing for minutes, so this far on, the other tracks speak for them.
const SPARSE: Micros = Micros::secs(5);
/// In a row.
const MAX_FRUITLESS_PASSES: u8 = 2;
/// An origin whose content differs at each play would never be done.
const MAX_GENERATIONS: u8 = 3;
const LEAVING_TIME: Duration = Duration::from_secs(2);

pub(super) struct Job<'a> {
    env: &'a Rc<Environment>,
    ticket: &'a Ticket,
    url: &'a Url,
    server: SocketAddr,
    key: TitleKey,
    /// `None` for the whole title.
    until: Option<Micros>,
    pin: bool,
    /// The origin must have confirmed the title since this Unix time.
    fresh_since: Micros,
    tracks: u8,
    /// The furthest that the present generation has got.
    best: Stock,
    generations: u8,
    /// How much of that generation was pinned before.
    kept_before: Option<Micros>,
}

/// What the cache has of the title, from its start.
#[derive(Clone, Copy, Default)]
struct Stock {
    generation: Option<u64>,
    freshness: Option<Freshness>,
    duration: Option<Micros>,
    kept: Option<Micros>,
    /// Of the tracks that have not ended. `None` once all have.
    least: Option<Micros>,
    most: Micros,
    /// Grows whenever a track does.
    score: Micros,
}

impl<'a> Job<'a> {
    pub async fn run(
        env: &'a Rc<Environment>,
        tickets: &Tickets,
        ticket: &'a Ticket,
        url: &'a Url,
        until: Option<Micros>,
        pin: bool,
    ) -> Result<(), Failure> {
        let servers = origins::resolve(url).await.map_err(Failure::Resolve)?;
        let line = connect(env, &servers).await?;
        let server = line.flow.to;
        let key = origins::named_policy(&env.config.get(), server).key(server, url.reveal());
        if tickets.running(key).is_some() {
            return Err(Failure::Duplicate);
        }
        ticket.key.set(Some(key));
        // It would otherwise be fetched again, and what is on disk thrown away.
        env.loading.finished().await;
        let fresh_since = env.host.engine.with(|engine| {
            engine.calendar.unix_at(Instant::now()) - engine.settings.revalidate_after
        });
        let mut job = Self {
            env,
            ticket,
            url,
            server,
            key,
            until,
            pin,
            fresh_since,
            tracks: 0,
            best: Stock::default(),
            generations: 0,
            kept_before: None,
        };
        let outcome = job.make_passes(line).await;
        if pin {
            job.settle_pin(outcome.is_ok());
        }
        outcome
    }

    async fn make_passes(&mut self, mut line: Line) -> Result<(), Failure> {
        let mut fruitless = 0;
        loop {
            let mut player = Player::new(line, self.url);
            let outcome = self.pass(&mut player, fruitless > 0).await;
            let leaving = tokio::task::spawn_local(player.leave());
            let _ = tokio::time::timeout(LEAVING_TIME, leaving).await;
            fruitless = if outcome? { 0 } else { fruitless + 1 };
            let stock = self.take_stock()?;
            if self.is_done(&stock) {
                return Ok(());
            } else if fruitless == MAX_FRUITLESS_PASSES || self.generations > MAX_GENERATIONS {
                return Err(match stock.freshness {
                    Some(Freshness::Provisional) => Failure::Live,
                    _ => Failure::Stuck(stock.least.unwrap_or(stock.most)),
                });
            }
            line = Line::open(self.env, self.server).await?;
        }
    }

    /// True if it got further.
    async fn pass(&mut self, player: &mut Player, from_start: bool) -> Result<bool, Failure> {
        self.tracks = player.set_up().await?;
        let stock = self.take_stock()?;
        let gap = stock.least.unwrap_or_default();
        let resumes = !from_start && self.is_fresh(&stock) && stock.duration.is_some();
        let from = if resumes && !self.is_done(&stock) { gap - RUN_UP } else { Micros::ZERO };
        let from = from.max(Micros::ZERO);
        match player.play(from).await {
            Err(Failure::Refused(..)) if from > Micros::ZERO => return Ok(false),
            other => other?,
        }
        let (started, fetched) = (Instant::now(), self.ticket.report.borrow().origin_bytes);
        let was_provisional = stock.freshness == Some(Freshness::Provisional);
        let (mut advanced, mut seen) = (None, (self.best.generation, self.best.score));
        loop {
            self.check_bypass(player.line.flow, started)?;
            let (now, stock) = (Instant::now(), self.take_stock()?);
            self.ticket.report.borrow_mut().origin_bytes = fetched + player.line.origin_bytes();
            let latest = (self.best.generation, self.best.score);
            if std::mem::replace(&mut seen, latest) != latest && latest.1 > Micros::ZERO {
                advanced = Some(now);
            }
            let playing = from + Micros::between(started, now);
            let due = advanced.unwrap_or(started).max(started + (gap - from));
            if stock.freshness == Some(Freshness::Provisional) && now > started + FIRST_LOOK {
                return if was_provisional { Err(Failure::Live) } else { Ok(true) };
            } else if now > due + SILENCE && self.is_full() {
                return Err(Failure::Full(self.best.most));
            }
            let silent = match player.line.last_media() {
                Some(last) => now > last + SILENCE,
                None => now > started + PATIENCE,
            };
            let can_skip = advanced.is_some() && stock.least > Some(playing + WORTH_SKIPPING);
            if self.is_done(&stock) || silent || can_skip || now > due + PATIENCE {
                return Ok(advanced.is_some());
            }
            match player.watch_until(now + TICK).await {
                Err(Failure::HungUp) if advanced.is_some() => return Ok(true),
                other => other?,
            }
        }
    }

    /// Looks at the cache, and brings the report and the pin up to date.
    fn take_stock(&mut self) -> Result<Stock, Failure> {
        if self.ticket.cancelled.get() {
            return Err(Failure::Cancelled);
        }
        let stock = self.env.host.engine.with(|engine| {
            let title = engine.cache.find(&self.key);
            title.map(|title| Stock::of(&engine.cache, title, self.tracks)).unwrap_or_default()
        });
        let is_other = stock.generation != self.best.generation;
        // It was not the same twice, and there is no duration to say that it is a recording.
        let was_doubtful =
            self.best.freshness == Some(Freshness::Provisional) && self.best.score > Micros::ZERO;
        if stock.freshness == Some(Freshness::Live) || (is_other && was_doubtful) {
            return Err(Failure::Live);
        } else if is_other {
            (self.generations, self.kept_before) = (self.generations + 1, stock.kept);
        }
        if is_other || stock.score >= self.best.score {
            self.best = stock;
        }
        let wanted = [self.until, stock.duration].into_iter().flatten().min();
        if wanted.is_none() && stock.most > MAX_UNSTATED && !self.is_done(&stock) {
            return Err(Failure::Endless(stock.most));
        }
        let cached = stock.most.min(wanted.unwrap_or(Micros::FOREVER));
        let report = &mut *self.ticket.report.borrow_mut();
        (report.cached_seconds, report.wanted_seconds) =
            (cached.as_secs_f64(), wanted.map(Micros::as_secs_f64));
        if self.pin {
            // No further than has been fetched, so that a crash leaves no pin that viewers could grow.
            let whole = if self.is_done(&stock) { Micros::FOREVER } else { stock.most + Micros(1) };
            self.keep(stock.kept.max(Some(whole.min(self.until.unwrap_or(Micros::FOREVER)))))?;
        }
        Ok(stock)
    }

    fn is_fresh(&self, stock: &Stock) -> bool {
        matches!(stock.freshness, Some(Freshness::Checked(at)) if at >= self.fresh_since)
    }

    fn is_done(&self, stock: &Stock) -> bool {
        let has = |until| stock.least >= Some(until) || stock.most >= until + SPARSE;
        self.is_fresh(stock) && (stock.least.is_none() || self.until.is_some_and(has))
    }

    /// Whether the title takes up most of the room that there is for it.
    fn is_full(&self) -> bool {
        self.env.host.engine.with(|engine| {
            let (cache, Tiers { ram, disk }) = (&engine.cache, engine.cache.limits());
            let own = cache.find(&self.key).map_or(0, |title| cache.index().coverage(title).bytes);
            let pinned = if self.pin { 0 } else { cache.pinned_bytes() };
            own + pinned >= ram.max(disk) / 3 * 2
        })
    }

    fn check_bypass(&self, flow: Flow, since: Instant) -> Result<(), Failure> {
        let mut bypasses = self.env.host.engine.metrics().bypasses.latest_first().into_iter();
        let own = bypasses.find(|one| one.flow == flow && one.latest >= since + -PATIENCE);
        own.map_or(Ok(()), |own| Err(Failure::Bypassed(Box::new(own.into()))))
    }

    fn keep(&self, until: Option<Micros>) -> Result<(), Failure> {
        self.env.host.engine.with(|engine| {
            let outcome = engine.cache.pin_title(&self.key, until);
            outcome.map_err(|_| Failure::OverAllowance(Size(engine.cache.pin_allowance())))
        })
    }

    /// A preload that fails leaves what it has fetched, but not pinned.
    fn settle_pin(&self, succeeded: bool) {
        self.env.host.engine.with(|engine| {
            let cache = &mut engine.cache;
            if !succeeded && cache.find(&self.key).map(Title::generation) == self.best.generation {
                let _ = cache.pin_title(&self.key, self.kept_before);
            }
            cache.save_pin(&self.key);
        });
    }
}

impl Stock {
    fn of(cache: &Cache, title: &Title, tracks: u8) -> Self {
        let reaches: Vec<_> =
            (0..tracks).map(|track| cache.index().cached_prefix(title, track)).collect();
        let positions = || reaches.iter().map(|reach| reach.position);
        let ended = reaches.iter().filter(|reach| reach.ended).count();
        Self {
            generation: Some(title.generation()),
            freshness: Some(title.freshness()),
            duration: title.identity.duration,
            kept: title.pinned_until(),
            least: reaches.iter().filter(|reach| !reach.ended).map(|reach| reach.position).min(),
            most: positions().max().unwrap_or_default(),
            score: positions().fold(Micros(ended as i64), std::ops::Add::add),
        }
    }
}

/// To the first of the addresses that answers, as a player would.
async fn connect(env: &Rc<Environment>, servers: &[SocketAddr]) -> Result<Line, Failure> {
    let mut outcome = Err(Failure::Resolve(std::io::ErrorKind::NotFound.into()));
    for &server in servers {
        if env.config.get().origin(server).is_some_and(|rule| rule.bypass) {
            let (flow, latest) = (Flow { from: server, to: server }, Instant::now());
            let bypass = Bypassed { reason: Bypass::Operator, flow, title: None, latest, count: 1 };
            return Err(Failure::Bypassed(Box::new(bypass.into())));
        }
        outcome = Line::open(env, server).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
