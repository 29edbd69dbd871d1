//! A request's query. Each parameter must be taken, so that a misspelt one is an error.

use std::str::FromStr;

use bytes::Bytes;
use larder_proto::cache::Filter;
use percent_encoding::percent_decode_str;

use super::refusal::{Refusal, bad_request};

pub struct Query(Vec<(String, Bytes)>);

impl Query {
    pub fn parse(text: &str) -> Self {
        let pairs =
            text.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "true")));
        Self(pairs.map(|(name, value)| (name.into(), percent_decode_str(&value.replace('+', " ")).collect())).collect())
    }

    pub fn bytes(&mut self, name: &str) -> Option<Bytes> {
        self.0.extract_if(.., |pair| pair.0 == name).next().map(|pair| pair.1)
    }

    pub fn take<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, Refusal> {
        let parse = |value: Bytes| str::from_utf8(&value).ok().and_then(|text| text.parse().ok());
        self.bytes(name)
            .map(|value| parse(value).ok_or_else(|| bad_request(format_args!("the parameter {name} is not valid"))))
            .transpose()
    }

    pub fn tags(&mut self) -> Result<Vec<String>, Refusal> {
        std::iter::from_fn(|| self.take("tag").transpose()).collect()
    }

    pub fn filter(&mut self) -> Result<Option<Filter>, Refusal> {
        let region = self.take("region")?.unwrap_or_default();
        let all_tags = self.take("allTags")?.unwrap_or_default();
        Ok(Some(Filter { region, tags: self.tags()?, all_tags }))
    }

    pub fn finish(self) -> Result<(), Refusal> {
        let unknown = |(name, _): &(String, _)| {
            format!("the parameter {name:.64} is not known here, or given twice; write a ? in a key as %3F")
        };
        self.0.first().map_or(Ok(()), |pair| Err(bad_request(unknown(pair))))
    }
}
