//! The device under test, and the names that suites and baselines know it by.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    /// Its place in the loader's list, as `--gpu` takes it.
    pub index: usize,
    pub name: String,
    pub driver: String,
    pub driver_version: String,
}

impl Device {
    /// The name of its folder of baselines: the driver and the device, without version numbers.
    pub fn folder_name(&self) -> String {
        let text = format!("{} {}", self.driver, self.name).to_lowercase();
        let has_version = |text: &str| {
            text.as_bytes().windows(3).any(|run| run[0].is_ascii_digit() && run[1] == b'.' && run[2].is_ascii_digit())
        };
        // A bracket with a version describes the build, as in "llvmpipe (LLVM 15.0.6, 256 bits)".
        let parts = text.split_inclusive(['(', ')']).filter(|part| !(part.ends_with(')') && has_version(part)));
        let words = parts.flat_map(str::split_whitespace).filter(|word| !has_version(word));
        let mut kept: Vec<&str> = Vec::new();
        for word in words.flat_map(|word| word.split(|letter: char| !letter.is_alphanumeric())) {
            if !["", "r", "tm"].contains(&word) && !kept.contains(&word) {
                kept.push(word);
            }
        }
        if kept.is_empty() { "unnamed".to_owned() } else { kept.join("-").chars().take(100).collect() }
    }

    /// Whether `pattern` is `*`, or a part of the driver's, the device's or the folder's name in any case.
    pub fn matches(&self, pattern: &str) -> bool {
        // Mesa's software driver gives the name of its OpenGL sibling.
        let pattern = pattern.to_lowercase().replace("lavapipe", "llvmpipe");
        pattern == "*"
            || [&self.driver, &self.name, &self.folder_name()].iter().any(|name| name.to_lowercase().contains(&pattern))
    }
}

impl Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let driver = format!("{} {}", self.driver, self.driver_version);
        match driver.trim() {
            "" => out.write_str(&self.name),
            driver => write!(out, "{}, {driver}", self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folders_go_by_driver_and_device_but_not_by_version() {
        for (driver, name, folder) in [
            ("llvmpipe", "llvmpipe (LLVM 15.0.6, 256 bits)", "llvmpipe"),
            ("llvmpipe", "llvmpipe (LLVM 19.1.7, 128 bits)", "llvmpipe"),
            ("radv", "AMD Radeon RX 6800 (RADV NAVI21)", "radv-amd-radeon-rx-6800-navi21"),
            (
                "Intel open-source Mesa driver",
                "Intel(R) UHD Graphics 620 (KBL GT2)",
                "intel-open-source-mesa-driver-uhd-graphics-620-kbl-gt2",
            ),
            ("", "../..", "unnamed"),
        ] {
            assert_eq!(Device { driver: driver.into(), name: name.into(), ..Device::default() }.folder_name(), folder);
        }
    }
}
