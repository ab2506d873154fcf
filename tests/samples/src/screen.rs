//! Turns a sample's words into a frame, and checks them.

use crate::swapchain::Swapchain;
use crate::{Buffer, Commands, Gpu, Kernel, Layout, Memory, Outcome, Submit, expect_words};
use std::collections::HashMap;
use std::ops::RangeInclusive;

const SIDE: u32 = 64;
const MOST_PIXELS: usize = 128 * 128;
const MOST_WORDS: usize = 1 << 16;

/// A painted swapchain image that has not been presented yet.
pub struct Drawn {
    index: u32,
    picture: Vec<u32>,
}

/// A window, or with [`need::WINDOWLESS`](crate::need::WINDOWLESS) the same painting and checking without one.
pub struct Screen<'a> {
    gpu: &'a Gpu,
    swapchain: Option<Swapchain<'a>>,
    paint: Kernel,
    picture: Buffer,
    /// The picture, then the words that it was made from.
    readback: Buffer,
    pixels: usize,
    frames: u32,
    drawn: u32,
    presented: Vec<u32>,
    /// Off for a driver that does no work: nothing is compared and nothing is awaited on screen.
    pub checked: bool,
    /// Paints the words that the sample expects in place of the device's, which gives the picture that it should show.
    pub shows_expected: bool,
    /// Set for a sample that paints only one row of an image that it has painted before: what each one holds.
    pub kept_pictures: Option<HashMap<u32, Vec<u32>>>,
}

impl<'a> Screen<'a> {
    pub fn new(gpu: &'a Gpu, frames: u32) -> Outcome<Self> {
        let swapchain = (!gpu.windowless).then(|| Swapchain::new(gpu, SIDE, SIDE)).transpose()?;
        let picture = gpu.buffer(MOST_PIXELS, Memory::Device);
        let readback = gpu.buffer(MOST_PIXELS + MOST_WORDS, Memory::Coherent);
        let paint = Kernel::new(gpu, shader!("paint.comp"), &[(&picture).into(), (&picture).into()], 0);
        let pixels = (SIDE * SIDE) as usize;
        Ok(Self {
            gpu,
            swapchain,
            paint,
            picture,
            readback,
            pixels,
            frames,
            drawn: 0,
            presented: Vec::new(),
            checked: true,
            shows_expected: false,
            kept_pictures: None,
        })
    }

    /// A screen with the same settings on another device.
    pub fn another<'b>(&self, gpu: &'b Gpu) -> Outcome<Screen<'b>> {
        let mut screen = Screen::new(gpu, self.frames)?;
        (screen.checked, screen.shows_expected) = (self.checked, self.shows_expected);
        Ok(screen)
    }

    /// The numbers of the frames to show, from 1.
    pub fn frames(&self) -> RangeInclusive<u32> {
        1..=self.frames
    }

    /// Presents a picture of the first words of `buffer`, and fails unless they are `expected`.
    pub fn show(&mut self, buffer: &Buffer, expected: &[u32]) -> Outcome {
        self.show_from(buffer, 0, expected)
    }

    pub fn show_from(&mut self, buffer: &Buffer, first: usize, expected: &[u32]) -> Outcome {
        let drawn = self.draw(buffer, first, expected)?;
        self.present(drawn);
        Ok(())
    }

    /// The first half of [`Screen::show_from`]: acquires, paints, waits and checks.
    pub fn draw(&mut self, buffer: &Buffer, first: usize, expected: &[u32]) -> Outcome<Drawn> {
        assert!((1..=MOST_WORDS).contains(&expected.len()), "a picture shows 1 to {MOST_WORDS} words");
        self.drawn += 1;
        let stand_in = self.shows_expected.then(|| self.gpu.mapped(expected, Default::default()));
        let (buffer, first) = stand_in.as_ref().map_or((buffer, first), |words| (words, 0));
        self.paint.rebind(self.gpu, 1, buffer);
        let paint = |commands: Commands| {
            commands.bind_sets(self.paint.layout, 0, &[self.paint.set], &[]);
            commands.push(self.paint.layout, &[first as u32, expected.len() as u32, self.pixels as u32, self.drawn]);
            commands.dispatch(self.paint.pipeline, self.pixels.div_ceil(64) as u32);
            commands.copy(&self.picture, 0, &self.readback, 0, self.pixels);
            commands.copy(buffer, first, &self.readback, MOST_PIXELS, expected.len());
        };
        let (mut index, mut band) = (0, None);
        if let Some(swapchain) = &self.swapchain {
            index = swapchain.acquire();
            let (image, painted) = &swapchain.images[index as usize];
            let submit =
                Submit { wait: Some((swapchain.acquired, 0)), signal: Some((*painted, 0)), ..Submit::default() };
            let (mut region, mut from) = (image.region(0, 0, 0), Layout::UNDEFINED);
            if self.kept_pictures.as_ref().is_some_and(|kept| kept.contains_key(&index)) {
                let top = self.drawn % SIDE;
                (region.image_offset.y, region.image_extent.height) = (top as i32, 1);
                (from, band) = (Layout::PRESENT_SRC_KHR, Some((top * SIDE) as usize));
            }
            self.gpu.run_with(submit, |commands| {
                paint(commands);
                commands.transition(image, from, Layout::TRANSFER_DST_OPTIMAL);
                commands.to_image(&self.picture, image, Layout::TRANSFER_DST_OPTIMAL, &[region]);
                commands.transition(image, Layout::TRANSFER_DST_OPTIMAL, Layout::PRESENT_SRC_KHR);
            });
        } else {
            self.gpu.run(paint);
        }
        self.check(&self.readback.read(MOST_PIXELS, expected.len()), expected)?;
        let mut picture = self.readback.read(0, self.pixels);
        if let Some(pictures) = &mut self.kept_pictures {
            let kept = pictures.entry(index).or_insert_with(|| picture.clone());
            band.into_iter()
                .for_each(|start| kept[start..][..SIDE as usize].copy_from_slice(&picture[..SIDE as usize]));
            picture.clone_from(kept);
        }
        Ok(Drawn { index, picture })
    }

    pub fn present(&mut self, drawn: Drawn) {
        self.swapchain.iter().for_each(|swapchain| swapchain.present(drawn.index));
        self.presented = drawn.picture;
    }

    /// Fails unless words that the host read for itself are as `expected`.
    pub fn check(&self, found: &[u32], expected: &[u32]) -> Outcome {
        if self.checked { expect_words(&format!("frame {}", self.drawn), found, expected) } else { Ok(()) }
    }

    /// Waits until the last presented frame is on screen.
    pub fn settle(&mut self) {
        let picture = std::mem::take(&mut self.presented);
        if self.checked && !picture.is_empty() {
            self.swapchain.iter().for_each(|swapchain| swapchain.wait_until_shown(&picture));
        }
    }

    /// Resizes the window and makes the swapchain anew.
    pub fn resize(&mut self, width: u32, height: u32) -> Outcome {
        self.settle();
        self.pixels = (width * height) as usize;
        assert!(self.pixels <= MOST_PIXELS, "a picture has at most {MOST_PIXELS} pixels");
        self.swapchain.as_mut().map_or(Ok(()), |swapchain| swapchain.resize(width, height))
    }
}

impl Drop for Screen<'_> {
    fn drop(&mut self) {
        self.settle();
    }
}
