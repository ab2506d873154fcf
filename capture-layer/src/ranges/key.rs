//! Watching the X server for a key, without taking it from the program.

use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering};

use x11rb::connection::Connection;
use x11rb::protocol::Event;
use x11rb::protocol::xinput::{ConnectionExt as _, Device, EventMask, XIEventMask};
use x11rb::protocol::xproto::ConnectionExt as _;

const FIRST_FUNCTION_KEY: u32 = 0xFFBE;
const NAMED_KEYS: [(&str, u32); 12] = [
    ("delete", 0xFFFF),
    ("end", 0xFF57),
    ("home", 0xFF50),
    ("insert", 0xFF63),
    ("pagedown", 0xFF56),
    ("pageup", 0xFF55),
    ("pause", 0xFF13),
    ("print", 0xFF61),
    ("printscreen", 0xFF61),
    ("scrolllock", 0xFF14),
    ("space", 0x20),
    ("tab", 0xFF09),
];

/// The X keysym of a key's name, in any case.
pub fn keysym(name: &str) -> Option<u32> {
    let name = name.to_ascii_lowercase().replace('_', "");
    match (name.as_bytes(), name.strip_prefix('f').and_then(|number| number.parse::<u32>().ok())) {
        ([character], _) if character.is_ascii_alphanumeric() => Some((*character).into()),
        (_, Some(number @ 1..=24)) => Some(FIRST_FUNCTION_KEY + number - 1),
        _ => NAMED_KEYS.iter().find(|(known, _)| *known == name).map(|(_, keysym)| *keysym),
    }
}

/// Sets `pressed` at each press, for as long as the server lives. Raw events come whoever has the focus or a grab.
pub fn watch(keysym: u32, pressed: &AtomicBool) -> Result<(), Box<dyn Error>> {
    let (server, screen) = x11rb::connect(None)?;
    let root = server.setup().roots.get(screen).ok_or("there is no such screen")?.root;
    server.xinput_xi_query_version(2, 2)?.reply()?;
    let presses = EventMask { deviceid: Device::ALL_MASTER.into(), mask: vec![XIEventMask::RAW_KEY_PRESS] };
    server.xinput_xi_select_events(root, &[presses])?.check()?;
    while let Ok(event) = server.wait_for_event() {
        // The layout may change at any time, so it is asked for at each press.
        if let Event::XinputRawKeyPress(press) = event
            && server.get_keyboard_mapping(press.detail as u8, 1)?.reply()?.keysyms.contains(&keysym)
        {
            pressed.store(true, Ordering::Relaxed);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_become_keysyms() {
        let found = ["F12", "f", "7", "Scroll_Lock", "F0", "F25", "", "é"].map(super::keysym);
        assert_eq!(found, [Some(0xFFC9), Some(0x66), Some(0x37), Some(0xFF14), None, None, None, None]);
    }
}
