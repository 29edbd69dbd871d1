//! Where an `http` tier may lead. Its calls come from the pod, whose network its writer may have no right to.

use std::net::IpAddr;

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

pub fn is_allowed(allowed: &[String], host: &str, port: &str) -> bool {
    allowed.iter().any(|entry| {
        let pattern = entry.strip_suffix(port).and_then(|rest| rest.strip_suffix(':')).unwrap_or(entry);
        pattern == host || (pattern.starts_with("*.") && host.ends_with(&pattern[1..]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_what_is_listed_passes() {
        assert!(["localhost", "127.0.0.1", "127.9.9.9", "[::1]"].into_iter().all(is_loopback));
        let others = ["localhost.example", "127.0.0.1.example", "0.0.0.0", "0177.0.0.1", "[::ffff:a00:1]"];
        assert!(!others.into_iter().any(is_loopback));
        let allowed = ["api.shop", "db.shop:8080", "*.team.svc"].map(String::from);
        for (host, port, passes) in [
            ("api.shop", "1", true),
            ("db.shop", "8080", true),
            ("db.shop", "80", false),
            ("a.team.svc", "80", true),
            ("ateam.svc", "80", false),
            ("my.api.shop", "80", false),
        ] {
            assert_eq!(is_allowed(&allowed, host, port), passes, "{host}:{port}");
        }
    }
}
