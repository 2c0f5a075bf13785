/// The bytes of a stream that a deframer has yet to cut up.
#[derive(Default)]
pub(crate) struct Inflow {
    buffer: Vec<u8>,
    /// What lies before is dropped at the next push, so that taking bytes moves none.
    start: usize,
    noise: usize,
}

impl Inflow {
    pub(crate) fn push(&mut self, bytes: impl Iterator<Item = u8>) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend(bytes);
    }

    pub(crate) fn unread(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Takes all but the last `rest` bytes.
    pub(crate) fn leave(&mut self, rest: usize) {
        self.start = self.buffer.len() - rest;
    }

    /// Takes `count` bytes, of which `noise` are counted as that.
    pub(crate) fn skip(&mut self, count: usize, noise: usize) {
        self.start += count;
        self.noise = self.noise.wrapping_add(noise);
    }

    pub(crate) fn noise(&self) -> usize {
        self.noise
    }
}
