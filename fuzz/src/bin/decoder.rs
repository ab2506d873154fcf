//! Any words as a call of any command: the first word is the command, and whether it returned.

#![no_main]

use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::schema::COMMANDS;
use vkreplay_formats::usage::Observer;
use vkreplay_formats::{Call, Decoder};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let words = vkreplay_forge::to_words(data);
    let Some((first, words)) = words.split_first() else { return };
    let command = COMMANDS[*first as u16 as usize % COMMANDS.len()].command;
    let call = Call { command, number: 1, thread: 0, implied: first >> 30 == 1, returned: first >> 31 == 0, words };
    let mut decoder = Decoder::default();
    let value = decoder.decode(&call);
    if let Ok(value) = value {
        value.walk(&mut |_, _, value| _ = std::hint::black_box((value.bytes(), value.at(0).u64())));
        value.each_handle(&mut |handle| _ = std::hint::black_box(handle.id()));
        let mut observer = Observer::default();
        observer.observe(&call);
    }
    if NativeCall::default().decode(&call, &IdsAsHandles).is_ok() {
        assert!(value.is_ok(), "a call that can be replayed can be shown");
    }
});
