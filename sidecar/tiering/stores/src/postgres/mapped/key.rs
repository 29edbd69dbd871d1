//! An item's key, and the values of a row's key columns. With one column they are the same. With several, the values
//! have `:` between them, and a `:` or `\` in a value has `\` before it. So each row has exactly one key.

pub fn join<P: AsRef<[u8]>>(parts: &[P]) -> Vec<u8> {
    if let [only] = parts {
        return only.as_ref().into();
    }
    let mut key = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        key.extend((index > 0).then_some(b':'));
        for &byte in part.as_ref() {
            key.extend(matches!(byte, b':' | b'\\').then_some(b'\\'));
            key.push(byte);
        }
    }
    key
}

/// The values of `count` columns, or why there are none.
pub fn split(key: &[u8], count: usize) -> Result<Vec<Vec<u8>>, String> {
    if count == 1 {
        return Ok(vec![key.into()]);
    }
    let mut parts = Vec::new();
    let mut part = Vec::new();
    let mut bytes = key.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => parts.push(std::mem::take(&mut part)),
            b'\\' => part.extend(bytes.next()),
            _ => part.push(byte),
        }
    }
    parts.push(part);
    if parts.len() != count || join(&parts) != key {
        return Err(format!(r"a key has {count} values with : between them, and \ only before a : or \ in a value"));
    }
    Ok(parts)
}

/// Fails if a column of the type could not have the value. Only the server knows that of most types.
pub fn check(value: &[u8], type_name: &str) -> Result<(), String> {
    let text = str::from_utf8(value).unwrap_or_default();
    let fits = match type_name {
        "smallint" => text.parse::<i16>().is_ok(),
        "integer" => text.parse::<i32>().is_ok(),
        "bigint" => text.parse::<i64>().is_ok(),
        "uuid" => text.len() == 36 && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit()),
        _ => true,
    };
    if fits { Ok(()) } else { Err(format!("the key is invalid input for the type {type_name}")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_values_has_one_key_and_every_key_at_most_one_pair() {
        let mut texts = vec![Vec::new()];
        for index in 0..121 {
            texts.extend(br"a:\".map(|byte| [&texts[index][..], &[byte]].concat()));
        }
        for pair in texts.iter().flat_map(|first| texts[..40].iter().map(move |second| [first.clone(), second.clone()]))
        {
            assert_eq!(split(&join(&pair), 2).unwrap(), pair);
        }
        assert_eq!(join(&["eu:west", "7"]), br"eu\:west:7");
        for key in ["a", "a:b:c", r"\a:b", r"a:b\", r"a\:b"] {
            assert!(split(key.as_bytes(), 2).is_err(), "{key}");
        }
    }
}
