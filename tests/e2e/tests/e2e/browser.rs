//! Headless Chromium, driven through its debugging pipe. It opens files and can reach no host.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use vkreplay_harness::{Lab, wait_until};

pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    asked: u64,
}

impl Browser {
    pub fn open(lab: &Lab, page: &Path) -> Self {
        let mut command = Command::new("sh");
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(["-c", r#"exec timeout 180 chromium "$@" 3<&0 4>&1 </dev/null >/dev/null"#, "sh"]);
        command.args([
            "--headless",
            "--remote-debugging-pipe",
            "--disable-gpu",
            "--no-first-run",
            "--window-size=1280,1000",
        ]);
        command.args([
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ]);
        // SAFETY: `geteuid` has no preconditions. Chromium's sandbox does not start for root.
        command.args((unsafe { libc::geteuid() } == 0).then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", lab.path("profile").display())).env("HOME", lab.folder());
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, answers, session: None, asked: 0 };
        let target = browser.ask("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.ask("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        browser.ask("Page.navigate", json!({"url": format!("file://{}", page.display())}));
        browser.wait_for("location.protocol == 'file:' && document.readyState == 'complete'");
        browser
    }

    pub fn ask(&mut self, method: &str, params: Value) -> Value {
        self.asked += 1;
        let mut question = json!({"id": self.asked, "method": method, "params": params});
        self.session.iter().for_each(|session| question["sessionId"] = session.clone());
        write!(self.process.stdin.as_ref().unwrap(), "{question}\0").expect("chromium runs; scripts/setup installs it");
        loop {
            let mut message = Vec::new();
            self.answers.read_until(0, &mut message).unwrap();
            assert_eq!(message.pop(), Some(0), "chromium ended; scripts/setup installs it");
            let answer: Value = serde_json::from_slice(&message).unwrap();
            if answer["id"] == self.asked {
                assert!(
                    answer["error"].is_null() && answer["result"]["exceptionDetails"].is_null(),
                    "{question}: {answer}"
                );
                return answer["result"].clone();
            }
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        self.ask("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))["result"]["value"]
            .clone()
    }

    pub fn wait_for(&mut self, condition: &str) {
        wait_until(condition, || self.evaluate(condition) == true);
    }

    /// Clicks in the element, this fraction of the way from its left edge.
    pub fn click(&mut self, selector: &str, fraction: f64) {
        let place = self.evaluate(&format!(
            "{{ const it = document.querySelector({selector:?}); it.scrollIntoView(); const box = it.getBoundingClientRect();
                [box.left + box.width * {fraction}, box.top + box.height / 2] }}"
        ));
        for kind in ["mousePressed", "mouseReleased"] {
            self.ask(
                "Input.dispatchMouseEvent",
                json!({"type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": 1}),
            );
        }
    }
}

impl Drop for Browser {
    /// Chromium ends when its pipe closes, which waiting does.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
