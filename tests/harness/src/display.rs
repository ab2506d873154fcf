//! Private display servers.

use std::env;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use crate::machine;
use crate::process::{limit_memory, send_signal, wait_until};

/// A running server, stopped on drop.
pub(crate) struct Display {
    server: Child,
    /// The variable that points a client to it.
    pub variable: &'static str,
    pub address: String,
}

/// `timeout` ends the server even if the tests are killed.
fn server(command_line: &str) -> Command {
    let mut command = Command::new("timeout");
    command.arg("1800").args(command_line.split(' ')).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path))).envs(machine::empty_settings());
    limit_memory(&mut command, 2048);
    command
}

impl Display {
    pub fn x11() -> Self {
        // Without MIT-SHM every driver sends its pictures down the connection, where the witness sees them.
        let mut command = server("Xvfb -displayfd 1 -noreset -nolisten tcp -extension MIT-SHM -screen 0 1280x1024x24");
        let mut server = command.stdout(Stdio::piped()).spawn().expect("timeout starts");
        let mut number = String::new();
        BufReader::new(server.stdout.as_mut().expect("piped")).read_line(&mut number).expect("the pipe is readable");
        assert!(!number.is_empty(), "Xvfb did not start; run scripts/setup");
        Self { server, variable: "DISPLAY", address: format!(":{}", number.trim()) }
    }

    pub fn wayland(runtime_folder: &Path) -> Self {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let socket = format!("wayland-{}", STARTED.fetch_add(1, Ordering::Relaxed));
        // Under the kiosk shell a window is never repainted, so its second present waits for ever.
        let mut command = server("weston --backend=headless-backend.so --shell=desktop-shell.so --no-config");
        command.args(["--width=500", "--height=500", &format!("--socket={socket}")]);
        let server = command.env("XDG_RUNTIME_DIR", runtime_folder).spawn().expect("timeout starts");
        let display = Self { server, variable: "WAYLAND_DISPLAY", address: socket };
        wait_until("weston listens (scripts/setup installs it)", || runtime_folder.join(&display.address).exists());
        display
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        send_signal(self.server.id().cast_signed(), libc::SIGTERM);
        let _ = self.server.wait();
    }
}
