//! Compares pictures that need only be close, as those of two drivers are.

use std::fs;
use std::path::PathBuf;

use crate::{Lab, Program};

/// A folder in which the witness saves each frame that reaches the screen.
pub struct Pictures(PathBuf);

impl Lab {
    /// A variant whose next run leaves its pictures.
    pub fn keeping_pictures(&self) -> (Self, Pictures) {
        let folder = self.fresh_path("pictures", "d");
        fs::create_dir(&folder).expect("the scratch folder is writable");
        (self.env("WITNESS_DIR", &folder), Pictures(folder))
    }

    /// Writes this driver's profile for `capture --for`, and gives its path.
    pub fn profile(&self) -> String {
        let path = self.fresh_path("profile", "json").display().to_string();
        self.without_display().run(&Program::new("vulkaninfo").args(["--json", "-o", &path])).succeeds();
        path
    }
}

impl Pictures {
    /// The lowest peak signal-to-noise ratio, in decibels, of the first `frames` against those of `other`. It is
    /// infinite if all are identical, and zero if one is missing or of another size.
    pub fn least_psnr(&self, other: &Self, frames: usize) -> f64 {
        self.least_psnr_after(other, 0, frames)
    }

    /// The same against the pictures of `other` that follow its first `skipped`.
    pub fn least_psnr_after(&self, other: &Self, skipped: usize, frames: usize) -> f64 {
        let psnr = |frame| {
            let [own, other] = [(self, frame), (other, frame + skipped)]
                .map(|(pictures, frame)| fs::read(pictures.0.join(format!("{frame}.ppm"))).ok());
            let (own, other) = own.zip(other).filter(|(own, other)| own.len() == other.len())?;
            let squares: u64 = own.iter().zip(&other).map(|(a, b)| u64::from(a.abs_diff(*b)).pow(2)).sum();
            Some(10.0 * (255.0 * 255.0 * own.len() as f64 / squares as f64).log10())
        };
        (1..=frames).map(|frame| psnr(frame).unwrap_or(0.0)).fold(f64::INFINITY, f64::min)
    }
}
