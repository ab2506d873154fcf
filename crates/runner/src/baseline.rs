//! What a trace gave on a known-good driver: a folder with `hashes.txt` and a PNG of each frame.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};
pub use vkreplay_debugger::Output;

use crate::text::shown;
use crate::{Error, files};

const FILE: &str = "hashes.txt";
const MAGIC: &str = "vkreplay-baseline";
const VERSION: u32 = 1;
const MADE_BY: &str = "# made by ";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Baseline {
    /// `None` marks a buffer that changes from run to run, as one with addresses or timestamps does.
    pub hashes: BTreeMap<Output, Option<u64>>,
    /// The size of the trace, to notice when it was captured anew.
    pub trace_bytes: Option<u64>,
    pub run_milliseconds: Option<u64>,
    pub frame_milliseconds: Option<f64>,
    pub made_by: Option<Maker>,
}

/// It is kept as JSON in a comment, so releases that do not know it still read the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Maker {
    pub driver: String,
    /// Those that chose or tuned the driver.
    pub variables: BTreeMap<String, String>,
}

impl Baseline {
    /// The folder of the trace called `name`, which stays below `baselines` whatever the name.
    pub(crate) fn folder(baselines: &Path, name: &str) -> PathBuf {
        let name = name.replace(|letter: char| letter.is_control() || "\\:*?\"<>|".contains(letter), "_");
        let parts = name.split('/').filter(|part| !["", "."].contains(part));
        let parts: Vec<_> = parts.map(|part| if part == ".." { "_" } else { part }).collect();
        baselines.join(parts.join("/") + ".baseline")
    }

    /// `None` if there is no baseline.
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>, Error> {
        let path = folder.join(FILE);
        match vkreplay_text::read(&path) {
            Ok(text) => {
                Self::parse(&text).map(Some).map_err(|fault| Error::Usage(format!("{}: {fault}", shown(&path))))
            }
            Err(vkreplay_text::Error::Io(cause)) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::unreadable(&path, cause)),
        }
    }

    /// Replaces the folder. `picture` gives the PNG that has a hash.
    pub(crate) fn write(&self, folder: &Path, picture: impl Fn(u64) -> PathBuf) -> Result<(), Error> {
        files::replace_folder(folder, |new| {
            for (output, hash) in self.hashes.iter().filter(|(output, _)| output.frame().is_some()) {
                hash.map(|hash| fs::copy(picture(hash), new.join(output.png_name()))).transpose()?;
            }
            fs::write(new.join(FILE), self.to_string())
        })
    }

    fn parse(text: &str) -> Result<Self, String> {
        let lines = (1..).zip(text.lines()).map(|(number, line)| (number, line.split_whitespace().collect::<Vec<_>>()));
        let mut lines = lines.filter(|(_, words)| words.first().is_some_and(|word| !word.starts_with('#')));
        match lines.next().as_ref().map(|(_, words)| words.as_slice()) {
            Some(&[MAGIC, version]) if version.parse::<u32>().is_ok_and(|version| version <= VERSION) => {}
            Some(&[MAGIC, _]) => return Err("the baseline is of a later version; install a newer vkreplay".to_owned()),
            _ => return Err(format!("it does not start with `{MAGIC}`; write it anew with --update")),
        }
        let made_by = text.lines().find_map(|line| serde_json::from_str(line.strip_prefix(MADE_BY)?).ok());
        let mut baseline = Self { made_by, ..Self::default() };
        for (number, words) in lines {
            let mistake = || format!("line {number} is malformed or repeated; mend it, or write it anew with --update");
            baseline.take_line(&words).ok_or_else(mistake)?;
        }
        Ok(baseline)
    }

    fn take_line(&mut self, words: &[&str]) -> Option<()> {
        match *words {
            ["trace-bytes", bytes] => self.trace_bytes = Some(bytes.parse().ok()?),
            ["run-ms", time] => self.run_milliseconds = Some(time.parse().ok()?),
            ["frame-ms", time] => {
                self.frame_milliseconds = Some(time.parse().ok().filter(|time: &f64| time.is_finite())?)
            }
            [kind, number, hash] => {
                let hash = if hash == "unstable" { None } else { Some(u64::from_str_radix(hash, 16).ok()?) };
                self.hashes.insert(Output::parse(kind, number)?, hash).is_none().then_some(())?;
            }
            _ => return None,
        }
        Some(())
    }
}

impl Display for Baseline {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{MAGIC} {VERSION}")?;
        let maker = self.made_by.as_ref().and_then(|maker| serde_json::to_string(maker).ok());
        maker.iter().try_for_each(|maker| writeln!(out, "{MADE_BY}{maker}"))?;
        self.trace_bytes.iter().try_for_each(|bytes| writeln!(out, "trace-bytes {bytes}"))?;
        self.run_milliseconds.iter().try_for_each(|time| writeln!(out, "run-ms {time}"))?;
        self.frame_milliseconds.iter().try_for_each(|time| writeln!(out, "frame-ms {time}"))?;
        self.hashes.iter().try_for_each(|(output, hash)| match hash {
            Some(hash) => writeln!(out, "{output} {hash:016x}"),
            None => writeln!(out, "{output} unstable"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Users keep these files, so this text must go on being read as it is.
    const VERSION_1: &str = "vkreplay-baseline 1\ntrace-bytes 9\nrun-ms 1200\nframe-ms 2.5\n\
        frame 2 00000000000000ff\nframe 2.2 0000000000000001\nbuffer 57 unstable\nimage 60 0000000000000002\n";

    #[test]
    fn version_1_is_read_and_written() {
        let baseline = Baseline::parse(VERSION_1).unwrap();
        assert_eq!(baseline.hashes[&Output::Frame(2, 1)], Some(255));
        assert_eq!(baseline.hashes[&Output::Buffer(57)], None);
        assert_eq!(baseline.to_string(), VERSION_1);
    }

    #[test]
    fn conflict_markers_repeats_and_later_versions_are_refused() {
        let fault = |text: String| Baseline::parse(&text).unwrap_err();
        assert!(fault(format!("{VERSION_1}<<<<<<< HEAD\n")).contains("line 9"));
        assert!(fault(format!("{VERSION_1}frame 2 00\n")).contains("line 9"));
        assert!(fault(VERSION_1.replace("baseline 1", "baseline 2")).contains("newer vkreplay"));
    }

    #[test]
    fn a_name_cannot_leave_the_folder() {
        assert_eq!(Baseline::folder(Path::new("b"), "/../x/./a\n.bin"), Path::new("b/_/x/a_.bin.baseline"));
    }
}
