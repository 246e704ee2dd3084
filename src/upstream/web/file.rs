//! One version of one file: any range of it can be fetched, and never a byte of another version.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use hyper::body::Bytes;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{StatusCode, Uri};
use tokio::sync::Mutex;

use super::Error;
use super::http::{self, CacheControl, Client, Reply, Version};
use crate::clock::Instant;

/// How much of a file the first request asks for. That often holds a short file's whole index.
const HEAD_LEN: u64 = 16 << 10;
/// How long a failing request is repeated while a viewer waits for the title to open.
const RETRY_TIME_TO_OPEN: Duration = Duration::from_secs(2);
/// How long any later request is repeated without getting a byte further.
const RETRY_TIME: Duration = Duration::from_secs(20);
const EMPTY: Error = Error::Unplayable("the file is empty");

pub(super) struct File {
    pub client: Rc<Client>,
    pub url: Uri,
    pub version: Version,
    /// Where the redirects last led.
    location: RefCell<Uri>,
    /// The first [`HEAD_LEN`] bytes.
    head: Vec<u8>,
    /// A server that ignores ranges sends the file from its start. That one reply is kept, and read
    /// on for as long as what is wanted lies ahead. This is `None` for any other server.
    kept_transfer: Option<Mutex<Option<Transfer>>>,
    /// The server has turned out to have another version.
    pub is_stale: Cell<bool>,
}

/// A reply's body, and how far into the file it has been read.
struct Transfer {
    reply: Reply,
    offset: u64,
    unread: Bytes,
}

impl File {
    /// Asks for the file. Returns no file if it is still the `known` version.
    pub async fn open(
        client: &Rc<Client>,
        url: &Uri,
        known: Option<&Version>,
    ) -> Result<(Option<Self>, CacheControl), Error> {
        let mut back_off = BackOff::new(RETRY_TIME_TO_OPEN);
        loop {
            match Self::try_open(client, url, known, &mut back_off).await {
                Err(error) => back_off.wait(error).await?,
                opened => return opened,
            }
        }
    }

    pub fn len(&self) -> u64 {
        self.version.len
    }

    /// Reads as much of `range` as the file has.
    pub async fn read(&self, range: Range<u64>) -> Result<Vec<u8>, Error> {
        let range = range.start.min(self.len())..range.end.min(self.len());
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        self.fetch(range, |piece| bytes.extend_from_slice(piece)).await?;
        Ok(bytes)
    }

    /// Gives `take` all of `range`, in order, and asks again for the rest if the transfer fails.
    pub async fn fetch(
        &self,
        mut range: Range<u64>,
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        if range.start < self.head.len() as u64 {
            let end = range.end.min(self.head.len() as u64);
            take(&self.head[range.start as usize..end as usize]);
            range.start = end;
        }
        let mut back_off = BackOff::new(RETRY_TIME);
        while !range.is_empty() {
            let before = range.start;
            let outcome = self.try_fetch(&mut range, &mut take, &mut back_off).await;
            if range.start > before {
                back_off = BackOff::new(RETRY_TIME);
            }
            if let Err(error) = outcome {
                if matches!(error, Error::Changed) {
                    self.is_stale.set(true);
                }
                back_off.wait(error).await?;
            }
        }
        Ok(())
    }

    /// Closes the reply that is kept from a server that ignores ranges, unless it is being read.
    pub fn close_kept_transfer(&self) {
        if let Some(kept) = &self.kept_transfer
            && let Ok(mut kept) = kept.try_lock()
        {
            *kept = None;
        }
    }

    async fn try_open(
        client: &Rc<Client>,
        url: &Uri,
        known: Option<&Version>,
        back_off: &mut BackOff,
    ) -> Result<(Option<Self>, CacheControl), Error> {
        let headers = range_headers(&(0..HEAD_LEN), known.and_then(Version::if_changed));
        let reply = client.get(url.clone(), &headers).await?;
        let cache_control = CacheControl::new(&reply.headers);
        match reply.status {
            StatusCode::NOT_MODIFIED if known.is_some() => return Ok((None, cache_control)),
            StatusCode::RANGE_NOT_SATISFIABLE => return Err(EMPTY),
            _ => {}
        }
        let location = reply.url.clone();
        let ignores_ranges = reply.status == StatusCode::OK;
        let (mut transfer, version) = Transfer::new(reply, back_off)?;
        if version.len == 0 {
            return Err(EMPTY);
        }
        if known == Some(&version) && version.has_validator() {
            return Ok((None, cache_control));
        }
        if ignores_ranges {
            log::debug!("the web server ignores ranges, so the file is read from its start");
        }
        let mut head = Vec::new();
        transfer.read(&mut (0..HEAD_LEN.min(version.len)), &mut |piece| head.extend(piece)).await?;
        let file = Self {
            client: client.clone(),
            url: url.clone(),
            version,
            location: location.into(),
            head,
            kept_transfer: ignores_ranges.then(|| Some(transfer).into()),
            is_stale: Cell::new(false),
        };
        Ok((Some(file), cache_control))
    }

    async fn try_fetch(
        &self,
        range: &mut Range<u64>,
        take: &mut impl FnMut(&[u8]),
        back_off: &mut BackOff,
    ) -> Result<(), Error> {
        let Some(kept) = &self.kept_transfer else {
            return self.request(range, back_off).await?.read(range, take).await;
        };
        let mut kept = kept.lock().await;
        let transfer = match kept.take().filter(|transfer| transfer.offset <= range.start) {
            Some(transfer) => transfer,
            None => self.request(range, back_off).await?,
        };
        // The transfer stays in place even if this fetch is given up halfway.
        let outcome = kept.insert(transfer).read(range, take).await;
        if outcome.is_err() {
            *kept = None;
        }
        outcome
    }

    async fn request(&self, range: &Range<u64>, back_off: &mut BackOff) -> Result<Transfer, Error> {
        if self.is_stale.get() {
            return Err(Error::Changed);
        }
        let headers = range_headers(range, self.version.if_range());
        // Should this fail, the next try starts again from the mount, because signed URLs expire.
        let location = self.location.replace(self.url.clone());
        let mut reply = self.client.get(location.clone(), &headers).await?;
        if reply.status.is_client_error() && location != self.url {
            reply = self.client.get(self.url.clone(), &headers).await?;
        }
        if reply.status == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(Error::Changed);
        }
        let (transfer, version) = Transfer::new(reply, back_off)?;
        // A whole file in answer to If-Range is another version, unless it says otherwise.
        let is_whole = transfer.reply.status == StatusCode::OK;
        if !self.version.fits(&version) || is_whole && version != self.version {
            return Err(Error::Changed);
        }
        self.location.replace(transfer.reply.url.clone());
        Ok(transfer)
    }
}

impl Transfer {
    fn new(reply: Reply, back_off: &mut BackOff) -> Result<(Self, Version), Error> {
        let stated = match reply.status {
            StatusCode::OK => {
                http::number(&reply.headers, header::CONTENT_LENGTH).map(|len| (0, len))
            }
            StatusCode::PARTIAL_CONTENT => http::content_range(&reply.headers),
            status => {
                let asked =
                    http::number(&reply.headers, header::RETRY_AFTER).map(Duration::from_secs);
                back_off.next = back_off.next.max(asked.unwrap_or_default());
                return Err(Error::Status(status));
            }
        };
        let stated = stated.filter(|&(offset, len)| offset <= len && len < 1 << 48);
        let (offset, len) = stated.ok_or(Error::Misbehaves("does not say how long the file is"))?;
        if reply.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(Error::Misbehaves("compresses the file although asked not to"));
        }
        let version = Version::new(len, &reply.headers);
        Ok((Self { reply, offset, unread: Bytes::new() }, version))
    }

    /// Gives `take` the bytes of `range`, and moves the start of `range` on as it goes.
    async fn read(
        &mut self,
        range: &mut Range<u64>,
        take: &mut impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        if self.offset > range.start {
            return Err(Error::Misbehaves("sends another range than the one asked for"));
        }
        while !range.is_empty() {
            if self.unread.is_empty() {
                let piece = self.reply.next().await?;
                self.unread = piece.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof))?;
            }
            let skips = self.offset < range.start;
            let most = if skips { range.start } else { range.end } - self.offset;
            let piece = self.unread.split_to(most.min(self.unread.len() as u64) as usize);
            self.offset += piece.len() as u64;
            if !skips {
                take(&piece);
                range.start = self.offset;
            }
        }
        Ok(())
    }
}

fn range_headers(
    range: &Range<u64>,
    condition: Option<(HeaderName, HeaderValue)>,
) -> Vec<(HeaderName, HeaderValue)> {
    let range = HeaderValue::try_from(format!("bytes={}-{}", range.start, range.end - 1));
    [(header::RANGE, range.expect("it is ASCII"))].into_iter().chain(condition).collect()
}

/// Exponential back-off: the wait doubles after each failure.
struct BackOff {
    next: Duration,
    until: Instant,
}

impl BackOff {
    fn new(retry_time: Duration) -> Self {
        Self { next: Duration::from_millis(50), until: Instant::now() + retry_time }
    }

    /// Waits for the next try. Gives the error back if there is no point in one, or no time.
    async fn wait(&mut self, error: Error) -> Result<(), Error> {
        const MAX_WAIT: Duration = Duration::from_secs(4);
        if !error.is_transient() || self.next > self.until.saturating_duration_since(Instant::now())
        {
            return Err(error);
        }
        log::debug!("{error}; trying again in {:?}", self.next);
        tokio::time::sleep(self.next).await;
        self.next = (self.next * 2).min(MAX_WAIT);
        Ok(())
    }
}
