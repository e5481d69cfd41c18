//! Decompressing layers, packages and kernel modules. `docker save` names no format, so the first bytes decide.

use std::io::{self, BufRead, BufReader, Read};

/// The largest window that `zstd --long` writes.
const ZSTD_WINDOW_LOG: u32 = 31;
const TAR_MAGIC_OFFSET: usize = 257;

/// Whether a file that begins with `head` is a tar archive. That starts with a file's name, which may look like
/// anything.
pub(crate) fn is_tar(head: &[u8]) -> bool {
    head.get(TAR_MAGIC_OFFSET..).is_some_and(|rest| rest.starts_with(b"ustar"))
}

/// What `source` holds, without its compression if it has any.
pub(crate) fn decompress<'a>(source: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut source = BufReader::with_capacity(64 << 10, source);
    let unsupported = |program: &str| {
        io::Error::other(format!("{program} has compressed it; use gzip, zstd, xz or bzip2"))
    };
    Ok(match source.fill_buf()? {
        head if is_tar(head) => Box::new(source),
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(source)),
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(source)),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Box::new(lzma_rust2::XzReader::new(source, true)),
        [0x5d, 0, 0, ..] => {
            Box::new(lzma_rust2::LzmaReader::new_mem_limit(source, u32::MAX, None)?)
        }
        [b'L', b'Z', b'I', b'P', ..] => Box::new(lzma_rust2::LzipReader::new(source)),
        [0x04, 0x22, 0x4d, 0x18, ..] => Box::new(lz4_flex::frame::FrameDecoder::new(source)),
        // The second is a frame to skip, with which `pzstd` begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(source)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
        [0x1f, 0x9d, ..] => return Err(unsupported("compress")),
        [0x89, b'L', b'Z', b'O', ..] => return Err(unsupported("lzop")),
        _ => Box::new(source),
    })
}

/// The same, for what fits in memory.
pub(crate) fn decompress_to_vec(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decompress(source)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}
