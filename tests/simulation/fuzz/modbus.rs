//! The fuzz target for Modbus: a request, and then whatever may be its answer.

use super::{Fixture, bytes, joined, messages};
use native::modbus::{Frame, Type, WordOrder};

pub(super) fn seeds(_: &Fixture) -> Vec<Vec<u8>> {
    let dialogues = [
        ["01 04 0000 0002 71CB", "01 04 04 43663334 1B38"],
        ["01 04 0000 0002 71CB", "01 84 02 C2C1"],
        ["0102 0000 0006 FF 03 5000 0004", "0102 0000 000B FF 03 08 000000000012D687"],
    ];
    dialogues.iter().map(|pair| joined(&pair.map(bytes))).collect()
}

pub(super) fn dialogue(_: &Fixture, input: &[u8]) -> bool {
    let &[request, answer] = &messages(input)[..] else { return Frame::rtu(input, false).is_ok() };
    let frame = Frame::rtu(request, true).or_else(|_| Frame::tcp(request));
    let Some(read) = frame.ok().and_then(|(frame, _)| frame.as_read()) else { return false };
    let Some((registers, length)) = read.answer(answer) else { return false };
    assert!(length <= answer.len());
    if let Ok(registers) = registers {
        assert_eq!(registers.len(), 2 * usize::from(read.count));
        for kind in [Type::I16, Type::U32, Type::I64, Type::F32, Type::F64] {
            let number = kind.decode(registers, WordOrder::LowFirst);
            assert!(kind.is_float() || number.is_some() == (kind.registers() <= read.count));
        }
    }
    true
}
