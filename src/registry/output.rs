//! What jobs print: one file for each worker, and the archives that such files are folded into.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Registry, View,
    book::{Book, Stored},
    codec,
    disk::Reader,
    journal::{Appender, Frames},
    plan::Folder,
    table::FootedFile,
    work::Phase,
};
use crate::model::{Attempt, Element, Error, JobId, Result, attempt::Payload, words};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Stdout,
    Stderr,
    /// A result too large for the job's record.
    Result,
}

const STREAMS: [Stream; 3] = [Stream::Stdout, Stream::Stderr, Stream::Result];

fn owner(job: JobId, attempt: u32) -> [u8; 8] {
    (u64::from(attempt) << 32 | u64::from(job)).to_le_bytes()
}

pub(crate) struct OutputWriter(Appender);

impl OutputWriter {
    pub(crate) fn create(folder: &Folder, worker: u64) -> Result<Self> {
        Appender::create(folder, folder.output(worker)).map(Self)
    }

    /// Where the next piece will begin.
    pub(crate) fn offset(&self) -> u64 {
        self.0.written + self.0.pending.len() as u64
    }

    /// While the disk refuses an earlier piece, this one is dropped.
    pub(crate) fn append(&mut self, job: JobId, attempt: u32, stream: Stream, bytes: &[u8]) -> Result<()> {
        self.0.flush()?;
        codec::frame_with(&mut self.0.pending, |out| {
            out.extend_from_slice(&owner(job, attempt));
            out.push(stream as u8);
            out.extend_from_slice(bytes);
        });
        self.0.flush()
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        self.0.sync()
    }

    /// How much of the file the disk has taken.
    pub(crate) fn written(&self) -> u64 {
        self.0.written
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Item {
    Output(u64),
    Log(Element),
}

/// Where an item lies in an archive.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Extent {
    pub(super) offset: u64,
    pub(super) length: u64,
    pub(super) checksum: u32,
    /// For each time that removed jobs' output was cut out of it, the stretches that stayed.
    cuts: Vec<Vec<Stretch>>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Stretch {
    was_at: u64,
    is_at: u64,
    length: u64,
}

impl Extent {
    /// Where in the archive something now is that was at `offset` in its worker's file.
    fn locate(&self, offset: u64) -> u64 {
        let after = |offset: u64, kept: &Vec<Stretch>| {
            let before = kept[..kept.partition_point(|stretch| stretch.was_at <= offset)].last();
            before.map_or(0, |stretch| stretch.is_at + (offset - stretch.was_at).min(stretch.length))
        };
        self.offset + self.cuts.iter().fold(offset, after)
    }
}

pub(super) type Contents = BTreeMap<Item, Extent>;

pub(super) struct ArchiveWriter(FootedFile, Contents);

impl ArchiveWriter {
    pub(super) fn new(file: FootedFile) -> Self {
        Self(file, Contents::new())
    }

    /// Stores stretches of files, each an offset and a length, as one item. Returns its checksum.
    pub(super) fn add<'a>(
        &mut self,
        item: Item,
        parts: impl IntoIterator<Item = (&'a mut Reader, u64, u64)>,
    ) -> Result<u32> {
        let (start, mut hasher) = (self.0.size, crc32fast::Hasher::new());
        for (reader, offset, length) in parts {
            copy(reader, offset, length, |bytes| {
                hasher.update(bytes);
                self.0.append(bytes)
            })?;
        }
        let checksum = hasher.finalize();
        if self.0.size > start {
            self.1.insert(item, Extent { offset: start, length: self.0.size - start, checksum, cuts: Vec::new() });
        }
        Ok(checksum)
    }

    /// Copies an item from another archive. With `exists`, only the output of jobs for which that holds.
    pub(super) fn carry_over(
        &mut self,
        item: Item,
        mut reader: Reader,
        mut extent: Extent,
        exists: Option<&dyn Fn(JobId) -> bool>,
    ) -> Result<Reader> {
        let path = reader.path.clone();
        let mut checked = crc32fast::Hasher::new();
        let end = extent.offset + extent.length;
        match exists.filter(|_| matches!(item, Item::Output(_))) {
            None => {
                checked =
                    crc32fast::Hasher::new_with_initial(self.add(item, [(&mut reader, extent.offset, extent.length)])?)
            }
            Some(exists) => {
                copy(&mut reader, extent.offset, extent.length, |bytes| {
                    checked.update(bytes);
                    Ok(())
                })?;
                let mut frames = Frames::new(reader, extent.offset, Some(end))?;
                let mut kept = Vec::<Stretch>::new();
                let start = self.0.size;
                let mut hasher = crc32fast::Hasher::new();
                let mut frame = Vec::new();
                while let (was_at, Some(payload)) = (frames.offset - extent.offset, frames.next()?) {
                    if payload.first_chunk().is_some_and(|job| exists(JobId::from_le_bytes(*job))) {
                        frame.clear();
                        codec::frame_with(&mut frame, |out| out.extend_from_slice(payload));
                        match kept.last_mut().filter(|last| last.was_at + last.length == was_at) {
                            Some(last) => last.length += frame.len() as u64,
                            None => {
                                kept.push(Stretch { was_at, is_at: self.0.size - start, length: frame.len() as u64 })
                            }
                        }
                        hasher.update(&frame);
                        self.0.append(&frame)?;
                    }
                }
                extent.cuts.extend((self.0.size - start < extent.length).then_some(kept));
                self.1.insert(
                    item,
                    Extent {
                        offset: start,
                        length: self.0.size - start,
                        checksum: hasher.finalize(),
                        cuts: Vec::new(),
                    },
                );
                reader = frames.reader;
            }
        }
        self.1.entry(item).and_modify(|new| new.cuts = extent.cuts);
        if checked.finalize() == extent.checksum {
            Ok(reader)
        } else {
            Err(Error::damaged(&path, "some output in it fails its checksum"))
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.1.is_empty()
    }

    pub(super) fn finish(self) -> Result<u64> {
        self.0.finish(&self.1)
    }
}

pub(super) fn copy(
    reader: &mut Reader,
    offset: u64,
    length: u64,
    mut to: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    (0..length).step_by(1 << 18).try_for_each(|at| to(&reader.read(offset + at, (length - at).min(1 << 18))?))
}

pub(super) fn open_archive(site: &super::Site, stored: &Stored) -> Result<(Reader, Contents)> {
    let mut reader = site.disk.reader(&site.data(&stored.name))?;
    let contents = FootedFile::footer(&mut reader, stored.size)?;
    Ok((reader, contents))
}

/// Finds output wherever it is now, even if compaction moves it meanwhile.
pub(crate) struct Outputs {
    site: super::Site,
    book: Book,
    archives: BTreeMap<String, Contents>,
}

impl View {
    pub(crate) fn outputs(&self) -> Outputs {
        Outputs { site: self.site.clone(), book: self.book.clone(), archives: BTreeMap::new() }
    }
}

impl Outputs {
    /// A reader, and the item's extent if it is in an archive.
    fn look(&mut self, item: Item) -> Result<Option<(Reader, Option<Extent>)>> {
        if let Item::Output(id) = item
            && let Some(worker) = self.book.workers.get(&id).filter(|worker| worker.phase != Phase::Archived)
            && let Some(submission) = self.book.submissions.get(&worker.submission)
        {
            return Ok(Some((self.site.disk.reader(&self.site.folder(&submission.dir).output(id))?, None)));
        }
        let mut damage = None;
        for stored in self.book.head.archives.iter().rev() {
            if !self.archives.contains_key(&stored.name) {
                match open_archive(&self.site, stored) {
                    Ok((_, contents)) => drop(self.archives.insert(stored.name.clone(), contents)),
                    Err(error) => damage = Some(error),
                }
            }
            if let Some(extent) = self.archives.get(&stored.name).and_then(|found| found.get(&item)) {
                return Ok(Some((self.site.disk.reader(&self.site.data(&stored.name))?, Some(extent.clone()))));
            }
        }
        damage.map_or(Ok(None), Err)
    }

    fn find(&mut self, item: Item) -> Result<Option<(Reader, Option<Extent>)>> {
        for _ in 0..3 {
            match self.look(item) {
                Err(error) if error.is_missing() => self.book = Registry::at(self.site.clone()).view()?.book,
                found => return found,
            }
        }
        self.look(item)
    }

    /// Visits an attempt's output from `skip` bytes into its span, and returns how far that got.
    pub(crate) fn read(
        &mut self,
        job: JobId,
        attempt: &Attempt,
        skip: u64,
        mut visit: impl FnMut(Stream, &[u8]) -> Result<()>,
    ) -> Result<u64> {
        let Some(span) = attempt.output.filter(|span| span.end.is_none_or(|end| end > span.start + skip)) else {
            return Ok(skip);
        };
        let found = match self.find(Item::Output(span.worker)) {
            Err(error) if error.is_missing() && span.end.is_none() => None,
            found => found?,
        };
        let Some((reader, extent)) = found else {
            return span.end.map_or(Ok(skip), |_| Err(Error::system(format!("the output of job {job} is missing"))));
        };
        let locate = |offset| extent.as_ref().map_or(offset, |extent| extent.locate(offset));
        let (path, start) = (reader.path.clone(), locate(span.start));
        let end =
            span.end.map(locate).into_iter().chain(extent.as_ref().map(|extent| extent.offset + extent.length)).min();
        let mut frames = Frames::new(reader, start + skip, end)?;
        while let Some(payload) = frames.next()? {
            if let Some([stream, bytes @ ..]) = payload.strip_prefix(&owner(job, attempt.number))
                && let Some(&stream) = STREAMS.get(usize::from(*stream))
            {
                visit(stream, bytes)?;
            }
        }
        match span.end {
            Some(end) if frames.offset < locate(end) => {
                Err(Error::damaged(&path, format!("the output of job {job} is cut short or fails its checksum")))
            }
            _ => Ok(frames.offset - start),
        }
    }

    pub(crate) fn result(&mut self, job: JobId, attempt: &Attempt) -> Result<Vec<u8>> {
        let length = match &attempt.result {
            Payload::None => return Ok(Vec::new()),
            Payload::Inline(bytes) => return Ok(bytes.clone()),
            Payload::Stored(length) => *length,
        };
        let mut result = Vec::new();
        self.read(job, attempt, 0, |stream, bytes| {
            result.extend(bytes.iter().filter(|_| stream == Stream::Result));
            Ok(())
        })?;
        (result.len() as u64 == length)
            .then_some(result)
            .ok_or_else(|| Error::system(format!("the result of job {job} is cut short")))
    }

    /// The last lines of an attempt's stdout and stderr, or of its allocation's log if it never ran.
    pub(crate) fn tail(&mut self, job: JobId, attempt: &Attempt, lines: usize) -> Result<String> {
        let mut end = Vec::new();
        self.read(job, attempt, 0, |stream, bytes| {
            end.extend(bytes.iter().filter(|_| stream != Stream::Result));
            end.drain(..end.len().saturating_sub(1 << 15));
            Ok(())
        })?;
        let text = match attempt.element.filter(|_| attempt.output.is_none()) {
            Some(element) => self.allocation_log(element)?,
            None => String::from_utf8_lossy(&end).into_owned(),
        };
        Ok(words::last_lines(&text, lines))
    }

    /// The end of what the job script and the scheduler wrote for an allocation.
    pub(crate) fn allocation_log(&mut self, element: Element) -> Result<String> {
        let live = self.book.submissions.values().find(|submission| submission.key == element.token.key);
        if let Some(log) = live.and_then(|submission| self.site.folder(&submission.dir).log_end(element)) {
            return Ok(log);
        }
        let Some((mut reader, Some(Extent { offset, length, .. }))) = self.find(Item::Log(element))? else {
            return Ok(String::new());
        };
        let skipped = length.saturating_sub(1 << 20);
        Ok(String::from_utf8_lossy(&reader.read(offset + skipped, length - skipped)?).into_owned())
    }
}
