//! The notation in which families list OBIS codes, close to that of the standards' tables.

use dlms::Obis;

use crate::Category;

/// Expands `21/41/61.8.0` or `1.8.1-4`. Three groups are `1.0.C.D.E.255`, and five end in 255.
pub(super) fn expand(pattern: &str) -> Vec<Obis> {
    let whole = match pattern.split('.').count() {
        3 => format!("1.0.{pattern}.255"),
        5 => format!("{pattern}.255"),
        _ => pattern.to_owned(),
    };
    let number = |text: &str| text.parse::<u8>().unwrap_or_else(|_| panic!("a bad group in {pattern}"));
    let mut codes = vec![Obis([0; 6])];
    for (position, group) in whole.split('.').enumerate() {
        let values = group.split('/').flat_map(|choice| {
            let (first, last) = choice.split_once('-').unwrap_or((choice, choice));
            number(first)..=number(last)
        });
        let with = |mut code: Obis, value| {
            code.0[position] = value;
            code
        };
        codes = codes.iter().flat_map(|&code| values.clone().map(move |value| with(code, value))).collect();
    }
    codes
}

/// Attributes, from patterns with spaces between them. `:5` names another attribute than 2. A
/// leading `*` marks a common option and `**` a rare one; `category` decides which are there.
pub(super) fn list(list: &str, category: Category) -> Vec<(Obis, i8)> {
    let most_stars = match category {
        Category::A => 2,
        Category::B | Category::D => 1,
        Category::C => 0,
    };
    let mut attributes = Vec::new();
    for word in list.split_whitespace() {
        let bare = word.trim_start_matches('*');
        if word.len() - bare.len() <= most_stars {
            let (pattern, index) = bare.split_once(':').unwrap_or((bare, "2"));
            let index = index.parse::<i8>().unwrap_or_else(|_| panic!("a bad attribute in {word}"));
            attributes.extend(expand(pattern).into_iter().map(|obis| (obis, index)));
        }
    }
    attributes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_expand_in_order_and_leave_out_rare_options() {
        let found = list("1/2.8.1-2 **88.8.0 *1.6.0:5 0.0.96.8.0", Category::B);
        let texts: Vec<_> = found.iter().map(|(obis, index)| format!("{obis}:{index}")).collect();
        let expected = "1.0.1.8.1.255:2 1.0.1.8.2.255:2 1.0.2.8.1.255:2 1.0.2.8.2.255:2 1.0.1.6.0.255:5 \
                        0.0.96.8.0.255:2";
        assert_eq!(texts.join(" "), expected);
    }
}
