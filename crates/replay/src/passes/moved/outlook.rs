//! Reads a trace beforehand, to learn whether and where its submissions have to be cut.
//!
//! A pointer can lead anywhere, and games store through pointers all the time. So a store counts as one into
//! descriptors only if the trace hands the device an address that leads there. That is looked for in all bytes that the
//! host gives. A lookalike costs time and changes nothing.

use ash::vk::{self, Handle};
use vkreplay_formats::schema::{COMMANDS, Class};
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Decoder, Record, Trace, Value};
use vkreplay_spirv::Capability;
use vkreplay_state::order::Submission;
use vkreplay_state::ranges::{RangeSet, sized};
use vkreplay_state::recording::Recordings;

use super::cuts;
use super::shaders;
use super::steps::{self, Step};
use super::watch::Watch;
use crate::buffers::handle_of;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cutting {
    #[default]
    Never,
    BeforeBatches,
    /// Every recorded command has to be kept for this.
    InsideBatches,
}

#[derive(Default)]
pub struct Outlook {
    pub cutting: Cutting,
    /// Whether work is submitted that stores by address.
    pub stores_by_address: bool,
    /// Where such stores may change descriptors.
    pub pointed_at: RangeSet<u64>,
}

/// One for each captured device's mappable memory types. They outlast the devices, which each loop makes anew.
#[derive(Default)]
pub struct Outlooks(Vec<(Vec<bool>, Outlook)>);

impl Outlooks {
    pub fn of(&mut self, trace: &Trace, mappable: &[bool], follows_stores: bool) -> &Outlook {
        let index = self.0.iter().position(|(known, _)| known == mappable).unwrap_or_else(|| {
            self.0.push((mappable.to_vec(), Outlook::of(trace, mappable, follows_stores)));
            self.0.len() - 1
        });
        &self.0[index].1
    }
}

impl Outlook {
    fn of(trace: &Trace, mappable: &[bool], follows_stores: bool) -> Self {
        let mut first = Reading::of(trace, mappable, RangeSet::new());
        let stores_by_address = first.watch.has_stored_by_address;
        let pointed_at = match () {
            _ if !stores_by_address => RangeSet::new(),
            _ if follows_stores => RangeSet::from_iter([sized(0, u64::MAX)]),
            _ if first.watch.has_late_addresses => {
                Reading::of(trace, mappable, std::mem::take(&mut first.watch.sensitive)).found
            }
            _ => first.found,
        };
        let cutting = if pointed_at.is_empty() { first.cutting } else { Cutting::InsideBatches };
        Self { cutting, stores_by_address, pointed_at }
    }
}

#[derive(Default)]
struct Reading {
    watch: Watch,
    recordings: Recordings<vkreplay_formats::Id, Vec<Step>>,
    cutting: Cutting,
    /// The sensitive addresses that are among the trace's data.
    found: RangeSet<u64>,
}

/// Whether a command's arguments can have words for shaders to read.
fn carries_data(command: Command) -> bool {
    use Command::*;
    shaders::follows(command)
        || matches!(
            command,
            CmdPushConstants | CmdPushConstants2 | CmdPushDataEXT | CmdUpdateBuffer | CmdUpdateMemoryKHR
        )
        || matches!(command, UpdateDescriptorSets | UpdateDescriptorSetWithTemplate | CopyMemoryToImage)
}

fn can_store_by_address(trace: &Trace) -> bool {
    trace.index().is_none_or(|summary| {
        let is_called = |command: Command| summary.calls_by_command.iter().any(|(name, _)| name == command.name());
        summary.usage.shaders.capabilities.contains(&(Capability::PhysicalStorageBufferAddresses as u32))
            || is_called(Command::CmdBindResourceHeapEXT)
            || is_called(Command::CmdBindSamplerHeapEXT)
            || is_called(Command::CmdCopyMemoryIndirectKHR)
    })
}

impl Reading {
    /// Damage is left for the replay to report.
    fn of(trace: &Trace, mappable: &[bool], sensitive: RangeSet<u64>) -> Self {
        let mut reading = Self { watch: Watch::new(mappable.to_vec(), RangeSet::new(), false), ..Self::default() };
        reading.watch.sensitive = sensitive;
        let has_pointers = can_store_by_address(trace);
        let is_wanted = |command| {
            let of_work = matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::BeginCommandBuffer);
            of_work || reading.watch.follows(command) && (has_pointers || !shaders::follows(command))
        };
        let wanted = Vec::from_iter(COMMANDS.iter().map(|def| (is_wanted(def.command), carries_data(def.command))));
        let (mut records, mut decoder) = (trace.records(), Decoder::default());
        while let Ok(Some(record)) = records.next() {
            match record {
                Record::Call(call) => {
                    let (is_wanted, has_data) = wanted[call.command as usize];
                    if has_data && has_pointers {
                        reading.search(bytemuck::cast_slice(call.words), 0);
                    }
                    let is_idle = call.command == Command::CmdBindPipeline && !reading.watch.has_storing_shaders();
                    if is_wanted
                        && !is_idle
                        && let Ok(call) = decoder.typed(&call)
                        && !call.value().failed()
                    {
                        reading.call(call);
                    }
                }
                Record::MemoryWrite { memory, offset, bytes } => {
                    reading.watch.note_host_write(handle_of(memory), offset, bytes.len() as u64);
                    if has_pointers {
                        reading.search(bytes, offset);
                    }
                }
                // Replay makes one allocation of the two, whose overlaps are not known here.
                Record::MemoryAlias(_) => reading.cutting = Cutting::InsideBatches,
                _ => {}
            }
        }
        reading
    }

    fn call(&mut self, call: Call<Value<'_>>) {
        let commands = call.command_buffer().unwrap_or_default();
        match call {
            Call::BeginCommandBuffer(_) => self.recordings.of(commands).clear(),
            Call::QueueSubmit(call) => self.submit(Submission::Submit(call)),
            Call::QueueSubmit2(call) => self.submit(Submission::Submit2(call)),
            _ if call.command().def().class == Class::Record => self.watch.steps(call, self.recordings.of(commands)),
            _ => self.watch.observe(call, call.value().result().u64()),
        }
    }

    fn submit(&mut self, submission: Submission<Value<'_>>) {
        let of = |commands: vk::CommandBuffer| {
            let id = vkreplay_formats::Id(commands.as_raw() as u32);
            self.recordings.get(id).map_or(&[][..], |it| &it.recorded)
        };
        let mut has_used = false;
        for batch in submission.batches() {
            let steps = steps::gather(batch.command_buffers().map(handle_of), of);
            let (cut, is_enough) = cuts::before_batch(&mut self.watch, &steps, &mut has_used);
            self.cutting = self.cutting.max(match (cut, is_enough) {
                (_, false) => Cutting::InsideBatches,
                (Some(_), true) => Cutting::BeforeBatches,
                (None, true) => Cutting::Never,
            });
        }
    }

    /// Looks for sensitive addresses at each multiple of four in bytes that lie at `offset`.
    fn search(&mut self, bytes: &[u8], offset: u64) {
        const WORDS_AT_ONCE: usize = 64;
        let sensitive = &self.watch.sensitive;
        let Some((first, last)) = sensitive.first().zip(sensitive.last()) else { return };
        let (lowest, span) = (first.start, last.end - first.start);
        let words = bytes.get((offset.wrapping_neg() % 4) as usize..).unwrap_or_default().as_chunks::<4>().0;
        let (Some(highs), high) = (words.get(1..), (lowest >> 32) as u32) else { return };
        let more = (last.end >> 32) as u32 - high;
        for (lows, highs) in words.chunks(WORDS_AT_ONCE).zip(highs.chunks(WORDS_AT_ONCE)) {
            // This loop has no branch, and rules out nearly all data.
            if !highs.iter().fold(false, |any, word| any | (u32::from_le_bytes(*word).wrapping_sub(high) <= more)) {
                continue;
            }
            for (low, high) in lows.iter().zip(highs) {
                let address = u64::from(u32::from_le_bytes(*high)) << 32 | u64::from(u32::from_le_bytes(*low));
                if address.wrapping_sub(lowest) < span && sensitive.contains(&address) {
                    self.found.insert(sized(address, 1));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_found_at_any_word_and_only_inside_its_range() {
        const START: u64 = 0x7F00_FFFF_FF00;
        for place in [0, 4, 252, 256, 1016] {
            for (address, is_inside) in [(START - 1, false), (START, true), (START + 511, true), (START + 512, false)] {
                let (mut reading, mut bytes) = (Reading::default(), [0; 1026]);
                reading.watch.sensitive.insert(sized(START, 512));
                bytes[2 + place..][..8].copy_from_slice(&address.to_le_bytes());
                reading.search(&bytes, 6);
                assert_eq!(reading.found.contains(&address), is_inside, "{address:#x} at {place}");
            }
        }
    }
}
