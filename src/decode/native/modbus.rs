//! Modbus RTU and TCP.

use super::{Context, Unreadable};
use crate::{
    config::Framing,
    decode::report::{NamedValue, Report},
};
use native::modbus::{Error, Frame, Number, Type, WordOrder};

pub(super) fn first(bytes: &[u8], context: Context<'_>) -> Result<(Report, usize), Unreadable> {
    let (frame, length, is_request) = parse(bytes, context).map_err(|error| match error {
        Error::Truncated => Unreadable::Truncated,
        other => Unreadable::Wrong(other.to_string()),
    })?;
    let kind = match (is_request, frame.exception()) {
        (true, _) => "request",
        (false, Some(_)) => "exception",
        (false, None) => "response",
    };
    let mut report = Report::new(format!("modbus-{kind}"));
    frame.transaction.inspect(|number| report.add("transaction", *number));
    report.add("unit", frame.unit);
    let function = frame.function & 0x7F;
    report.add_code("function", function, function_name(function));
    match (frame.as_read().filter(|_| is_request), frame.exception(), frame.registers()) {
        (Some(read), ..) => {
            report.add_with_words("address", read.address, format!("{:#06X}", read.address));
            report.add("count", read.count);
        }
        (_, Some(exception), _) => report.add_code("exception", exception.0, exception.meaning()),
        (_, _, Some(registers)) => {
            let asked = Context { is_sent: Some(true), ..context };
            let read = parse(context.request, asked).ok().and_then(|(request, ..)| request.as_read());
            let first = read.filter(|read| read.answer(bytes).is_some()).map(|read| read.address);
            report.add("count", registers.len() / 2);
            report.values = (0..registers.len() / 2).map(|place| register(registers, place, first)).collect();
        }
        _ => report.add("bytes", hex::encode(frame.data)),
    }
    Ok((report, length))
}

/// Returns the frame, its length, and whether it is a request.
fn parse<'b>(bytes: &'b [u8], context: Context<'_>) -> Result<(Frame<'b>, usize, bool), Error> {
    let rtu = |is_request| Frame::rtu(bytes, is_request).map(|(frame, length)| (frame, length, is_request));
    let tcp = || {
        let (frame, length) = Frame::tcp(bytes)?;
        let is_answer = frame.exception().is_some() || frame.registers().is_some();
        Ok((frame, length, context.is_sent.unwrap_or(!is_answer)))
    };
    match (context.framing, context.is_sent) {
        (Some(Framing::ModbusTcp), _) => tcp(),
        (Some(_), Some(is_sent)) => rtu(is_sent),
        // Only RTU has a checksum, so it is tried first.
        _ => {
            let is_exception = bytes.get(1).is_some_and(|function| *function >= 0x80);
            let as_rtu = rtu(!is_exception).or_else(|first| rtu(false).map_err(|it| first_cause(first, it)));
            as_rtu.or_else(|error| tcp().map_err(|_| error))
        }
    }
}

/// A frame that is whole in one direction is damaged, and not cut short.
fn first_cause(one: Error, other: Error) -> Error {
    if one == Error::Truncated { other } else { one }
}

/// Only a map says what a register means. So each pair is also shown as the numbers that it most often is.
fn register(bytes: &[u8], place: usize, first: Option<u16>) -> NamedValue {
    let number = |kind: Type| match kind.decode(&bytes[2 * place..], WordOrder::HighFirst)? {
        Number::Integer(integer) => Some(integer.to_string()),
        Number::F32(float) => Some(format!("{float:?}")),
        Number::F64(_) => None,
    };
    let pairs = [("u32", Type::U32), ("f32", Type::F32)].into_iter().filter(|_| place.is_multiple_of(2));
    NamedValue {
        name: first
            .map_or_else(|| format!("+{place}"), |first| format!("{:#06X}", usize::from(first) + place)),
        value: number(Type::U16).unwrap_or_default(),
        unit: None,
        details: pairs.filter_map(|(name, kind)| Some((name.to_owned(), number(kind)?.into()))).collect(),
    }
}

fn function_name(function: u8) -> &'static str {
    match function {
        1 => "read coils",
        2 => "read discrete inputs",
        3 => "read holding registers",
        4 => "read input registers",
        5 => "write single coil",
        6 => "write single register",
        15 => "write multiple coils",
        16 => "write multiple registers",
        _ => "unknown",
    }
}
