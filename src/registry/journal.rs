//! A worker's journal: the records that it alone appends, at once, as things happen.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

use super::{
    claims::Identity,
    codec,
    disk::{Reader, SHARED},
    machine::Sink,
    plan::Folder,
};
use crate::model::{Attempt, Context, JobId, Millis, Result};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Start {
    pub(crate) position: u32,
    pub(crate) job: JobId,
    pub(crate) attempt: u32,
    pub(crate) command: u32,
    pub(crate) at: Millis,
    /// Where its output begins in the worker's output file.
    pub(crate) output: u64,
    /// It has at least 90% of the walltime, or all that any job can get.
    pub(crate) full_share: bool,
}

impl Start {
    /// The attempt as it has just begun.
    pub(crate) fn begun(&self) -> Attempt {
        Attempt { number: self.attempt, command: self.command, started: Some(self.at), ..Attempt::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Record {
    Hello(Identity),
    /// Written before the job's process exists.
    Started(Start),
    /// Written once the job's processes are gone.
    Ended {
        position: u32,
        job: JobId,
        attempt: Attempt,
    },
    /// The allocation's end stopped it. Only a client can tell why that came.
    Stopped {
        job: JobId,
        attempt: Attempt,
    },
    /// It was killed before it started.
    Skipped {
        position: u32,
        job: JobId,
    },
    /// The walltime is nearly over, so a sudden end from here on is a timeout.
    NearLimit,
    /// A signal has told the worker to stop. No job is done after this.
    Terminating {
        signal: i32,
        claims: u32,
    },
    /// None of its jobs runs any more.
    Exit {
        claims: u32,
    },
}

/// A file with one writer. Bytes that a full disk refuses are kept, and written before any later ones.
pub(super) struct Appender {
    sink: Box<dyn Sink>,
    path: PathBuf,
    pub(super) pending: Vec<u8>,
    pub(super) written: u64,
    synced: u64,
}

impl Appender {
    pub(super) fn create(folder: &Folder, path: PathBuf) -> Result<Self> {
        let sink = folder.disk.create(&path, SHARED).on("create", &path)?;
        Ok(Self { sink, path, pending: Vec::new(), written: 0, synced: 0 })
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        while !self.pending.is_empty() {
            match self.sink.write(&self.pending) {
                Ok(0) => return Err(io::Error::from(io::ErrorKind::WriteZero)).on("write", &self.path),
                Ok(count) => {
                    self.pending.drain(..count);
                    self.written += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).on("write", &self.path),
            }
        }
        Ok(())
    }

    pub(super) fn is_synced(&self) -> bool {
        self.pending.is_empty() && self.synced == self.written
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        self.flush()?;
        if !self.is_synced() {
            self.sink.sync().on("write", &self.path)?;
            self.synced = self.written;
        }
        Ok(())
    }
}

pub(crate) struct Journal(Appender);

impl Journal {
    pub(crate) fn create(folder: &Folder, who: &Identity) -> Result<Self> {
        let mut journal = Self(Appender::create(folder, folder.journal(who.id))?);
        journal.append(&Record::Hello(who.clone()))?;
        folder.disk.sync_dir(&folder.workers_dir());
        Ok(journal)
    }

    /// After an error the record is still due, and [`Self::sync`] tries again.
    pub(crate) fn append(&mut self, record: &Record) -> Result<()> {
        codec::frame_with(&mut self.0.pending, |out| codec::encode_into(out, record));
        self.0.flush()
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.0.is_synced()
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        self.0.sync()
    }
}

/// Reads the frames of a file that may still be growing.
pub(super) struct Frames {
    pub(super) reader: Reader,
    buffer: Vec<u8>,
    used: usize,
    /// Of the next frame.
    pub(super) offset: u64,
    end: u64,
}

impl Frames {
    pub(super) fn new(mut reader: Reader, offset: u64, end: Option<u64>) -> Result<Self> {
        let end = end.map_or_else(|| reader.size(), Ok)?;
        Ok(Self { reader, buffer: Vec::new(), used: 0, offset, end })
    }

    pub(super) fn remaining(&self) -> u64 {
        self.end.saturating_sub(self.offset)
    }

    fn fill(&mut self, wanted: usize) -> Result<()> {
        let wanted = (wanted as u64).min(self.remaining());
        if ((self.buffer.len() - self.used) as u64) < wanted {
            self.buffer = self.reader.read(self.offset, wanted.max(1 << 17).min(self.remaining()))?;
            self.used = 0;
        }
        Ok(())
    }

    /// The length of the frame at the offset, if it is whole.
    fn whole(&mut self) -> Result<Option<usize>> {
        self.fill(codec::HEADER)?;
        let claimed = codec::claimed_length(&self.buffer[self.used..]);
        let Some(length) = claimed.filter(|&length| length as u64 <= self.remaining()) else { return Ok(None) };
        self.fill(length)?;
        Ok(codec::payload(&self.buffer[self.used..], &self.reader.path)?.map(|_| length))
    }

    /// `None` at the end, and at a torn or zero-filled tail, which is not there yet.
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>> {
        let Some(length) = self.whole()? else { return Ok(None) };
        self.offset += length as u64;
        self.used += length;
        Ok(Some(&self.buffer[self.used - length + codec::HEADER..self.used]))
    }

    pub(super) fn record(&mut self) -> Result<Option<Record>> {
        Ok(self.next()?.and_then(codec::decode))
    }

    /// Moves on to the next whole frame, if there is one. It is for files that have stopped growing.
    pub(super) fn skip_damage(&mut self) -> Result<bool> {
        let start = self.offset;
        while self.remaining() > 0 && self.whole()?.is_none() {
            self.offset += 1;
            self.used = (self.used + 1).min(self.buffer.len());
        }
        let found = self.remaining() > 0;
        if !found {
            (self.offset, self.end) = (start, start);
        }
        Ok(found)
    }
}

/// Every record of a worker that has stopped; `None` if its journal is gone or has a hole.
pub(crate) fn read_all(folder: &Folder, worker: u64) -> Result<Option<Vec<Record>>> {
    let Some(reader) = folder.disk.peek(&folder.journal(worker))? else { return Ok(None) };
    let mut frames = Frames::new(reader, 0, None)?;
    let mut records = Vec::new();
    while let Some(mut record) = frames.record()? {
        if let Record::Ended { attempt, .. } = &mut record {
            attempt.result = Default::default();
        }
        records.push(record);
    }
    Ok((frames.remaining() == 0).then_some(records))
}
