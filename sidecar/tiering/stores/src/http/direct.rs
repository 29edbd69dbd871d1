//! Calls to the application, which go to its URL and nowhere else.

use std::{
    error::Error,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use reqwest::{
    Certificate, Client,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue},
    redirect::Policy,
};

use super::{Answer, Endpoint, Route, broken};
use crate::StoreError;

/// Less than the 5 s after which common servers close an idle connection.
const IDLE: Duration = Duration::from_secs(2);

pub struct Direct {
    client: Client,
    url: String,
    limit: usize,
}

fn failure(error: &reqwest::Error) -> StoreError {
    let cause = std::iter::successors(Some(error as &dyn Error), |&error| error.source()).last();
    match error.is_timeout() {
        true => StoreError::TimedOut,
        false => StoreError::Application(format!("cannot be reached: {}", cause.unwrap_or(error))),
    }
}

impl Direct {
    /// `token` may be empty. `authority` has the only certificates to trust, if it has any. `limit` is an answer's bytes.
    pub fn new(url: &str, token: &str, authority: &str, limit: usize) -> Result<Self, StoreError> {
        let wrong = |what: &str| StoreError::Configure(format!("the Secret's {what} cannot be used"));
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        if !token.is_empty() {
            let mut value = HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| wrong("token"))?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        // A pod's own list of hosts could lead the name elsewhere.
        let loopback = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), SocketAddr::from((Ipv6Addr::LOCALHOST, 0))];
        let mut builder = (Client::builder().default_headers(headers).redirect(Policy::none()).no_proxy())
            .resolve_to_addrs("localhost", &loopback)
            .pool_idle_timeout(IDLE)
            .pool_max_idle_per_host(8);
        let certificates = Certificate::from_pem_bundle(authority.as_bytes()).map_err(|_| wrong("ca.crt"))?;
        if !certificates.is_empty() || !url.starts_with("https:") {
            builder = builder.tls_certs_only(certificates);
        }
        let client = builder.build().map_err(|error| failure(&error))?;
        Ok(Self { client, url: url.trim_end_matches('/').into(), limit })
    }
}

#[async_trait]
impl Endpoint for Direct {
    async fn post(&self, route: Route, body: Bytes) -> Result<Answer, StoreError> {
        let request = self.client.post(format!("{}/{}", self.url, route.name())).timeout(route.timeout()).body(body);
        let mut response = request.send().await.map_err(|error| failure(&error))?;
        let status = response.status().as_u16();
        let mut body = Vec::new();
        while status == 200
            && let Some(chunk) = response.chunk().await.map_err(|error| failure(&error))?
        {
            if body.len() + chunk.len() > self.limit {
                let error = broken(route, &format!("more than {} bytes", self.limit));
                return Err(StoreError::Rejected(error.to_string()));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Answer { status, body: body.into() })
    }
}
