//! A profile for the terminal: the worst of each list.

use std::fmt::{self, Display};

use vkreplay_model::text::safe;

use super::report::{Profile, Time};
use crate::text::counted;

const LISTED: usize = 10;

fn under(labels: &[String]) -> String {
    if labels.is_empty() { String::new() } else { format!(" in \"{}\"", safe(&labels.join(" > "))) }
}

impl Profile {
    fn table<T>(
        &self,
        out: &mut fmt::Formatter,
        (title, rows): (&str, &[T]),
        time: impl Fn(&T) -> Time,
        name: impl Fn(&T) -> String,
    ) -> fmt::Result {
        let mut rows = Vec::from_iter(rows);
        rows.sort_by(|one, other| time(other).weight().total_cmp(&time(one).weight()));
        let total = self.total().gpu_ms.max(f64::MIN_POSITIVE);
        match self.good_device {
            _ if rows.is_empty() => return Ok(()),
            Some(_) => writeln!(out, "\n   good ms     bad ms     change  {title}")?,
            None => writeln!(out, "\n        ms   share  {title}")?,
        }
        for row in rows.iter().take(LISTED) {
            let time @ Time { gpu_ms, good_gpu_ms } = time(row);
            match good_gpu_ms {
                Some(good) => writeln!(out, "{good:10.3} {gpu_ms:10.3} {:+10.3}  {}", time.weight(), name(row))?,
                None => writeln!(out, "{gpu_ms:10.3} {:6.1}%  {}", 100.0 * gpu_ms / total, name(row))?,
            }
        }
        if rows.len() > LISTED { writeln!(out, "  and {} more, in --json", rows.len() - LISTED) } else { Ok(()) }
    }

    fn total(&self) -> Time {
        self.frames.iter().map(|frame| frame.time).sum()
    }
}

impl Display for Profile {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (total, device) = (self.total(), self.device.to_string());
        writeln!(out, "{} in {}", counted(self.draws.len(), "draw"), counted(self.frames.len(), "frame"))?;
        if let Some(good) = &self.good_device {
            writeln!(out, "good: {:.3} ms on {}", total.good_gpu_ms.unwrap_or(0.0), safe(&good.to_string()))?;
            write!(out, "bad:  ")?;
        }
        writeln!(out, "{:.3} ms on {}", total.gpu_ms, safe(&device))?;
        if self.frames.len() > 1 {
            self.table(out, ("frames", &self.frames), |it| it.time, |it| format!("frame {}", it.frame))?;
        }
        self.table(
            out,
            ("passes", &self.passes),
            |it| it.time,
            |it| format!("frame {}, pass {}: {}{}", it.frame, it.pass, counted(it.draws, "draw"), under(&it.labels)),
        )?;
        self.table(
            out,
            ("draws", &self.draws),
            |it| it.time,
            |it| format!("frame {}, draw {}: {}{}", it.frame, it.draw, it.name, under(&it.labels)),
        )?;
        self.table(
            out,
            ("shaders, each with the whole time of its draws", &self.shaders),
            |it| it.time,
            |it| format!("{} {}: {}", it.hash, it.stage, counted(it.draws, "draw")),
        )
    }
}
