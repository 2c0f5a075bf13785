//! SML's encoding: each item has a type and a length, and a list holds further items.

const MAX_DEPTH: u8 = 12;
const BYTES: u8 = 0;
const BOOLEAN: u8 = 4;
const SIGNED: u8 = 5;
const UNSIGNED: u8 = 6;
const LIST: u8 = 7;
/// In a type-length byte, this bit says that another follows.
const MORE: u8 = 0x80;

pub(super) struct Item<'i> {
    /// The whole item as it is encoded.
    pub(super) raw: &'i [u8],
    kind: u8,
    content: &'i [u8],
    items: Vec<Self>,
}

impl<'i> Item<'i> {
    /// Removes the first item from the input.
    pub(super) fn take(input: &mut &'i [u8]) -> Option<Self> {
        Self::take_nested(input, 0)
    }

    fn take_nested(input: &mut &'i [u8], depth: u8) -> Option<Self> {
        let start = *input;
        let header = start.get(..=start.iter().take(4).position(|byte| byte & MORE == 0)?)?;
        let length = header.iter().fold(0, |length, byte| length << 4 | usize::from(byte & 0x0F));
        let (kind, mut content, mut items) = (header[0] >> 4 & 7, &start[..0], Vec::new());
        *input = &start[header.len()..];
        match kind {
            LIST if depth == MAX_DEPTH => return None,
            LIST => {
                items = (0..length).map(|_| Self::take_nested(input, depth + 1)).collect::<Option<_>>()?
            }
            // A single zero ends a message.
            _ if header == [0] => {}
            _ => (content, *input) = input.split_at_checked(length.checked_sub(header.len())?)?,
        }
        Some(Self { raw: &start[..start.len() - input.len()], kind, content, items })
    }

    /// It is empty unless the item is a list.
    pub(super) fn items(&self) -> &[Self] {
        &self.items
    }

    pub(super) fn is_absent(&self) -> bool {
        self.raw == [1]
    }

    pub(super) fn bytes(&self) -> Option<&'i [u8]> {
        (self.kind == BYTES).then_some(self.content)
    }

    pub(super) fn boolean(&self) -> Option<bool> {
        if let (BOOLEAN, [byte]) = (self.kind, self.content) { Some(*byte != 0) } else { None }
    }

    /// The number of bytes of an integer.
    pub(super) fn width(&self) -> usize {
        self.content.len()
    }

    pub(super) fn integer(&self) -> Option<i128> {
        match (self.kind, self.content) {
            _ if !(1..=8).contains(&self.width()) => None,
            (SIGNED, [0x80..=0xFF, ..]) => Some(self.unsigned() - (1 << (8 * self.width()))),
            (SIGNED | UNSIGNED, _) => Some(self.unsigned()),
            _ => None,
        }
    }

    /// The bytes of an integer, whatever its type says.
    pub(super) fn unsigned(&self) -> i128 {
        self.content.iter().take(8).fold(0, |number, byte| number << 8 | i128::from(*byte))
    }
}
