//! Downloads that wait for a member until their deadline: `coopctl get --within`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Queued;
use coopcache_proto::ObjectKey;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::{AbortHandle, block_in_place};
use tracing::{info, warn};

use crate::cache::RequestContext;
use crate::mesh::{MeshHandle, Wait, Waiter};
use crate::store::{QueueRecord, StateDb, Store, StoreError};
use crate::sys::{Stamp, UNKNOWN_SPAN};
use crate::types::{Body, CacheStatus, Failure, Target};

const MAX_QUEUED: usize = 1024;
/// After a failure that may pass, the pause doubles between these.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_mins(2);

#[derive(Debug, thiserror::Error)]
pub(crate) enum QueueError {
    #[error("{MAX_QUEUED} downloads are queued already; `coopctl cancel` some")]
    Full,
    #[error("{0} is not queued; `coopctl queue` lists what is")]
    NotQueued(String),
    #[error("the download was cancelled")]
    Cancelled,
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl QueueRecord {
    /// After a start with no clock the wait begins anew, as that costs no uplink.
    fn time_left(&self) -> Duration {
        let waited = Some(self.placed.elapsed()).filter(|&it| it < UNKNOWN_SPAN);
        self.within.saturating_sub(waited.unwrap_or_default())
    }
}

#[derive(Clone, Default)]
struct QueueProgress {
    bytes: u64,
    length: Option<u64>,
    trouble: Option<String>,
    ended: bool,
}

struct QueuedDownload {
    order: QueueRecord,
    progress: watch::Receiver<QueueProgress>,
    task: AbortHandle,
}

impl QueuedDownload {
    fn describe(&self) -> Queued {
        let QueueProgress { bytes, length, trouble, ended } = self.progress.borrow().clone();
        let (url, seconds_left) = (self.order.url.clone(), self.order.time_left().as_secs());
        Queued { url, bytes, length, seconds_left, failed: ended && trouble.is_some(), trouble }
    }
}

/// A callback that sees each object of a download, redirects and indexes too, before its fetch.
pub(crate) type Visitor = Box<dyn Fn(ObjectKey) + Send + Sync>;

/// Requests a URL as a client would, through its mirror if it has one. The server does that.
pub(crate) trait Downloader: Send + Sync {
    fn download(
        &self,
        target: Target,
        wait: Option<Arc<Wait>>,
        visit: Visitor,
    ) -> BoxFuture<'_, Result<InternalReply, Failure>>;
}

/// The successful reply at the end of a URL's redirects.
pub(crate) struct InternalReply {
    pub url: String,
    /// The key that the reply is stored under.
    pub key: ObjectKey,
    pub status: StatusCode,
    pub length: Option<u64>,
    pub cache_status: CacheStatus,
    pub body: Body,
    /// Keeps the [`Visitor`] alive while the body is read.
    pub _context: RequestContext,
}

pub(crate) struct Queue {
    mesh: Arc<MeshHandle>,
    store: Arc<Store>,
    state_db: Arc<StateDb>,
    downloader: Arc<dyn Downloader>,
    /// The downloads by URL. A failed one stays until it is cancelled or queued again.
    jobs: Mutex<BTreeMap<String, QueuedDownload>>,
}

/// Lets a caller wait for a download to end.
pub(crate) struct QueueWatcher(watch::Receiver<QueueProgress>);

impl QueueWatcher {
    pub(crate) async fn end(mut self) -> Result<(), QueueError> {
        let progress =
            self.0.wait_for(|progress| progress.ended).await.or(Err(QueueError::Cancelled))?;
        progress.trouble.clone().map_or(Ok(()), |trouble| Err(QueueError::Failed(trouble)))
    }
}

impl Queue {
    pub(crate) fn new(
        mesh: Arc<MeshHandle>,
        store: Arc<Store>,
        state_db: Arc<StateDb>,
        downloader: Arc<dyn Downloader>,
    ) -> Arc<Self> {
        Arc::new(Self { mesh, store, state_db, downloader, jobs: Mutex::default() })
    }

    pub(crate) fn resume(self: &Arc<Self>) {
        let mut jobs = self.jobs.lock();
        for order in self.state_db.orders() {
            jobs.insert(order.url.clone(), start(self, order));
        }
    }

    /// A URL that is queued already gets the new deadline. Writes to the disk.
    pub(crate) fn add(
        self: &Arc<Self>,
        target: Target,
        within: Duration,
    ) -> Result<(Queued, QueueWatcher), QueueError> {
        let (url, mut jobs) = (target.name, self.jobs.lock());
        if jobs.len() >= MAX_QUEUED && !jobs.contains_key(&url) {
            return Err(QueueError::Full);
        }
        let order = QueueRecord { url: url.clone(), placed: Stamp::now(), within };
        self.state_db.set_order(&url, Some(&order))?;
        let job = start(self, order);
        let added = (job.describe(), QueueWatcher(job.progress.clone()));
        jobs.insert(url, job).inspect(|replaced| replaced.task.abort());
        Ok(added)
    }

    pub(crate) fn list(&self) -> Vec<Queued> {
        let mut all = Vec::from_iter(self.jobs.lock().values().map(QueuedDownload::describe));
        all.sort_by_key(|queued| queued.seconds_left);
        all
    }

    /// Cancels one download, or all of them if there is no URL. Writes to the disk.
    pub(crate) fn cancel(&self, url: Option<String>) -> Result<Vec<Queued>, QueueError> {
        let mut jobs = self.jobs.lock();
        let urls = url.map_or_else(|| jobs.keys().cloned().collect(), |url| vec![url]);
        let cancel = |url: String| {
            if jobs.contains_key(&url) {
                self.state_db.set_order(&url, None)?;
            }
            let job = jobs.remove(&url).ok_or(QueueError::NotQueued(url))?;
            job.task.abort();
            Ok(job.describe())
        };
        urls.into_iter().map(cancel).collect()
    }
}

fn start(queue: &Arc<Queue>, order: QueueRecord) -> QueuedDownload {
    let (tell, progress) = watch::channel(QueueProgress::default());
    let task = tokio::spawn(work(queue.clone(), order.clone(), tell)).abort_handle();
    QueuedDownload { order, progress, task }
}

async fn work(queue: Arc<Queue>, order: QueueRecord, progress: watch::Sender<QueueProgress>) {
    let mut pause = FIRST_RETRY;
    let trouble = loop {
        match fetch(&queue, &order, &progress).await {
            Err(failure) if failure.is_outage() => {
                progress.send_modify(|it| it.trouble = Some(failure.to_string()))
            }
            ended => break ended.err().map(|failure| failure.to_string()),
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LAST_RETRY);
    };
    match &trouble {
        Some(trouble) => warn!("the queued download of {:?} has failed: {trouble}", order.url),
        None => block_in_place(|| finish(&queue, &order)),
    }
    progress.send_modify(|it| (it.trouble, it.ended) = (trouble, true));
}

fn finish(queue: &Queue, order: &QueueRecord) {
    let mut jobs = queue.jobs.lock();
    if jobs.get(&order.url).is_some_and(|job| job.order.placed == order.placed) {
        info!("the queued download of {:?} is in the cache", order.url);
        jobs.remove(&order.url);
        // If this fails, the order is found done after the next start.
        let _ = queue.state_db.set_order(&order.url, None);
    }
}

async fn fetch(
    queue: &Arc<Queue>,
    order: &QueueRecord,
    progress: &watch::Sender<QueueProgress>,
) -> Result<(), Failure> {
    let wait = Wait::new(&queue.mesh, Waiter::Queue, order.time_left());
    // What has come must not be evicted while the rest is awaited.
    let (store, holds) = (queue.store.clone(), Mutex::new(Vec::new()));
    let hold = move |key| holds.lock().push(store.hold(key));
    let mut download =
        queue.downloader.download(Target::parse(&order.url)?, Some(wait), Box::new(hold)).await?;
    progress.send_replace(QueueProgress { length: download.length, ..QueueProgress::default() });
    let not_kept = "it cannot be kept: its origin forbids that, or the cache has no room for it";
    while let Some(frame) = download.body.frame().await {
        let bytes = frame?.into_data().unwrap_or_default().len() as u64;
        progress.send_modify(|it| it.bytes += bytes);
        if !queue.store.has_some(download.key) {
            return Err(Failure::bad_request(not_kept));
        }
    }
    if queue.store.has_whole(download.key) { Ok(()) } else { Err(Failure::bad_request(not_kept)) }
}
