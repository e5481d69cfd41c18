//! What a guest has printed. It is not part of the state.

/// The most output that a machine buffers. More is dropped until the caller takes it.
const MAX_BYTES: usize = 1 << 20;

/// Console output that came on one channel.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConsolePart {
    /// What the UART's scratch register held. A Linux job sets it to 1 for its stdout and 2 for its stderr,
    /// and it is 0 for the firmware and the kernel.
    pub channel: u8,
    /// What the guest printed, which need not be UTF-8.
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Console {
    parts: Vec<ConsolePart>,
    bytes: usize,
}

impl Console {
    /// How many more bytes fit in the buffer.
    pub fn room(&self) -> usize {
        MAX_BYTES - self.bytes
    }

    pub fn push(&mut self, channel: u8, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(self.room())];
        self.bytes += bytes.len();
        match self.parts.last_mut() {
            Some(last) if last.channel == channel || bytes.is_empty() => last.bytes.extend(bytes),
            _ => self.parts.push(ConsolePart { channel, bytes: bytes.into() }),
        }
    }

    pub fn take(&mut self) -> Vec<ConsolePart> {
        std::mem::take(self).parts
    }
}
