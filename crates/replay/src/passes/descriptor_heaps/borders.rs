//! The indices of custom border colours, which this device chooses anew.
//!
//! A sampler's descriptor may be written before its colour is registered, and may outlast several registrations. So
//! each captured index keeps one real index for good, and only the colour there changes.

use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{Decoded, color_words};

use crate::Result;
use crate::pass::{self, Below, Outgoing, SUCCESS, Structure, view};

type ColorInfo<'a> = view::SamplerCustomBorderColorCreateInfoEXT<Decoded<'a>>;

struct Registered {
    index: u32,
    color: ([u32; 4], ash::vk::Format),
}

#[derive(Default)]
pub struct Borders(FxHashMap<u32, Registered>);

fn color_of(info: ColorInfo<'_>) -> ([u32; 4], ash::vk::Format) {
    (color_words(info.custom_border_color()), info.format())
}

impl Borders {
    fn real(&mut self, captured: u32, info: ColorInfo<'_>, below: &mut Below<'_>) -> Result<&mut Registered> {
        use std::collections::hash_map::Entry;
        Ok(match self.0.entry(captured) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let alone = ash::vk::SamplerCustomBorderColorCreateInfoEXT { p_next: std::ptr::null(), ..info.raw() };
                entry.insert(Registered {
                    index: below.register_custom_border_color_ext(&alone, false)?,
                    color: color_of(info),
                })
            }
        })
    }

    /// The call's output has the captured index.
    pub fn register(
        &mut self,
        call: view::RegisterCustomBorderColorEXT<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let real = self.real(call.index(), call.border_color(), below)?;
        if std::mem::replace(&mut real.color, color_of(call.border_color())) != real.color {
            below.unregister_custom_border_color_ext(real.index)?;
            call.set_request_index(true);
            call.set_index(real.index);
            pass::check(vkreplay_formats::Command::RegisterCustomBorderColorEXT, below.forward(call)?)?;
        }
        Ok(SUCCESS)
    }

    /// Puts the real index into a sampler's create info.
    pub fn translate(&mut self, sampler: view::SamplerCreateInfo<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let index = sampler.chained::<view::SamplerCustomBorderColorIndexCreateInfoEXT>();
        if let Some((index, color)) = index.zip(sampler.chained::<view::SamplerCustomBorderColorCreateInfoEXT>()) {
            index.set_index(self.real(index.index(), color, below)?.index);
        }
        Ok(())
    }

    pub fn destroy(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.0.drain().try_for_each(|(_, real)| below.unregister_custom_border_color_ext(real.index))
    }
}
