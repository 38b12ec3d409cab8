//! Appends to a file with one sync. Lanes and segments both grow this way.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom, Write};

use bytes::Bytes;

/// A write that is torn by a power cut must not share a block with another shard's bytes.
pub const BLOCK_BYTES: u64 = 4 << 10;
/// Space is allocated this far ahead, so that files which grow side by side do not end up in small pieces.
const PREALLOCATED_BYTES: u64 = 1 << 20;

/// From this size on, a write costs less CPU if it passes the page cache by.
const DIRECT_BYTES: usize = 64 << 10;

/// Returns once `pieces` are durable at `offset`, which must be the file's length. Blocks.
///
/// The caller opens the file by its name each time. A descriptor that was kept would take writes after the file had
/// been removed.
pub fn append(mut file: &File, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
    if file.seek(SeekFrom::End(0))? != offset {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "a file has lost or gained bytes"));
    }
    let end = offset + pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
    // The first append allocates nothing ahead, since on a quiet cluster it is often the last.
    if offset > 0 && offset / PREALLOCATED_BYTES < end / PREALLOCATED_BYTES {
        preallocate(file, offset, end.next_multiple_of(PREALLOCATED_BYTES) - offset);
    }
    write_on(file, pieces)?;
    file.sync_data()
}

/// Writes at the file's position. Whole blocks go straight to the disk, where there are many and the file system can.
pub fn write_on(mut file: &File, pieces: &[Bytes]) -> io::Result<()> {
    const BLOCK: usize = BLOCK_BYTES as usize;
    let bytes = pieces.iter().map(Bytes::len).sum::<usize>();
    if bytes < DIRECT_BYTES || file.stream_position()? % BLOCK_BYTES != 0 || set_direct(file, true).is_err() {
        return write_all(file, &mut Vec::from_iter(pieces.iter().map(|piece| IoSlice::new(piece))));
    }
    // The memory of a direct write must begin a block too.
    let mut buffer = Vec::<u8>::with_capacity(BLOCK + bytes);
    let start = buffer.as_ptr().addr().wrapping_neg() % BLOCK;
    buffer.resize(start, 0);
    pieces.iter().for_each(|piece| buffer.extend_from_slice(piece));
    let written = match file.write(&buffer[start..start + bytes / BLOCK * BLOCK]) {
        // This disk's blocks are larger.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(0),
        written => written,
    };
    set_direct(file, false)?;
    file.write_all(&buffer[start + written?..])
}

#[cfg(target_os = "linux")]
fn set_direct(file: &File, is_direct: bool) -> io::Result<()> {
    use rustix::fs::{OFlags, fcntl_setfl};
    Ok(fcntl_setfl(file, if is_direct { OFlags::DIRECT } else { OFlags::empty() })?)
}

#[cfg(not(target_os = "linux"))]
fn set_direct(_: &File, _: bool) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

fn write_all(mut file: &File, mut slices: &mut [IoSlice]) -> io::Result<()> {
    while slices.iter().any(|slice| !slice.is_empty()) {
        let written = file.write_vectored(slices)?;
        IoSlice::advance_slices(&mut slices, written);
    }
    Ok(())
}

/// This leaves the file's length as it is. It is only a hint, so a failure is left for the write to run into.
pub fn preallocate(_file: &File, _offset: u64, _bytes: u64) {
    #[cfg(target_os = "linux")]
    {
        _ = rustix::fs::fallocate(_file, rustix::fs::FallocateFlags::KEEP_SIZE, _offset, _bytes);
    }
}
