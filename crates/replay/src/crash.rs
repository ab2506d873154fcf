//! Where in the trace each thread is, for a signal handler to say.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use vkreplay_formats::schema::COMMANDS;

use crate::Position;

thread_local! {
    static OWN: Cell<Option<Position>> = const { Cell::new(None) };
}

/// The latest call that the engine sent through the passes, as every submission is: its frame, number and command.
static SHARED: [AtomicU64; 3] = [const { AtomicU64::new(u64::MAX) }; 3];

#[inline(always)]
pub(crate) fn enter(position: Position) {
    // `LocalKey::set` is not inlined.
    OWN.with(
        #[inline(always)]
        |own| own.set(Some(position)),
    );
}

pub(crate) fn share(position: Position) {
    let command = position.command.map_or(u64::MAX, |command| command as u64);
    SHARED.iter().zip([position.frame, position.call, command]).for_each(|(place, value)| place.store(value, Relaxed));
}

/// Where a crash on this thread happened.
pub enum Place {
    /// Inside this call.
    In(Position),
    /// On a thread of the driver's own, when the replay had come this far.
    Near(Position),
    BeforeTheFirstCall,
}

/// Safe to call from a signal handler.
pub fn place() -> Place {
    let [frame, call, command] = SHARED.each_ref().map(|value| value.load(Relaxed));
    match (OWN.get(), COMMANDS.get(command as usize)) {
        (Some(position), _) => Place::In(position),
        (None, Some(def)) => Place::Near(Position { frame, call, command: Some(def.command) }),
        (None, None) => Place::BeforeTheFirstCall,
    }
}
