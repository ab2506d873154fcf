//! Reads a trace before it is replayed, for what a pass must know in advance and the trace's index does not say.

use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Decoder, Record, Trace, Value};
use vkreplay_needs::{Sieve, Sifted};

/// Whether `test` is true of any successful call that `wanted` picks. It sees them in order, up to the first such call.
/// Damage is left for the replay to report.
pub fn any(trace: &Trace, wanted: impl Fn(Command) -> bool, test: impl FnMut(Call<Value<'_>>) -> bool) -> bool {
    any_sifted(trace, None, wanted, test)
}

/// As [`any`], without what a sieve takes out of the calls that create objects.
pub fn any_sifted(
    trace: &Trace,
    sieve: Option<&mut Sieve>,
    wanted: impl Fn(Command) -> bool,
    mut test: impl FnMut(Call<Value<'_>>) -> bool,
) -> bool {
    until(trace, sieve, wanted, |_, call| test(call))
}

/// Shows all of those calls, each with its number.
pub fn each(
    trace: &Trace,
    sieve: Option<&mut Sieve>,
    wanted: impl Fn(Command) -> bool,
    mut see: impl FnMut(u64, Call<Value<'_>>),
) {
    until(trace, sieve, wanted, |number, call| {
        see(number, call);
        false
    });
}

fn until(
    trace: &Trace,
    mut sieve: Option<&mut Sieve>,
    wanted: impl Fn(Command) -> bool,
    mut test: impl FnMut(u64, Call<Value<'_>>) -> bool,
) -> bool {
    let (mut records, mut decoder) = (trace.records(), Decoder::default());
    while let Ok(Some(record)) = records.next() {
        if let Record::Call(call) = record
            && wanted(call.command)
            && let sifted = sieve.as_mut().map_or(Sifted::Whole, |sieve| sieve.sift(&call))
            && let Some(call) = sifted.of(&call)
            && let Ok(typed) = decoder.typed(&call)
            && !typed.value().failed()
            && test(call.number, typed)
        {
            return true;
        }
    }
    false
}
