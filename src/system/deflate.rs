//! Deflate (RFC 1951) with a preset dictionary, without which a short text would hardly shrink.

use std::cell::RefCell;
use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush, Status};

const MAX_INFLATED: usize = 16 << 20;
const WINDOW_BITS: u8 = 15;
const LEVEL: i32 = 9;

// Making these takes longer than their work on a read position, and their aligned buffers fragment the heap.
thread_local! {
    static DEFLATER: RefCell<Deflate> = RefCell::new(Deflate::new(LEVEL, false, WINDOW_BITS));
    static INFLATER: RefCell<Inflate> = RefCell::new(Inflate::new(false, WINDOW_BITS));
}

/// Appends to `packed`.
pub(crate) fn deflate(dictionary: &[u8], plain: &[u8], packed: &mut Vec<u8>) {
    DEFLATER.with_borrow_mut(|deflater| {
        deflater.reset();
        deflater.set_dictionary(dictionary).expect("it has just been reset");
        let (mut piece, mut status) = ([0; 2048], Status::Ok);
        while status != Status::StreamEnd {
            let (rest, before) = (&plain[deflater.total_in() as usize..], deflater.total_out());
            status = deflater
                .compress(rest, &mut piece, DeflateFlush::Finish)
                .expect("any bytes can be compressed");
            packed.extend_from_slice(&piece[..(deflater.total_out() - before) as usize]);
        }
    });
}

pub(crate) fn inflate(dictionary: &[u8], packed: &[u8]) -> Option<Vec<u8>> {
    INFLATER.with_borrow_mut(|inflater| {
        inflater.reset(false);
        inflater.set_dictionary(dictionary).ok()?;
        let (mut plain, mut piece) = (Vec::new(), [0; 2048]);
        while plain.len() < MAX_INFLATED {
            let rest = packed.get(inflater.total_in() as usize..)?;
            let status = inflater.decompress(rest, &mut piece, InflateFlush::NoFlush).ok()?;
            plain.extend_from_slice(&piece[..inflater.total_out() as usize - plain.len()]);
            match status {
                Status::StreamEnd => return Some(plain),
                Status::BufError => break,
                Status::Ok => {}
            }
        }
        None
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_of_any_length_comes_back_and_a_cut_one_does_not() {
        let (dictionary, mut random) = (b"abcabcaabbcc", fastrand::Rng::with_seed(1));
        for length in [0, 1, 12, 5000, 200_000] {
            let (plain, mut packed) =
                (Vec::from_iter((0..length).map(|_| random.u8(b'a'..=b'c'))), Vec::new());
            deflate(dictionary, &plain, &mut packed);
            assert_eq!(inflate(dictionary, &packed), Some(plain));
            assert_eq!(inflate(dictionary, &packed[..packed.len() - 1]), None);
        }
    }
}
