//! The indices of custom border colours, which this device chooses anew.
//!
//! The captured index cannot say which colour is meant: a descriptor may be written before its colour is registered,
//! and lavapipe gives every colour the index 0. A sampler names its colour as well, so each colour is registered here
//! once, and stays for as long as the device has room.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{Decoded, color_words};

use crate::pass::{Below, Outgoing, Structure, view};
use crate::{Cause, Error, Result};

type ColorInfo<'a> = view::SamplerCustomBorderColorCreateInfoEXT<Decoded<'a>>;
type Color = ([u32; 4], vk::Format);

#[derive(Default)]
pub struct Borders {
    /// The real index of each colour.
    indices: FxHashMap<Color, u32>,
    /// For each captured index: how often it is registered, and with which colours.
    registered: FxHashMap<u32, (u32, Vec<Color>)>,
}

fn color_of(info: ColorInfo<'_>) -> Color {
    (color_words(info.custom_border_color()), info.format())
}

impl Borders {
    /// The call's output has the captured index.
    pub fn register(&mut self, call: view::RegisterCustomBorderColorEXT<Decoded<'_>>) {
        let (count, colors) = self.registered.entry(call.index()).or_default();
        *count += 1;
        colors.push(color_of(call.border_color()));
    }

    pub fn unregister(&mut self, captured: u32) {
        match self.registered.get_mut(&captured) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(self.registered.remove(&captured)),
        }
    }

    /// Gives up the colours that the program has no more, and says whether there were any.
    fn make_room(&mut self, below: &mut Below<'_>) -> Result<bool> {
        let is_registered = |color: &Color| self.registered.values().any(|(_, colors)| colors.contains(color));
        let unused: Vec<_> = self.indices.extract_if(|color, _| !is_registered(color)).collect();
        unused.iter().try_for_each(|(_, index)| below.unregister_custom_border_color_ext(*index))?;
        Ok(!unused.is_empty())
    }

    fn index_of(&mut self, info: ColorInfo<'_>, below: &mut Below<'_>) -> Result<u32> {
        if let Some(index) = self.indices.get(&color_of(info)) {
            return Ok(*index);
        }
        let alone = vk::SamplerCustomBorderColorCreateInfoEXT { p_next: std::ptr::null(), ..info.raw() };
        let index = match below.register_custom_border_color_ext(&alone, false) {
            Err(error) if matches!(error.cause(), Cause::Driver(_, vk::Result::ERROR_TOO_MANY_OBJECTS)) => {
                if !self.make_room(below)? {
                    return Err(Error::lacking("room for this many custom border colours"));
                }
                below.report.warn(
                    "the device has run out of custom border colours; a sampler whose colour is registered again may \
                     have another's unless its descriptor is written again too",
                );
                below.register_custom_border_color_ext(&alone, false)?
            }
            index => index?,
        };
        self.indices.insert(color_of(info), index);
        Ok(index)
    }

    /// Puts the real index into a sampler's create info, and gives it.
    pub fn translate(&mut self, sampler: view::SamplerCreateInfo<Decoded<'_>>, below: &mut Below<'_>) -> Result<u32> {
        let index = sampler.chained::<view::SamplerCustomBorderColorIndexCreateInfoEXT>();
        let Some((index, color)) = index.zip(sampler.chained::<view::SamplerCustomBorderColorCreateInfoEXT>()) else {
            return Ok(0);
        };
        index.set_index(self.index_of(color, below)?);
        Ok(index.index())
    }

    pub fn destroy(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.indices.drain().try_for_each(|(_, index)| below.unregister_custom_border_color_ext(index))
    }
}
