//! s3s-fs, which checks signatures and pages its listings as S3 does.

use std::{
    net::TcpListener,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::rt::TokioIo;
use s3s::{auth::SimpleAuth, service::S3ServiceBuilder};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::dev;

pub struct S3 {
    pub endpoint: String,
    /// How many requests it has had, and how many of the next it is to answer with 503.
    pub requests: Arc<AtomicUsize>,
    pub refusals: Arc<AtomicUsize>,
    /// How many bytes have been asked for by range.
    pub bytes_read: Arc<AtomicUsize>,
    /// While it is not 0, writes are taken one at a time, and each takes so many milliseconds.
    pub write_millis: Arc<AtomicUsize>,
    /// The methods that it answers with 403, as for credentials that lack the right.
    pub forbidden: Arc<Mutex<Vec<&'static str>>>,
    _runtime: Runtime,
    folder: TempDir,
}

fn range_length(headers: &hyper::HeaderMap) -> Option<usize> {
    let (first, last) = headers.get("range")?.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
    Some(last.parse::<usize>().ok()? + 1 - first.parse::<usize>().ok()?)
}

impl S3 {
    pub const KEY: (&str, &str) = ("larder-test", "hunter2-hunter2");

    /// It has the bucket `shop`.
    pub fn start() -> Self {
        let (folder, listener) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        std::fs::create_dir(folder.path().join("shop")).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
        builder.set_auth(SimpleAuth::from_single(Self::KEY.0, Self::KEY.1));
        let (s3, [requests, refusals, bytes_read, write_millis]): (_, [Arc<AtomicUsize>; 4]) =
            (builder.build(), Default::default());
        let counts = (requests.clone(), refusals.clone(), bytes_read.clone(), write_millis.clone());
        let queue = Arc::new(tokio::sync::Mutex::new(()));
        let forbidden = Arc::<Mutex<Vec<_>>>::default();
        let methods = forbidden.clone();
        let service = service_fn(move |request: hyper::Request<_>| {
            counts.0.fetch_add(1, Relaxed);
            counts.2.fetch_add(range_length(request.headers()).unwrap_or(0), Relaxed);
            let (queue, millis) = (queue.clone(), if request.method() == "PUT" { counts.3.load(Relaxed) } else { 0 });
            let is_refused = counts.1.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
            let is_forbidden = methods.lock().unwrap().contains(&request.method().as_str());
            let status = if is_refused { 503 } else { 403 };
            let answer = (!is_refused && !is_forbidden).then(|| Service::call(&s3, request));
            async move {
                if millis > 0 {
                    let _turn = queue.lock().await;
                    tokio::time::sleep(Duration::from_millis(millis as u64)).await;
                }
                match answer {
                    Some(answer) => answer.await,
                    None => Ok(hyper::Response::builder().status(status).body(s3s::Body::empty()).unwrap()),
                }
            }
        });
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        listener.set_nonblocking(true).unwrap();
        runtime.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                _ = stream.set_nodelay(true);
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()));
            }
        });
        Self { endpoint, requests, refusals, bytes_read, write_millis, forbidden, _runtime: runtime, folder }
    }

    /// Where the objects under `s3://shop/items` lie.
    pub fn folder(&self) -> PathBuf {
        self.folder.path().join("shop/items")
    }

    /// The TierPolicy `store`, with its Secret. `spec` is more of the policy's spec.
    pub fn policy(&self, spec: &str) -> String {
        let store = format!("url: 's3://shop/items', endpoint: '{}', secretRef: {{name: s3}}", self.endpoint);
        dev::resource("TierPolicy", "store", &format!("tiers: [{{objectStore: {{{store}}}}}], {spec}"))
            + &dev::secret("s3", &[("AWS_ACCESS_KEY_ID", Self::KEY.0), ("AWS_SECRET_ACCESS_KEY", Self::KEY.1)])
    }
}
