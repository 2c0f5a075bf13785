//! How wide a JSON text is. As a tree, each value takes up to 200 times the room of its text.

/// Its values at any depth, with one more for each empty list or object. It need not be valid.
pub(crate) fn count_values(text: &str) -> usize {
    let (mut count, mut is_quoted, mut bytes) = (1, false, text.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' => _ = bytes.next(),
            b'[' | b'{' | b',' if !is_quoted => count += 1,
            _ => {}
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_count_and_text_does_not() {
        assert_eq!(count_values(r#"{"a,[": [1, "\",{\\", {"b": null}], "c": 2}"#), 7);
    }
}
