//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` before any of these.

/// The length of the pattern's first symbol, if that matches `byte`.
fn symbol(pattern: &[u8], byte: u8) -> Option<usize> {
    match *pattern {
        [] => None,
        [b'?', ..] => Some(1),
        [b'\\', escaped, ..] => (escaped == byte).then_some(2),
        [b'[', ..] => {
            let negated = pattern.get(1) == Some(&b'^');
            let mut at = 1 + usize::from(negated);
            let mut found = false;
            loop {
                let (holds, length) = match pattern[at..] {
                    [] => break,
                    [b']', ..] => break at += 1,
                    [b'\\', escaped, ..] => (escaped == byte, 2),
                    [from, b'-', to, ..] => ((from.min(to)..=from.max(to)).contains(&byte), 3),
                    [one, ..] => (one == byte, 1),
                };
                found = found || holds;
                at += length;
            }
            (found != negated).then_some(at)
        }
        [plain, ..] => (plain == byte).then_some(1),
    }
}

/// Matching goes back only to the last `*`, so it takes at most the product of the two lengths.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    let mut star = None;
    while let [byte, rest @ ..] = text {
        if let [b'*', after @ ..] = pattern {
            pattern = after;
            star = Some((after, rest));
        } else if let Some(length) = symbol(pattern, *byte) {
            pattern = &pattern[length..];
            text = rest;
        } else if let Some((after, resumed)) = star {
            pattern = after;
            text = resumed;
            star = resumed.get(1..).map(|next| (after, next));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&symbol| symbol == b'*')
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns_match_as_in_redis() {
        let matches = |(pattern, text): (&str, &str)| super::matches(pattern.as_bytes(), text.as_bytes());
        let yes = [
            ("*", ""),
            ("a*b*c", "abxbbc"),
            ("h?llo", "hello"),
            ("[^a][z-a]", "bq"),
            (r"\*[\]]", "*]"),
            ("*ab", "aab"),
        ];
        let no = [("a*b", "abc"), ("?", ""), ("[^a]", "a"), (r"\*", "a"), ("[", "["), ("*a", "b")];
        assert_eq!((yes.map(matches), no.map(matches)), ([true; 6], [false; 6]));
    }
}
