//! How `larder dev scale` and `rollout` reach the running cluster: a line of JSON each way, on loopback.

use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{mpsc, oneshot},
    time::timeout,
};

use crate::folder::{self, Folder, REQUESTS};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Request {
    Scale(usize),
    Rollout,
}

pub type Outcome = Result<String, String>;
pub type Requests = mpsc::Receiver<(Request, oneshot::Sender<Outcome>)>;

async fn read_line(stream: &mut TcpStream) -> std::io::Result<String> {
    let mut line = String::new();
    BufReader::new(stream.take(64 << 10)).read_line(&mut line).await.map(|_| line)
}

pub async fn listen(folder: &Folder) -> anyhow::Result<Requests> {
    let (listener, secret) = (TcpListener::bind("127.0.0.1:0").await?, folder::secret()?);
    folder.write(REQUESTS, format!("{} {secret}", listener.local_addr()?).as_bytes())?;
    let (sender, requests) = mpsc::channel(1);
    // One at a time, which is also how they are carried out.
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let serve = async {
                let line = timeout(Duration::from_secs(2), read_line(&mut stream)).await.ok()?.ok()?;
                let (_, request) =
                    serde_json::from_str::<(String, Request)>(&line).ok().filter(|(given, _)| *given == secret)?;
                let (reply, outcome) = oneshot::channel();
                sender.send((request, reply)).await.ok()?;
                stream.write_all(&serde_json::to_vec(&outcome.await.ok()?).ok()?).await.ok()
            };
            serve.await;
        }
    });
    Ok(requests)
}

pub async fn send(folder: &Folder, request: Request) -> anyhow::Result<String> {
    let contact = std::fs::read_to_string(folder.0.join(REQUESTS)).context("the cluster is not up yet")?;
    let (address, secret) = contact.split_once(' ').context("the state folder is damaged")?;
    let mut stream = TcpStream::connect(address).await.context("cannot reach the running cluster")?;
    stream.write_all(format!("{}\n", serde_json::to_string(&(secret, request))?).as_bytes()).await?;
    let outcome: Outcome =
        serde_json::from_str(&read_line(&mut stream).await?).ok().context("the cluster ended before it had settled")?;
    outcome.map_err(|cause| anyhow!(cause))
}
