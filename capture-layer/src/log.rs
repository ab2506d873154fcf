//! Messages to the user, on the program's standard error.

use std::fmt::Display;
use std::io::Write;

pub fn say(message: impl Display) {
    let _ = std::io::stderr().write_all(format!("vkreplay: {message}\n").as_bytes());
}
