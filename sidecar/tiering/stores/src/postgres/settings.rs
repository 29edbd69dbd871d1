//! A connection string in either of libpq's forms. The client library knows only some of its options, and its errors
//! may quote the password.

use std::collections::BTreeMap;

use crate::StoreError;

/// By libpq's names. Hosts and ports are lists with commas between.
pub(super) type Settings = BTreeMap<String, String>;

fn invalid(why: &str) -> StoreError {
    StoreError::Configure(format!("the Secret does not hold a valid Postgres connection URL: {why}"))
}

pub(super) fn parse(text: &str) -> Result<Settings, StoreError> {
    let text = text.trim();
    match text.strip_prefix("postgresql://").or(text.strip_prefix("postgres://")) {
        Some(rest) => parse_url(rest),
        None => parse_pairs(text),
    }
}

fn decode(text: &str) -> Result<String, StoreError> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| invalid("a % in it does not stand for UTF-8"))
}

/// Each host with its port, which may be empty.
fn split_hosts(text: &str) -> Option<Vec<(&str, &str)>> {
    let mut hosts = Vec::new();
    for one in text.split(',') {
        let (host, port) = match one.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']').map(|(host, rest)| (host, rest.trim_start_matches(':')))?,
            None => one.split_once(':').unwrap_or((one, "")),
        };
        hosts.push((port.is_empty() || port.parse::<u16>().is_ok()).then_some((host, port))?);
    }
    Some(hosts)
}

fn parse_url(text: &str) -> Result<Settings, StoreError> {
    // An @ further on is in an option's value, unless a password has a / or ? that was not escaped.
    let start = text.split(['/', '?']).next().unwrap_or_default();
    let has_user = start.contains('@') || split_hosts(start).is_none();
    let (user, rest) = text.split_once('@').filter(|_| has_user).unwrap_or(("", text));
    let (user, password) = user.split_once(':').unwrap_or((user, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    let hosts = split_hosts(hosts).ok_or_else(|| invalid("a port is not a number"))?;
    let (hosts, ports): (Vec<_>, Vec<_>) = hosts.into_iter().unzip();
    let hosts = hosts.join(",");
    let ports = ports.join(",");

    let mut settings = Settings::new();
    let named = [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    for (name, value) in named.into_iter().filter(|(_, value)| !value.is_empty()) {
        settings.insert(name.into(), decode(value)?);
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(|| invalid("an option has no ="))?;
        let (name, value) = if pair == "ssl=true" { ("sslmode", "require") } else { (name, value) };
        settings.insert(decode(name)?, decode(value)?);
    }
    Ok(settings)
}

fn parse_pairs(mut text: &str) -> Result<Settings, StoreError> {
    let mut settings = Settings::new();
    while !text.is_empty() {
        let (name, rest) = text.split_once('=').ok_or_else(|| invalid("it must begin with postgres://"))?;
        let rest = rest.trim_start();
        let is_quoted = rest.starts_with('\'');
        let mut value = String::new();
        let mut letters = rest[usize::from(is_quoted)..].chars();
        loop {
            match letters.next() {
                Some('\\') => value.extend(letters.next()),
                Some('\'') if is_quoted => break,
                None if is_quoted => return Err(invalid("a quote is not closed")),
                Some(letter) if is_quoted || !letter.is_whitespace() => value.push(letter),
                _ => break,
            }
        }
        settings.insert(name.trim().into(), value);
        text = letters.as_str().trim_start();
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_read_as_libpq_reads_them() {
        for (text, expected) in [
            (
                "postgres://a:p%40w@h:1,[::1]/d?sslmode=require\n",
                "dbname=d host=h,::1 password=p@w port=1, sslmode=require user=a",
            ),
            ("postgresql://h/d?user=a@b&ssl=true", "dbname=d host=h sslmode=require user=a@b"),
            ("postgres://a:p/w?@h", "host=h password=p/w? user=a"),
            ("postgres:///d?host=%2Frun", "dbname=d host=/run"),
            (r"host = h password='it\'s a \\' user=a", r"host=h password=it's a \ user=a"),
        ] {
            let found = Vec::from_iter(parse(text).unwrap().iter().map(|(name, value)| format!("{name}={value}")));
            assert_eq!(found.join(" "), expected);
        }
        for text in ["swordfish", "password='swordfish", "postgres://a:swordfish", "postgres://h?swordfish"] {
            assert!(!parse(text).unwrap_err().to_string().contains("swordfish"));
        }
    }
}
