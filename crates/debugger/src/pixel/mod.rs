//! What changed one pixel in a frame.
//!
//! The texel is copied before and after each command that can write it. Where a transfer writes it, the texel that it
//! comes from is followed in the same way. What a shader samples cannot be known, but most frames end with draws that
//! cover their target with earlier pictures. For a draw of at most two triangles, each such picture is followed at the
//! same relative place, and the result says that this is assumed.

mod history;
mod spot;
mod writes;

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::time::Duration;

use ash::vk::ImageAspectFlags as Aspect;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Decoder, Id};
use vkreplay_model::text::enumerant;

pub use self::history::{Change, Coordinates, History, Location};
use self::spot::{Place, Spot};
pub use self::writes::Action;
use self::writes::{Write, writes};
use crate::Error;
use crate::frame::{Frame, Moment};
use crate::inputs::{Inputs, Part};
use crate::session::{NOT_COPIED, Session};
use crate::worker::Side;

/// Each costs a replay.
const MOST_ROUNDS: usize = 6;
const MOST_TRAILS: usize = 64;
/// In each round. Each costs a reading of the trace.
const MOST_SAMPLING_DRAWS: usize = 4;

pub struct Options {
    pub frame: u64,
    pub at: [u32; 2],
    /// An image's id. Without it, the one that the frame presents.
    pub image: Option<u32>,
    pub level: u32,
    pub layer: u32,
    pub stencil: bool,
    pub side: Side,
    pub timeout: Option<Duration>,
}

/// The history of one spot up to a step.
struct Trail {
    spot: Spot,
    end: usize,
    sampled_by: Option<u64>,
}

type Reading = Result<Vec<u8>, &'static str>;

struct Search<'a> {
    session: &'a Session<'a>,
    frame: &'a Frame,
    changes: Vec<Change>,
    notes: BTreeSet<String>,
    /// The steps that have been looked at for each spot.
    seen: HashSet<((Id, u64, Place, Aspect), usize)>,
    trails: usize,
}

pub fn history(path: &Path, options: &Options) -> Result<History, Error> {
    let session = Session::new(path, options.frame, &options.side, options.timeout)?;
    let frame = Frame::read(&session.trace, options.frame)?;
    let spot = chosen(&frame, options)?;
    let (changes, notes, seen, trails) = Default::default();
    let mut search = Search { session: &session, frame: &frame, changes, notes, seen, trails };
    let mut open = vec![Trail { spot: spot.clone(), end: frame.steps.len(), sampled_by: None }];
    for _ in 0..MOST_ROUNDS {
        open = search.round(open)?;
    }
    if !open.is_empty() {
        search.notes.insert("the pixel comes through more pictures than were followed; go on with --image".to_owned());
    }
    let mut history = std::mem::take(&mut search.changes);
    history.sort_by_key(|change| change.step);
    let value = match history.iter().rfind(|change| change.spot == location(&spot)) {
        Some(last) => last.after.clone(),
        None => {
            search
                .notes
                .insert(format!("nothing in frame {} is seen to change it; try an earlier frame", frame.number));
            let last = Vec::from_iter(frame.last_step_on(&spot.resource).map(|step| (&spot, Moment::After(step))));
            search.read(&last)?.pop().and_then(Result::ok).map(|bytes| spot.texels().values(&bytes))
        }
    };
    let (notes, log) = (search.notes.into_iter().collect(), session.log());
    Ok(History { frame: frame.number, spot: location(&spot), value, history, notes, device: session.device, log })
}

fn chosen(frame: &Frame, options: &Options) -> Result<Spot, Error> {
    let (number, [x, y]) = (frame.number, options.at);
    let image = match options.image {
        None => frame.presented.first().ok_or_else(|| {
            format!("frame {number} presents no picture; choose an image with --image, from those that `vkreplay draws` lists")
        }),
        Some(id) => {
            let mut submits = frame.executions.iter().rev().map(|execution| execution.submit);
            let image = submits.find_map(|submit| frame.objects.at(Id(id), submit).filter(|it| it.created < submit && it.view().is_some()));
            image.ok_or_else(|| format!("frame {number} has no Image#{id}; `vkreplay draws` lists the attachments"))
        }
    };
    let view =
        image.map_err(Error::Usage)?.view().ok_or_else(|| Error::Usage(format!("frame {number} presents no image")))?;
    let aspect = if options.stencil { Aspect::STENCIL } else { view.info.aspects()[0] };
    Spot::in_image(&view.image, aspect, options.level, [x, y, options.layer].map(i64::from)).ok_or_else(|| {
        let ([width, height, layers], levels) = (view.size(options.level), view.info.levels);
        let format = enumerant(EnumId::Format, view.format.as_raw());
        Error::Usage(format!(
            "{} has no such texel: it is {width}x{height} of {format}, with {levels} levels and {layers} layers; all count \
             from 0, and a compressed image has no single texels",
            view.image.named()
        ))
    })
}

fn location(spot: &Spot) -> Location {
    Location {
        resource: spot.resource.named(),
        format: enumerant(EnumId::Format, spot.format.as_raw()).into(),
        channels: spot.texels().channels.iter().map(|channel| channel.name).collect(),
        place: match spot.place {
            Place::Texel { level, layer, x, y } => Coordinates::Texel { x, y, level, layer },
            Place::Offset(offset) => Coordinates::Bytes { offset },
        },
    }
}

impl Search<'_> {
    fn read(&self, wanted: &[(&Spot, Moment)]) -> Result<Vec<Reading>, Error> {
        let targets = Vec::from_iter(wanted.iter().map(|(spot, moment)| spot.target(self.frame, *moment)));
        let possible = targets.iter().enumerate().filter_map(|(index, target)| Some((index, target.ok()?)));
        let (places, spans): (Vec<_>, Vec<_>) =
            possible.map(|(index, target)| (index, self.frame.span(wanted[index].1, target))).unzip();
        let mut readings = Vec::from_iter(targets.iter().map(|target| target.and(Err(NOT_COPIED))));
        self.session.read(&spans, |index, bytes| {
            readings[places[index]] = bytes.ok_or(NOT_COPIED);
            Ok(())
        })?;
        Ok(readings)
    }

    /// Follows these trails and those that transfers lead to, in one replay. Gives those that draws lead to.
    fn round(&mut self, mut trails: Vec<Trail>) -> Result<Vec<Trail>, Error> {
        let (mut found, mut next) = (Vec::<(usize, Write)>::new(), 0);
        while let Some(Trail { spot, end, sampled_by }) = trails.get(next) {
            let (sampled_by, mut own) = (*sampled_by, writes(self.frame, spot, *end));
            own.retain(|write| self.seen.insert((spot.key(), write.step)));
            for write in own.iter().rev() {
                self.trails += usize::from(write.source.is_some());
                match write.source.clone() {
                    Some(spot) if self.trails <= MOST_TRAILS => {
                        trails.push(Trail { spot, end: write.step, sampled_by })
                    }
                    Some(_) => {
                        _ = self.notes.insert(format!("only {MOST_TRAILS} transfers were followed to their sources"))
                    }
                    None => {}
                }
            }
            found.extend(own.into_iter().map(|write| (next, write)));
            next += 1;
        }
        let moments = |(trail, write): &(usize, Write)| {
            [write.before, Moment::After(write.step)].map(|it| (&trails[*trail].spot, it))
        };
        let readings = self.read(&Vec::from_iter(found.iter().flat_map(moments)))?;

        let mut sampling = Vec::new();
        for ((trail, write), [before, after]) in found.iter().zip(readings.as_chunks().0) {
            let Trail { spot, sampled_by, .. } = &trails[*trail];
            // A draw that can write storage is looked at even while the image has no contents.
            if let Some(why) = after.as_ref().err().filter(|why| write.is_certain() || !why.contains("undefined")) {
                self.notes.insert(format!("{} could not be read after some commands: {why}", spot.resource.named()));
            }
            if write.is_certain() || after.is_ok() && before != after {
                self.changes.push(self.change(spot, write, [before, after], *sampled_by));
                sampling.extend(
                    after
                        .as_ref()
                        .ok()
                        .filter(|_| self.covers_target(write.step))
                        .map(|value| (write.step, spot, value)),
                );
            }
        }
        sampling.sort_by_key(|(step, ..)| std::cmp::Reverse(*step));
        self.sampled(&sampling)
    }

    fn change(&self, spot: &Spot, write: &Write, readings: [&Reading; 2], sampled_by: Option<u64>) -> Change {
        let step = &self.frame.steps[write.step];
        let [before, after] = readings.map(|reading| reading.as_ref().ok().map(|bytes| spot.texels().values(bytes)));
        Change {
            draw: step.draw,
            call: step.call.number(),
            name: step.call.command().name(),
            action: write.action,
            pass: step.pass.map(|(pass, _)| pass + 1),
            labels: step.labels.to_vec(),
            spot: location(spot),
            before,
            after,
            source: write.source.as_ref().map(location),
            sampled_by,
            step: write.step,
        }
    }

    /// Whether a step is a dispatch, or a draw of at most two triangles.
    fn covers_target(&self, step: usize) -> bool {
        match Decoder::default().typed(&self.frame.steps[step].call.call()) {
            Ok(Call::CmdDraw(call)) => call.vertex_count() <= 6,
            Ok(Call::CmdDrawIndexed(call)) => call.index_count() <= 6,
            Ok(Call::CmdDrawMultiEXT(call)) => {
                matches!(call.vertex_info().to_vec()[..], [only] if only.vertex_count <= 6)
            }
            Ok(Call::CmdDrawMultiIndexedEXT(call)) => {
                matches!(call.index_info().to_vec()[..], [only] if only.index_count <= 6)
            }
            Ok(Call::CmdDispatch(_)) => true,
            _ => false,
        }
    }

    /// The texels that these draws are assumed to sample for their spots, in pictures that this frame has drawn.
    fn sampled(&self, draws: &[(usize, &Spot, &Vec<u8>)]) -> Result<Vec<Trail>, Error> {
        let frame = self.frame;
        let (mut candidates, mut seen) = (Vec::new(), HashSet::new());
        for &(step, spot, value) in draws.iter().filter(|(_, spot, _)| spot.bytes().is_none()).take(MOST_SAMPLING_DRAWS)
        {
            let (Place::Texel { level, x, y, .. }, Some(target)) = (spot.place, spot.resource.view()) else { continue };
            let inputs =
                Inputs::of(&self.session.trace, frame, step, &self.session.running(&frame.steps[step].stages))?;
            for input in inputs.all.iter().filter(|input| input.is_used) {
                let Part::Texels(view) = &input.part else { continue };
                let (own_level, layer) = (view.range.base_mip_level, view.range.base_array_layer.into());
                let scaled = |at: u32, axis: usize| {
                    (2 * i64::from(at) + 1) * i64::from(view.size(own_level)[axis])
                        / (2 * i64::from(target.size(level)[axis]))
                };
                let at = |y| Spot::in_image(&view.image, Aspect::COLOR, own_level, [scaled(x, 0), scaled(y, 1), layer]);
                let Some(upright) = at(y).filter(|it| it.key() != spot.key()) else { continue };
                let is_drawn = |write: &Write| {
                    write.action == Action::Draw || write.source.as_ref().is_some_and(|it| it.bytes().is_none())
                };
                if seen.insert((step, upright.key())) && writes(frame, &upright, step).iter().any(is_drawn) {
                    let flipped = at(target.size(level)[1] - 1 - y).unwrap_or(upright.clone());
                    candidates.push((step, spot.texels().colour(value), [upright, flipped]));
                }
            }
        }
        let wanted =
            candidates.iter().flat_map(|(step, _, spots)| spots.iter().map(|spot| (spot, Moment::Before(*step))));
        let readings = self.read(&Vec::from_iter(wanted))?;
        let trails = candidates.iter().zip(readings.as_chunks::<2>().0).map(|((step, colour, spots), readings)| {
            // The picture is taken to be upside down only if that alone explains the result.
            let explains = |index: usize| {
                readings[index].as_ref().is_ok_and(|bytes| spots[index].texels().colour(bytes) == *colour)
            };
            Trail {
                spot: spots[usize::from(explains(1) && !explains(0))].clone(),
                end: *step,
                sampled_by: frame.steps[*step].draw,
            }
        });
        Ok(trails.collect())
    }
}
