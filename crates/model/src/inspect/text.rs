//! A report as text.

use std::fmt::{self, Display};

use super::report::{Contents, DescriptorReport, History, Provenance, Report, SetReport, SetSource, Unwritten};

fn short_type(name: &str) -> &str {
    name.strip_prefix("VK_DESCRIPTOR_TYPE_").unwrap_or(name)
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "frame {}, draw {}: {} in {}", self.frame, self.draw, self.call, self.command_buffer)?;
        writeln!(out, "submitted by {}", self.submitted_by)?;
        self.pipeline.iter().chain(&self.shaders).try_for_each(|object| writeln!(out, "runs {object}"))?;
        if self.sets.is_empty() {
            writeln!(out, "no descriptor set is bound")?;
        }
        let (mut written, mut unwritten) = (self.descriptors.iter().peekable(), self.unwritten.iter().peekable());
        for set in &self.sets {
            writeln!(out, "\n{set}")?;
            loop {
                let next = written.peek().filter(|next| next.set == set.set).map(|next| (next.binding, next.element));
                let is_due =
                    |run: &&Unwritten| run.set == set.set && next.is_none_or(|next| (run.binding, run.element) < next);
                if let Some(run) = unwritten.next_if(is_due) {
                    writeln!(out, "  {run}")?;
                } else if let Some(descriptor) = written.next_if(|_| next.is_some()) {
                    write!(out, "  binding {}[{}] {descriptor}", descriptor.binding, descriptor.element)?;
                } else {
                    break;
                }
            }
        }
        self.history.iter().try_for_each(|history| write!(out, "\n{history}"))
    }
}

impl Display for SetReport {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "set {}: ", self.set)?;
        match (self.source, &self.object) {
            (SetSource::Push, _) => write!(out, "push descriptors")?,
            (SetSource::EmbeddedSamplers, _) => write!(out, "embedded samplers")?,
            (SetSource::Set, Some(set)) => write!(out, "{set}")?,
            (_, Some(buffer)) => write!(out, "descriptor buffer {buffer} + {}", self.offset.unwrap_or(0))?,
            (_, None) => write!(out, "an address in no descriptor buffer")?,
        }
        write!(out, ", bound by {}", self.bound_by)?;
        match (self.disturbed_by, self.compatible) {
            (Some(place), _) => write!(out, "\n  disturbed by {place}, so the draw cannot use it"),
            (_, Some(false)) => write!(out, "\n  bound with a layout that is not compatible with the pipeline's"),
            _ => Ok(()),
        }
    }
}

impl Display for Unwritten {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "binding {}[{}", self.binding, self.element)?;
        if self.count > 1 {
            write!(out, "-{}", self.element + (self.count - 1))?;
        }
        write!(out, "] {}: not written", short_type(&self.ty))
    }
}

impl Display for DescriptorReport {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}: ", short_type(&self.ty), if self.mutable { " (mutable)" } else { "" })?;
        match (&self.resource, &self.address, &self.data) {
            (Some(resource), ..) => write!(out, "{resource}")?,
            _ if self.unrecognised => write!(out, "bytes that no vkGetDescriptorEXT gave")?,
            (None, Some(address), _) => write!(out, "address {address}, which is in no object")?,
            (None, None, Some(data)) => write!(out, "{} bytes", data.len() / 2)?,
            (None, None, None) => write!(out, "null")?,
        }
        self.view.iter().try_for_each(|view| write!(out, " through {view}"))?;
        self.format.iter().chain(&self.image_layout).try_for_each(|name| write!(out, ", {name}"))?;
        self.sampler.iter().try_for_each(|sampler| write!(out, ", with {sampler}"))?;
        if self.immutable_sampler {
            write!(out, " (immutable)")?;
        }
        self.offset.iter().try_for_each(|offset| write!(out, ", offset {offset}"))?;
        if let Some((dynamic, effective)) = self.dynamic_offset.zip(self.effective_offset) {
            write!(out, " + dynamic {dynamic} = effective {effective}")?;
        }
        self.range.iter().try_for_each(|range| write!(out, ", range {range}"))?;
        writeln!(out, "{}", if self.whole_size { " (VK_WHOLE_SIZE)" } else { "" })?;
        match (self.written_by, self.copy_of_call) {
            (Some(place), Some(first)) => writeln!(out, "      copied by {place}, first written by call {first}")?,
            (Some(place), None) => writeln!(out, "      written by {place}")?,
            (None, _) => {}
        }
        self.stored.iter().try_for_each(|stored| writeln!(out, "      stored by {stored}"))?;
        self.data.iter().try_for_each(|data| write_hex(out, data, self.element.into()))?;
        self.contents.iter().try_for_each(|contents| contents.write(out, self.effective_offset.unwrap_or(0)))
    }
}

impl Display for Provenance {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.host_write_after.iter().try_for_each(|place| write!(out, "the host, noted after {place}"))?;
        self.given_by.iter().try_for_each(|place| place.fmt(out))?;
        self.copied_by.iter().try_for_each(|place| write!(out, ", and copied here by {place}"))
    }
}

impl Contents {
    fn write(&self, out: &mut fmt::Formatter, start: u64) -> fmt::Result {
        match &self.written {
            Some(written) => {
                writeln!(out, "      contents last written by {written}")?;
                write_hex(out, &self.bytes, start)?;
                if self.truncated {
                    writeln!(out, "      …")?;
                }
            }
            None => writeln!(out, "      the host has not written these bytes, or only zeros")?,
        }
        self.device_writer
            .iter()
            .try_for_each(|place| writeln!(out, "      the device may have written since, in {place}"))
    }
}

/// Sixteen bytes a row, in groups of four.
fn write_hex(out: &mut fmt::Formatter, digits: &str, start: u64) -> fmt::Result {
    for (row, digits) in digits.as_bytes().chunks(32).enumerate() {
        write!(out, "      {:>8} ", start.wrapping_add(row as u64 * 16))?;
        digits.chunks(8).try_for_each(|word| write!(out, " {}", String::from_utf8_lossy(word)))?;
        writeln!(out)?;
    }
    Ok(())
}

impl Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.omitted {
            _ if self.changes.is_empty() => writeln!(out, "history: no call has written this descriptor")?,
            0 => writeln!(out, "history, oldest first:")?,
            omitted => writeln!(out, "history, oldest first, after {omitted} earlier changes:")?,
        }
        self.changes.iter().try_for_each(|change| match &change.descriptor {
            Some(descriptor) => write!(out, "  {descriptor}"),
            None => writeln!(out, "  not written, since {}", change.at),
        })
    }
}
