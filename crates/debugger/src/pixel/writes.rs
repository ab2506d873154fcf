//! The commands that can write a spot, and where a transfer takes it from.

use ash::vk::{self, ImageAspectFlags as Aspect};
use serde::Serialize;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Decoder, Id, Value};
use vkreplay_state::effects::{self, Contents, Effect, Kinds, kinds};

use super::spot::{Place, Spot};
use crate::frame::{Frame, Moment, Role, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Draw,
    Clear,
    Copy,
    Blit,
    Resolve,
    /// Any other command.
    Write,
}

pub(super) struct Write {
    pub step: usize,
    pub action: Action,
    /// When the spot last has its earlier value.
    pub before: Moment,
    pub source: Option<Spot>,
}

impl Write {
    /// Otherwise only a change of the value shows that it writes the spot.
    pub fn is_certain(&self) -> bool {
        !matches!(self.action, Action::Draw | Action::Write)
    }
}

/// Among the steps before `end`.
pub(super) fn writes(frame: &Frame, spot: &Spot, end: usize) -> Vec<Write> {
    let mut decoder = Decoder::default();
    let of_step = |step: usize| {
        let call = frame.steps[step].call.call();
        kinds(call.command).intersects(Kinds::EFFECTS).then_some(())?;
        Finder { frame, spot, step }.write(decoder.typed(&call).ok()?)
    };
    (0..end).filter_map(of_step).collect()
}

struct Finder<'a> {
    frame: &'a Frame,
    spot: &'a Spot,
    step: usize,
}

/// A box of texels in an image. Its corners may be in any order, as in a blit.
#[derive(Clone, Copy)]
struct Region(vk::ImageSubresourceLayers, [vk::Offset3D; 2]);

impl Region {
    fn new(layers: vk::ImageSubresourceLayers, near: vk::Offset3D, size: vk::Extent3D) -> Self {
        let [x, y, z] = [(near.x, size.width), (near.y, size.height), (near.z, size.depth)]
            .map(|(at, side)| at.saturating_add_unsigned(side));
        Self(layers, [near, vk::Offset3D { x, y, z }])
    }

    /// Both ends along x, y, and the layers or slices.
    fn ends(self, image: &View) -> [[i64; 2]; 3] {
        let (first, [near, far]) = (self.0.base_array_layer, self.1);
        let layers = [first, first.saturating_add(self.0.layer_count).min(image.info.layers)].map(i64::from);
        let [x, y, z] = [[near.x, far.x], [near.y, far.y], [near.z, far.z]].map(|ends| ends.map(i64::from));
        [x, y, if image.is_volume() { z } else { layers }]
    }
}

impl Finder<'_> {
    fn found(&self, action: Action, source: Option<Spot>) -> Option<Write> {
        Some(Write { step: self.step, action, before: Moment::Before(self.step), source })
    }

    fn is_its(&self, id: Id) -> bool {
        self.frame.object(id, self.step).is_some_and(|object| std::rc::Rc::ptr_eq(object, &self.spot.resource))
    }

    fn write(&self, call: Call<Value>) -> Option<Write> {
        macro_rules! between_images {
            ($action:ident, $info:expr, $it:ident => $from:expr, $to:expr) => {
                $info.regions().iter().rev().find_map(|$it| {
                    self.between_images(Action::$action, ($info.src_image(), $from), ($info.dst_image(), $to))
                })
            };
        }
        macro_rules! of_one_size {
            ($action:ident, $info:expr $(, $get:tt)?) => {
                between_images!($action, $info, it =>
                    Region::new(it.src_subresource$($get)?, it.src_offset$($get)?, it.extent$($get)?),
                    Region::new(it.dst_subresource$($get)?, it.dst_offset$($get)?, it.extent$($get)?))
            };
        }
        macro_rules! with_buffer {
            ($method:ident, $info:expr, $from:ident, $to:ident $(, $get:tt)?) => {
                $info.regions().iter().rev().find_map(|it| {
                    let region = Region::new(it.image_subresource$($get)?, it.image_offset$($get)?, it.image_extent$($get)?);
                    let rows = (it.buffer_offset$($get)?, [it.buffer_row_length$($get)?, it.buffer_image_height$($get)?]);
                    self.$method($info.$from(), $info.$to(), region, rows)
                })
            };
        }
        match call {
            Call::CmdCopyImage(call) => of_one_size!(Copy, call),
            Call::CmdCopyImage2(call) => of_one_size!(Copy, call.copy_image_info(), ()),
            Call::CmdResolveImage(call) => of_one_size!(Resolve, call),
            Call::CmdResolveImage2(call) => of_one_size!(Resolve, call.resolve_image_info(), ()),
            Call::CmdBlitImage(call) => {
                between_images!(Blit, call, it => Region(it.src_subresource, it.src_offsets), Region(it.dst_subresource, it.dst_offsets))
            }
            Call::CmdBlitImage2(call) => between_images!(Blit, call.blit_image_info(), it =>
                Region(it.src_subresource(), it.src_offsets()), Region(it.dst_subresource(), it.dst_offsets())),
            Call::CmdCopyBufferToImage(call) => with_buffer!(upload, call, src_buffer, dst_image),
            Call::CmdCopyBufferToImage2(call) => {
                with_buffer!(upload, call.copy_buffer_to_image_info(), src_buffer, dst_image, ())
            }
            Call::CmdCopyImageToBuffer(call) => with_buffer!(read_back, call, src_image, dst_buffer),
            Call::CmdCopyImageToBuffer2(call) => {
                with_buffer!(read_back, call.copy_image_to_buffer_info(), src_image, dst_buffer, ())
            }
            _ => {
                let mut found = None;
                effects::each(call, |effect| found = self.of_effect(effect, call).or(found.take()));
                found
            }
        }
    }

    fn of_effect(&self, effect: Effect<Value>, call: Call<Value>) -> Option<Write> {
        let (frame, spot) = (self.frame, self.spot);
        let pass =
            frame.steps[self.step].pass.map(|(pass, _)| &frame.passes[pass]).filter(|pass| spot.is_within(pass.area));
        let drawn =
            pass.and_then(|_| frame.attachments(self.step).iter().find(|it| it.is_drawn() && spot.is_in(&it.view)));
        match effect.by_buffer(|address, size| frame.objects.addresses.find(address, size)) {
            Effect::Draw(_) if drawn.is_some() || spot.resource.is_storage() => self.found(Action::Draw, None),
            Effect::BeginRenderPass(_) | Effect::BeginRendering(_) => {
                pass?.subpasses.iter().flatten().find(|it| it.is_cleared && spot.is_in(&it.view))?;
                self.found(Action::Clear, None)
            }
            Effect::ClearAttachments => {
                let (Call::CmdClearAttachments(call), Role::Drawn(slot)) = (call, drawn?.role) else { return None };
                let is_it = |it: vk::ClearAttachment| {
                    it.aspect_mask.contains(spot.aspect) && slot.is_none_or(|slot| slot == it.color_attachment)
                };
                (call.attachments().iter().any(is_it) && call.rects().iter().any(|it| spot.is_within(it.rect)))
                    .then_some(())?;
                self.found(Action::Clear, None)
            }
            Effect::EndPass => {
                let (pass, Place::Texel { x, y, layer, .. }) = (pass?, spot.place) else { return None };
                let (subpass, resolved) = pass
                    .subpasses
                    .iter()
                    .rev()
                    .find_map(|all| Some((all, all.iter().find(|it| !it.is_drawn() && spot.is_in(&it.view))?)))?;
                let Role::Resolved(slot) = resolved.role else { return None };
                let source = subpass
                    .iter()
                    .find(|it| it.role == Role::Drawn(slot) && it.aspect() == spot.aspect)
                    .and_then(|it| {
                        let layer = layer - resolved.view.range.base_array_layer + it.view.range.base_array_layer;
                        Spot::in_image(
                            &it.view.image,
                            spot.aspect,
                            it.view.range.base_mip_level,
                            [x, y, layer].map(i64::from),
                        )
                    });
                // Each look into the pass resolves it.
                Some(Write { step: self.step, action: Action::Resolve, before: Moment::Before(pass.begin), source })
            }
            Effect::WriteImage(image, range) if self.is_its(image) => {
                let view = spot.resource.view()?;
                let range = if view.is_volume() { range.layer_count(vk::REMAINING_ARRAY_LAYERS) } else { range };
                let is_clear = matches!(call, Call::CmdClearColorImage(_) | Call::CmdClearDepthStencilImage(_));
                self.found(if is_clear { Action::Clear } else { Action::Write }, None)
                    .filter(|_| spot.is_in(&View { range, ..view }))
            }
            Effect::WriteBuffer(write) if self.is_its(write.buffer) => {
                let inside = spot.bytes()?.start.checked_sub(write.offset).filter(|inside| *inside < write.size)?;
                match write.contents {
                    Contents::Word(_) => self.found(Action::Clear, None),
                    Contents::Bytes(_) => self.found(Action::Copy, None),
                    Contents::Buffer(from, offset) => {
                        self.found(Action::Copy, self.in_buffer(from, offset.saturating_add(inside)))
                    }
                    _ => self.found(Action::Write, None),
                }
            }
            Effect::WriteFromAddress(_) | Effect::WriteAnyAddress
                if spot.bytes().is_some() && spot.resource.is_storage() =>
            {
                self.found(Action::Write, None)
            }
            _ => None,
        }
    }

    fn in_buffer(&self, buffer: Id, offset: u64) -> Option<Spot> {
        Some(Spot {
            resource: self.frame.object(buffer, self.step)?.clone(),
            place: Place::Offset(offset),
            ..*self.spot
        })
    }

    /// How far along each side of a region of its image the middle of the spot is, from 0 to 1, and the lengths of the sides.
    fn within(&self, image: Id, region: Region) -> Option<([f64; 3], [u64; 3])> {
        let Place::Texel { level, layer, x, y } = self.spot.place else { return None };
        (self.is_its(image) && region.0.mip_level == level && region.0.aspect_mask.contains(self.spot.aspect))
            .then_some(())?;
        let (ends, at) = (region.ends(&self.spot.resource.view()?), [x, y, layer]);
        let parts: [f64; 3] = std::array::from_fn(|axis| {
            (f64::from(at[axis]) + 0.5 - ends[axis][0] as f64) / (ends[axis][1] - ends[axis][0]) as f64
        });
        parts
            .iter()
            .all(|part| (0.0..1.0).contains(part))
            .then_some((parts, ends.map(|[near, far]| near.abs_diff(far))))
    }

    fn between_images(
        &self,
        action: Action,
        (source, mut from): (Id, Region),
        (image, mut to): (Id, Region),
    ) -> Option<Write> {
        let source = self.frame.object(source, self.step).and_then(|source| source.view());
        // A copy between slices and layers has the number of either as its depth.
        if action != Action::Blit {
            from.1[1].z = from.1[1].z.max(from.1[0].z.saturating_add_unsigned(to.0.layer_count.min(1 << 16)));
            to.1[1].z = to.1[1].z.max(to.1[0].z.saturating_add_unsigned(from.0.layer_count.min(1 << 16)));
        }
        let (parts, _) = self.within(image, to)?;
        let source = source.and_then(|source| {
            let ends = from.ends(&source);
            let at = std::array::from_fn(|axis| {
                (ends[axis][0] as f64 + parts[axis] * (ends[axis][1] - ends[axis][0]) as f64).floor() as i64
            });
            let aspect =
                if from.0.aspect_mask.contains(self.spot.aspect) { self.spot.aspect } else { from.0.aspect_mask };
            Spot::in_image(&source.image, aspect, from.0.mip_level, at)
        });
        self.found(action, source)
    }

    fn upload(&self, buffer: Id, image: Id, region: Region, (start, pitches): (u64, [u32; 2])) -> Option<Write> {
        let (parts, sides) = self.within(image, region)?;
        let [x, y, z]: [u64; 3] = std::array::from_fn(|axis| (parts[axis] * sides[axis] as f64) as u64);
        let [row, rows] = [0, 1].map(|axis| sides[axis].max(pitches[axis].into()));
        let texels = z.saturating_mul(rows).saturating_add(y).saturating_mul(row).saturating_add(x);
        self.found(
            Action::Copy,
            self.in_buffer(buffer, start.saturating_add(texels.saturating_mul(self.spot.texels().bytes as u64))),
        )
    }

    fn read_back(&self, image: Id, buffer: Id, region: Region, (start, pitches): (u64, [u32; 2])) -> Option<Write> {
        let inside = self.spot.bytes().filter(|_| self.is_its(buffer))?.start.checked_sub(start)?;
        let (source, aspect): (View, Aspect) = (self.frame.object(image, self.step)?.view()?, region.0.aspect_mask);
        let ((bytes, block), ends) = (ImageFormat::of(source.format)?.block(aspect), region.ends(&source));
        if block != [1; 3] {
            return self.found(Action::Write, None);
        }
        let sides = ends.map(|[near, far]| near.abs_diff(far));
        let [row, rows] = [0, 1].map(|axis| sides[axis].max(pitches[axis].into()).max(1));
        let texels = inside / u64::from(bytes.max(1));
        let at = [texels % row, texels / row % rows, texels / row / rows];
        (0..3).all(|axis| at[axis] < sides[axis]).then_some(())?;
        let at = std::array::from_fn(|axis| ends[axis][0] + at[axis] as i64);
        self.found(Action::Copy, Spot::in_image(&source.image, aspect, region.0.mip_level, at))
    }
}
