//! A report as text.

use std::fmt::{self, Display};

use super::report::{
    Contents, DescriptorReport, HeapReport, History, Provenance, RESOURCE_HEAP, Report, SAMPLER_HEAP, SamplerState,
    SetReport, SetSource, Subresources, Unwritten,
};
use crate::text::safe;

fn short_type(name: &str) -> &str {
    name.strip_prefix("VK_DESCRIPTOR_TYPE_").unwrap_or(name)
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "frame {}, draw {}: {} in {}", self.frame, self.draw, self.call, self.command_buffer)?;
        writeln!(out, "submitted by {}", self.submitted_by)?;
        self.pipeline.iter().chain(&self.shaders).try_for_each(|object| writeln!(out, "runs {object}"))?;
        self.heaps.iter().try_for_each(|heap| writeln!(out, "{heap}"))?;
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
                    match descriptor.set {
                        RESOURCE_HEAP | SAMPLER_HEAP => write!(out, "  offset {} {descriptor}", descriptor.element)?,
                        _ => write!(out, "  binding {}[{}] {descriptor}", descriptor.binding, descriptor.element)?,
                    }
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
        match self.set {
            RESOURCE_HEAP => return write!(out, "the resource heap, which a shader indexes by itself"),
            SAMPLER_HEAP => return write!(out, "the sampler heap, which a shader indexes by itself"),
            set => write!(out, "set {set}: ")?,
        }
        match (self.source, &self.object) {
            (SetSource::Heap, _) => write!(out, "mapped by the shaders")?,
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

impl Display for HeapReport {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.buffer {
            Some(buffer) => write!(out, "{} heap: {buffer} + {}", self.kind, self.offset.unwrap_or(0))?,
            None => write!(out, "{} heap: address {}", self.kind, self.address)?,
        }
        let Self { size, reserved_size, reserved_offset, bound_by, .. } = self;
        write!(out, ", {size} bytes with {reserved_size} reserved at {reserved_offset}, bound by {bound_by}")?;
        self.device_writer.iter().try_for_each(|place| write!(out, "\n  the device may have written to it, in {place}"))
    }
}

impl Display for Subresources {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}, {}", self.view_type, self.aspects)?;
        for (what, first, count) in
            [("level", self.base_mip_level, self.level_count), ("layer", self.base_array_layer, self.layer_count)]
        {
            match count {
                None => write!(out, ", {what}s from {first}")?,
                Some(1) => write!(out, ", {what} {first}")?,
                Some(count) => write!(out, ", {count} {what}s from {first}")?,
            }
        }
        Ok(())
    }
}

impl Display for SamplerState {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let short = |name: &'_ String, prefix| name.trim_start_matches(prefix).to_owned();
        let [magnified, minified] = [&self.mag_filter, &self.min_filter].map(|name| short(name, "VK_FILTER_"));
        let modes = self.address_modes.each_ref().map(|name| short(name, "VK_SAMPLER_ADDRESS_MODE_"));
        write!(out, "filters {magnified} {minified} {}", short(&self.mipmap_mode, "VK_SAMPLER_MIPMAP_MODE_"))?;
        write!(out, ", addressing {}, levels {} to {}", modes.join(" "), self.min_lod, self.max_lod)?;
        if self.mip_lod_bias != 0.0 {
            write!(out, " with bias {}", self.mip_lod_bias)?;
        }
        self.max_anisotropy.iter().try_for_each(|most| write!(out, ", anisotropy {most}"))?;
        self.compare_op.iter().try_for_each(|op| write!(out, ", {op}"))?;
        if modes.iter().any(|mode| mode == "CLAMP_TO_BORDER") {
            write!(out, ", {}", self.border_color)?;
            self.custom_border_color.iter().flatten().try_for_each(|bits| write!(out, " {bits:#x}"))?;
        }
        Ok(())
    }
}

impl DescriptorReport {
    /// The lines that only a draw with heaps has.
    fn write_mapping(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let stages =
            Vec::from_iter(self.stages.iter().map(|it| it.trim_start_matches("VK_SHADER_STAGE_").replace("_BIT", "")));
        let place = match (self.source, self.heap_offset) {
            _ if stages.is_empty() => None,
            (SetSource::HeapData, Some(offset)) => Some(format!("the resource heap's own bytes at {offset}")),
            (_, Some(offset)) => Some(format!("heap offset {offset}")),
            (SetSource::PushData, _) => Some("push data".to_owned()),
            (SetSource::ShaderRecord, _) => Some("the shader record".to_owned()),
            (SetSource::Address, _) => Some(format!("address {}", self.address.as_deref().unwrap_or("0"))),
            _ => None,
        };
        if let Some(place) = place {
            write!(out, "      mapped to {place}")?;
            self.sampler_heap_offset.iter().try_for_each(|offset| write!(out, " and sampler heap offset {offset}"))?;
            writeln!(out, " for {}", stages.join(", "))?;
        }
        self.subresources.iter().try_for_each(|subresources| writeln!(out, "      {subresources}"))?;
        match &self.sampler_state {
            Some(state) => writeln!(out, "      {state}")?,
            None if self.sampler_heap_offset.is_some() => writeln!(out, "      no known sampler is there")?,
            None => {}
        }
        self.device_writer
            .iter()
            .try_for_each(|place| writeln!(out, "      the device may have changed it, in {place}"))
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
            _ if self.unresolved.is_some() => write!(out, "not known, since {}", self.unresolved.unwrap_or_default())?,
            _ if self.unrecognised && self.source == SetSource::Heap => {
                write!(out, "bytes that no call wrote as a descriptor of this type")?;
            }
            _ if self.unrecognised => write!(out, "bytes that no vkGetDescriptorEXT gave")?,
            (None, Some(address), _) => write!(out, "address {address}, which is in no object")?,
            (None, None, Some(data)) => write!(out, "{} bytes", data.len() / 2)?,
            (None, None, None) if self.ty == "VK_DESCRIPTOR_TYPE_SAMPLER" && self.sampler_state.is_some() => {
                write!(out, "a sampler")?
            }
            (None, None, None) => write!(out, "null")?,
        }
        self.name.iter().try_for_each(|name| write!(out, " as \"{}\"", safe(name)))?;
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
        self.write_mapping(out)?;
        match (self.written_by, self.copy_of_call) {
            (Some(place), Some(first)) => writeln!(out, "      copied by {place}, first written by call {first}")?,
            (Some(place), None) => writeln!(out, "      written by {place}")?,
            (None, _) => {}
        }
        self.stored.iter().try_for_each(|stored| writeln!(out, "      stored by {stored}"))?;
        self.data.iter().try_for_each(|data| write_hex(out, data, self.element.into()))?;
        self.contents.iter().try_for_each(|contents| contents.write(out, self.effective_offset.unwrap_or(0)))?;
        self.variable
            .iter()
            .try_for_each(|name| writeln!(out, "      the shader calls it {}", crate::text::safe(name)))?;
        let mut members = self.members.iter();
        members.try_for_each(|it| writeln!(out, "        {} {} = {}", it.ty, crate::text::safe(&it.name), it.text()))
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
