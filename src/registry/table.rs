//! Immutable files of rows sorted by a number, in chunks, so that one row costs one small read.

use std::{
    io::{BufWriter, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    codec,
    disk::{Disk, Reader, SHARED},
    machine::Sink,
};
use crate::model::{Context, Error, Result};

const CHUNK_BYTES: usize = 32 * 1024;

/// A file that is written once: a body, a framed footer, and the footer's offset.
pub(super) struct FootedFile {
    sink: BufWriter<Box<dyn Sink>>,
    disk: Disk,
    /// Taken once the file is whole; until then dropping this removes it.
    path: Option<PathBuf>,
    pub(super) size: u64,
}

impl FootedFile {
    pub(super) fn create(disk: &Disk, path: &Path) -> Result<Self> {
        let sink = BufWriter::with_capacity(1 << 18, disk.create(path, SHARED).on("create", path)?);
        Ok(Self { sink, disk: disk.clone(), path: Some(path.into()), size: 0 })
    }

    fn checked(&self, result: std::io::Result<()>) -> Result<()> {
        result.on("write", self.path.as_deref().unwrap_or(Path::new("")))
    }

    pub(super) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.size += bytes.len() as u64;
        let result = self.sink.write_all(bytes);
        self.checked(result)
    }

    /// Returns the file's size.
    pub(super) fn finish(mut self, footer: &impl Serialize) -> Result<u64> {
        self.append(&[codec::frame(footer), self.size.to_le_bytes().to_vec()].concat())?;
        let result = self.sink.flush().and_then(|()| self.sink.get_mut().sync());
        self.checked(result)?;
        self.path = None;
        Ok(self.size)
    }

    pub(super) fn footer<T: DeserializeOwned>(reader: &mut Reader, size: u64) -> Result<T> {
        let end = size.saturating_sub(8);
        let start = reader.read(end, 8)?.try_into().map(u64::from_le_bytes);
        let start = start.ok().filter(|&start| start < end);
        let start = start.ok_or_else(|| Error::damaged(&reader.path, "its end is missing or wrong"))?;
        Ok(codec::unframe(&reader.read(start, end - start)?, &reader.path)?.0)
    }
}

impl Drop for FootedFile {
    fn drop(&mut self) {
        self.path.iter().for_each(|path| drop(self.disk.remove_file(path)));
    }
}

/// Encoded rows in memory, in any order.
#[derive(Clone, Default)]
pub(super) struct Rows {
    bytes: Vec<u8>,
    index: Vec<(u32, Range<usize>)>,
}

impl Rows {
    pub(super) fn push(&mut self, key: u32, value: &impl Serialize) {
        let start = self.bytes.len();
        codec::encode_into(&mut self.bytes, value);
        self.index.push((key, start..self.bytes.len()));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    fn is_sorted(&self) -> bool {
        self.index.is_sorted_by_key(|row| row.0)
    }

    fn sort(&mut self) {
        self.index.sort_unstable_by_key(|row| (row.0, row.1.start));
    }

    /// Writes them as a table, and returns its size.
    pub(super) fn write(mut self, disk: &Disk, path: &Path, about: &impl Serialize) -> Result<u64> {
        let mut writer = TableWriter::create(disk, path)?;
        self.sort();
        self.from(0).try_for_each(|(key, row)| writer.push(key, row))?;
        writer.finish(about)
    }

    fn from(&self, key: u32) -> impl Iterator<Item = (u32, &[u8])> {
        let rest = &self.index[self.index.partition_point(|row| row.0 < key)..];
        rest.iter().map(|(key, range)| (*key, &self.bytes[range.clone()]))
    }

    /// Takes a chunk's frame, whose checksum has been verified.
    fn of_chunk(bytes: Vec<u8>) -> Option<Self> {
        let (mut index, mut at) = (Vec::new(), codec::HEADER);
        while at < bytes.len() {
            let word = |at: usize| bytes.get(at..)?.first_chunk().map(|word| u32::from_le_bytes(*word));
            let row = at + 8..at + 8 + word(at + 4)? as usize;
            index.push((word(at)?, row.clone()));
            at = row.end;
        }
        (at == bytes.len()).then_some(Self { bytes, index })
    }
}

#[derive(Serialize, Deserialize)]
struct Chunk {
    first: u32,
    last: u32,
    offset: u64,
    length: u64,
}

pub(super) struct TableWriter {
    file: FootedFile,
    chunks: Vec<Chunk>,
    pending: Vec<u8>,
    keys: (u32, u32),
}

impl TableWriter {
    pub(super) fn create(disk: &Disk, path: &Path) -> Result<Self> {
        Ok(Self { file: FootedFile::create(disk, path)?, chunks: Vec::new(), pending: Vec::new(), keys: (0, 0) })
    }

    /// Keys must not fall. The rows of one key stay in one chunk.
    pub(super) fn push(&mut self, key: u32, row: &[u8]) -> Result<()> {
        if self.pending.len() >= CHUNK_BYTES && key != self.keys.1 {
            self.flush()?;
        }
        self.keys = (if self.pending.is_empty() { key } else { self.keys.0 }, key);
        self.pending.extend_from_slice(&key.to_le_bytes());
        self.pending.extend_from_slice(&(row.len() as u32).to_le_bytes());
        self.pending.extend_from_slice(row);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let mut frame = Vec::new();
        codec::frame_with(&mut frame, |out| out.append(&mut self.pending));
        let (first, last) = self.keys;
        self.chunks.push(Chunk { first, last, offset: self.file.size, length: frame.len() as u64 });
        self.file.append(&frame)
    }

    /// `about` is whatever describes the table as a whole. Returns the file's size.
    pub(super) fn finish(mut self, about: &impl Serialize) -> Result<u64> {
        self.flush()?;
        self.file.finish(&(&self.chunks, about))
    }
}

/// Rows in a file or in memory. It keeps the chunk last read, so neighbouring keys cost no I/O.
pub(super) struct Table {
    file: Option<(Reader, Vec<Chunk>)>,
    loaded: Option<usize>,
    rows: Arc<Rows>,
}

impl Table {
    pub(super) fn open<T: DeserializeOwned>(mut reader: Reader, size: u64) -> Result<(Self, T)> {
        let (chunks, about) = FootedFile::footer(&mut reader, size)?;
        Ok((Self { file: Some((reader, chunks)), loaded: None, rows: Arc::default() }, about))
    }

    pub(super) fn in_memory(mut rows: Arc<Rows>) -> Self {
        if !rows.is_sorted() {
            Arc::make_mut(&mut rows).sort();
        }
        Self { file: None, loaded: None, rows }
    }

    /// Loads the first chunk that reaches `key`, unless `exact` and it starts after it.
    fn load(&mut self, key: u32, exact: bool) -> Result<bool> {
        let Some((reader, chunks)) = &mut self.file else { return Ok(true) };
        let at = chunks.partition_point(|chunk| chunk.last < key);
        let Some(chunk) = chunks.get(at).filter(|chunk| !exact || chunk.first <= key) else { return Ok(false) };
        if self.loaded != Some(at) {
            let bytes = reader.read(chunk.offset, chunk.length)?;
            let intact = codec::payload(&bytes, &reader.path)?.is_some();
            let damage =
                || Error::damaged(&reader.path, format!("the rows {} to {} are unreadable", chunk.first, chunk.last));
            self.rows = Arc::new(Rows::of_chunk(bytes).filter(|_| intact).ok_or_else(damage)?);
            self.loaded = Some(at);
        }
        Ok(true)
    }

    pub(super) fn rows(&mut self, key: u32) -> Result<impl Iterator<Item = &[u8]>> {
        let present = self.load(key, true)?;
        Ok(self.rows.from(key).take_while(move |row| present && row.0 == key).map(|row| row.1))
    }

    /// Appends the decoded rows of `key`.
    pub(super) fn read<T: DeserializeOwned>(&mut self, key: u32, into: &mut Vec<T>) -> Result<()> {
        let rows = self.rows(key)?.try_for_each(|row| codec::decode(row).map(|value| into.push(value)));
        let path = self.file.as_ref().map_or(Path::new("a table"), |(reader, _)| &reader.path);
        rows.ok_or_else(|| Error::damaged(path, format!("the row {key} cannot be read")))
    }

    /// The smallest key from `key` on.
    pub(super) fn next_key(&mut self, key: u32) -> Result<Option<u32>> {
        let present = self.load(key, false)?;
        Ok(self.rows.from(key).next().filter(|_| present).map(|row| row.0))
    }

    /// What is wrong with each chunk that cannot be read.
    pub(super) fn verify(&mut self) -> Vec<Error> {
        let firsts: Vec<_> = self.file.iter().flat_map(|(_, chunks)| chunks).map(|chunk| chunk.first).collect();
        firsts.into_iter().filter_map(|first| self.load(first, true).err()).collect()
    }
}
