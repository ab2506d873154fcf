//! Copies a draft without the parts of its snapshot that the frames cannot reach.

mod queries;
mod reach;

use std::io;
use std::path::Path;

use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::container::{Records, TraceFile, Writer};
use vkreplay_formats::{Call, Decoder, Record, Summary, Trace};
use xxhash_rust::xxh3::xxh3_128;

use self::queries::{Corrections, QueryCopies};
use self::reach::Reach;
use crate::copier::Copier;
use crate::driver::Error;
use crate::need::{Loss, Need, Section};
use crate::plan::Plan;
use crate::usage;
use crate::vulkan::device::Device;
use crate::vulkan::trace::CallWriter;
use crate::vulkan::upload::{Piece, Staging, Target, Uploader};

/// Writes the finished trace to `path`, which may be the draft's own. Nothing appears there unless all goes well.
pub fn prune(draft: &Trace, plan: &mut Plan, path: &Path) -> Result<Summary, Error> {
    let (reached, corrections) = prescan(draft, plan)?;
    let mut temporary = tempfile::Builder::new();
    temporary.prefix(".vkreplay").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    let temporary = temporary.tempfile_in(path.with_file_name("."))?;
    let mut writer = Writer::new(TraceFile::new(temporary.reopen()?, temporary.path())?, draft.header())?;
    let mut pruner = Pruner { records: draft.records(), position: 0, plan, corrections, copier: Copier::default() };
    for section in &plan.sections {
        pruner.section(section, &reached, &mut writer)?;
    }
    while pruner.copy(&mut writer)? {}
    let summary = writer.finish(pruner.records.ending())?;
    temporary.persist(path).map_err(io::Error::from)?;
    Ok(summary)
}

fn prescan(draft: &Trace, plan: &mut Plan) -> Result<(FxHashSet<Need>, Corrections), Error> {
    let snapshot_records: usize = plan.sections.iter().map(|section| section.records).sum();
    let (mut reach, mut copies) = (Reach::new(plan), QueryCopies::new(plan));
    let (mut records, mut decoder, mut position) = (draft.records(), Decoder::default(), 0);
    while let Some(record) = records.next()? {
        let is_in_frames = position >= snapshot_records;
        match record {
            Record::Call(call) if is_in_frames || QueryCopies::follows(call.command) => {
                if let Ok(call) = decoder.typed(&call) {
                    copies.observe(position, call, is_in_frames);
                    if is_in_frames {
                        reach.call(call);
                    }
                }
            }
            Record::MemoryWrite { memory, .. } if is_in_frames => reach.exists(memory),
            Record::MemoryAlias(alias) if is_in_frames => reach.alias(alias),
            _ => {}
        }
        position += 1;
    }
    let (reached, corrections) = (reach.finish(), copies.finish());
    let losses = Loss::ALL.into_iter().filter(|loss| reached.contains(&Need::Loss(*loss)));
    losses.for_each(|loss| plan.warn(loss.warning()));
    Ok((reached, corrections))
}

struct Pruner<'a> {
    records: Records,
    /// How many records have been read.
    position: usize,
    plan: &'a Plan,
    corrections: Corrections,
    copier: Copier,
}

impl Pruner<'_> {
    fn next(&mut self) -> Result<Record<'_>, Error> {
        self.position += 1;
        self.records.next()?.ok_or(Error::Changed)
    }

    fn section(&mut self, section: &Section, reached: &FxHashSet<Need>, writer: &mut Writer) -> Result<(), Error> {
        let end = self.position + section.records;
        if let Some((staging, pieces)) = section.upload.map(|index| &self.plan.uploads[index]) {
            self.upload(*staging, pieces, reached, writer)?;
        }
        let is_kept = section.upload.is_none() && reached.contains(&section.need);
        while self.position < end {
            if !is_kept {
                self.next()?;
            } else if !self.copy(writer)? {
                return Err(Error::Changed);
            }
        }
        Ok(())
    }

    /// Writes the reached pieces again, each distinct one once with all of its targets.
    fn upload(
        &mut self,
        staging: Staging,
        pieces: &[Piece],
        reached: &FxHashSet<Need>,
        writer: &mut Writer,
    ) -> Result<(), Error> {
        let mut targets = FxHashMap::<u128, Vec<Target>>::default();
        let plan = self.plan;
        let hash = |piece: &Piece| match piece.need {
            // Each keeps other bytes.
            Need::Chunk(memory, start) if plan.narrowed.is_some() => u128::from(memory) << 64 | u128::from(start),
            _ => plan.supplied(piece).map_or(piece.hash, xxh3_128),
        };
        let is_read = |piece: &&Piece| plan.narrowed.as_ref().is_none_or(|it| it.keeps(piece));
        for piece in pieces.iter().filter(|piece| reached.contains(&piece.need)).filter(is_read) {
            targets.entry(hash(piece)).or_default().push(piece.target);
        }
        let mut trace = CallWriter::new(writer, 0);
        let mut out = Device::new(&mut trace, staging.device, Default::default());
        let (mut uploader, mut bytes) = (Uploader::new(staging), Vec::new());
        for piece in pieces {
            bytes.clear();
            while (bytes.len() as u64) < piece.size {
                if let Record::MemoryWrite { bytes: part, .. } = self.next()? {
                    bytes.extend_from_slice(part);
                }
            }
            plan.narrowed.iter().for_each(|narrowed| narrowed.mask(piece.need, &mut bytes));
            let bytes = plan.supplied(piece).unwrap_or(&bytes);
            targets.remove(&hash(piece)).into_iter().for_each(|targets| uploader.put(&mut out, bytes, &targets));
        }
        uploader.finish(&mut out);
        out.check()
    }

    /// Copies one record; false at the end.
    fn copy(&mut self, writer: &mut Writer) -> Result<bool, Error> {
        let Some(record) = self.records.next()? else { return Ok(false) };
        self.position += 1;
        match record {
            Record::Call(call) => {
                let words = usage::widened(&call, &self.plan.devices);
                let call = Call { words: words.as_deref().unwrap_or(call.words), ..call };
                self.corrections.copy(self.position - 1, call, &mut self.copier, writer)?;
            }
            _ => self.copier.copy(record, writer)?,
        }
        Ok(true)
    }
}
