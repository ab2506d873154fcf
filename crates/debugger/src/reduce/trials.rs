//! Making a smaller trace on the good side, and seeing whether it still shows the fault.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::bisect::{Finding, Options, shows_again};
use crate::cut::Cut;
use crate::worker::{DEFAULT_TIMEOUT, Job, Launch, Replayed, Task};
use crate::{Error, Output, Picture};

/// A smaller trace.
#[derive(Default)]
pub(super) struct Trial {
    pub path: PathBuf,
    pub bytes: u64,
    pub warnings: Vec<String>,
    /// What the good side gave, once it is judged.
    pub hashes: BTreeMap<Output, u64>,
    pub is_blank: bool,
    /// The first picture of each side.
    pub pictures: Option<[Picture; 2]>,
}

pub(super) struct Trials<'a> {
    pub options: &'a Options,
    /// Without one, a trace counts if the good side replays it.
    pub finding: Option<&'a Finding>,
    pub announce: &'a (dyn Fn(&str) + Sync),
    gpu: usize,
    count: Cell<u32>,
}

fn launch(options: &Options) -> Launch<'_> {
    Launch { env: &options.good.env, timeout: options.timeout.unwrap_or(DEFAULT_TIMEOUT), patience: None }
}

impl<'a> Trials<'a> {
    pub fn new(
        options: &'a Options,
        finding: Option<&'a Finding>,
        announce: &'a (dyn Fn(&str) + Sync),
    ) -> Result<Self, Error> {
        let gpu = match finding {
            Some(finding) => finding.good.index,
            None => launch(options).device(options.good.gpu.as_deref())?.index,
        };
        Ok(Self { options, finding, announce, gpu, count: Cell::new(0) })
    }

    pub fn trim(&self, trace: &Path, first: u64, last: u64) -> Result<Trial, Error> {
        self.make(trace, Job { frames: vec![(first, last)], ..Job::default() }, Task::Trim)
    }

    /// `None` if the cut does not count. Without a fault, there is nothing else to try.
    pub fn attempt(&self, frame: &Trial, cut: &Cut) -> Result<Option<Trial>, Error> {
        match self
            .make(&frame.path, Job::default(), |path| Task::Cut(Box::new(cut.clone()), path))
            .and_then(|trial| self.judge(trial))
        {
            Err(Error::Failed(why)) if self.finding.is_some() || cut.reach.is_some() => {
                (self.announce)(&format!("that cut is of no use: {why}"));
                Ok(None)
            }
            outcome => outcome,
        }
    }

    pub fn judge(&self, trial: Trial) -> Result<Option<Trial>, Error> {
        let (good, bad) = match self.finding {
            Some(finding) => match shows_again(&trial.path, self.options, finding)? {
                Some([good, bad]) => (good, Some(bad)),
                None => return Ok(None),
            },
            None => (self.run(&trial.path, Job { frames: vec![(1, 1)], ..Job::default() })?, None),
        };
        let first = |side: &Replayed| side.picture_of(Output::Frame(1, 1));
        let picture = first(&good);
        let is_blank = picture.as_ref().is_some_and(|it| it.pixels.iter().all(|pixel| *pixel == it.pixels[0]));
        let pictures = picture.zip(bad.as_ref().and_then(first)).map(Into::into);
        Ok(Some(Trial { hashes: good.hashes, is_blank: is_blank && pictures.is_none(), pictures, ..trial }))
    }

    fn make(&self, trace: &Path, job: Job, task: impl FnOnce(PathBuf) -> Task) -> Result<Trial, Error> {
        let path = self.options.folder.join(format!("{}.bin", self.count.replace(self.count.get() + 1)));
        let made = self.run(trace, Job { task: task(path.clone()), ..job })?;
        let bytes = path.metadata().map_err(|cause| Error::unreadable(&path, cause))?.len();
        Ok(Trial { path, bytes, warnings: made.warnings, ..Trial::default() })
    }

    fn run(&self, trace: &Path, job: Job) -> Result<Replayed, Error> {
        let replayed = launch(self.options).run(Some(trace), &Job { gpu: Some(self.gpu.to_string()), ..job })?;
        match replayed.ending.status() {
            Some(_) => Err(replayed.ending.error(replayed.ending.to_string())),
            None => Ok(replayed),
        }
    }
}
