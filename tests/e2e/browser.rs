//! A headless Chromium, driven over WebDriver.

use crate::common::{Process, eventually};
use serde_json::{Value, json};
use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::Path,
    process::Command,
};

pub struct Browser {
    port: u16,
    session: String,
    _driver: Process,
}

impl Browser {
    pub fn start() -> Self {
        let version = Command::new("chromedriver").arg("--version").output();
        assert!(version.is_ok(), "install chromium and chromedriver");
        let mut command = Command::new("chromedriver");
        command.arg("--port=0");
        let mut driver = Process::start(command);
        let port = driver.wait_for("successfully on port ").trim_end_matches('.').parse().unwrap();
        let mut flags: Vec<_> = "--headless --disable-gpu --disable-quic --no-first-run \
            --disable-background-networking --disable-component-update --disable-sync \
            --window-size=1400,1100"
            .split_whitespace()
            .collect();
        // Chromium does not start as root with its sandbox on.
        let is_root = Command::new("id").arg("-u").output().unwrap().stdout == b"0\n";
        flags.extend(is_root.then_some("--no-sandbox"));
        let wishes = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let mut browser = Self { port, session: String::new(), _driver: driver };
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wishes } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, method: &str, path: &str, body: &str) -> std::io::Result<Value> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        let session = &self.session;
        let length = body.len();
        let head = format!("{method} /session{session}{path} HTTP/1.1\r\nHost: 127.0.0.1");
        stream.write_all(format!("{head}\r\nContent-Length: {length}\r\n\r\n{body}").as_bytes())?;
        let mut reader = BufReader::new(stream);
        let headers = reader.by_ref().lines().map_while(Result::ok).take_while(|h| !h.is_empty());
        let length =
            |h: String| h.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok();
        let length = headers.filter_map(length).fold(0, u64::max);
        Ok(serde_json::from_reader::<_, Value>(reader.take(length))?["value"].take())
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let value = self.call("POST", path, &body.to_string()).unwrap();
        assert!(value.get("error").is_none(), "{path} {body}: {}", value["message"]);
        value
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    pub fn resize(&self, width: u32) {
        self.post("/window/rect", json!({ "width": width, "height": 1100 }));
    }

    /// Shows pages as a phone with a touch screen does.
    pub fn act_as_phone(&self) {
        let metrics =
            json!({ "width": 390, "height": 844, "deviceScaleFactor": 2, "mobile": true });
        self.post(
            "/goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": metrics }),
        );
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Presses a key, given as WebDriver names it.
    pub fn press(&self, key: char) {
        let actions = ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": actions }] }),
        );
    }

    /// Checks that all text can be read, in both colour schemes. With `PRT_SCREENSHOTS`, it also saves a picture in
    /// that folder as `NAME.png.base64`.
    #[track_caller]
    pub fn look(&self, name: &str) {
        for scheme in ["dark", "light"] {
            let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
            self.post(
                "/goog/cdp/execute",
                json!({ "cmd": "Emulation.setEmulatedMedia", "params": { "features": features } }),
            );
            let faint = self.post(
                "/execute/sync",
                json!({ "script": include_str!("faint_texts.js"), "args": [] }),
            );
            assert_eq!(faint, json!([]), "{name}, {scheme}");
        }
        if let Some(folder) = std::env::var_os("PRT_SCREENSHOTS") {
            let picture = self.call("GET", "/screenshot", "").unwrap();
            std::fs::write(
                Path::new(&folder).join(format!("{name}.png.base64")),
                picture.as_str().unwrap(),
            )
            .unwrap();
        }
    }

    /// The pixels that the first element that `selector` picks cuts off on the right.
    pub fn overflow(&self, selector: &str) -> u64 {
        let script =
            "const e = document.querySelector(arguments[0]); return e.scrollWidth - e.clientWidth";
        self.post("/execute/sync", json!({ "script": script, "args": [selector] }))
            .as_u64()
            .unwrap()
    }

    /// The text of each element that `selector` picks.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)";
        let texts = self.post("/execute/sync", json!({ "script": script, "args": [selector] }));
        serde_json::from_value(texts).unwrap()
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, text: &str) {
        let is_there = || self.texts(selector).iter().any(|found| found.contains(text));
        eventually(&format!("`{text}` in `{selector}`"), is_there);
    }

    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/{action}"), body);
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// Types `text`, and presses Enter.
    #[track_caller]
    pub fn enter(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({}));
        self.act(selector, "value", json!({ "text": format!("{text}\u{e007}") }));
    }

    /// Checks that no script has failed, and that nothing was refused or missing.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        assert_eq!(self.post("/se/log", json!({ "type": "browser" })), json!([]));
    }
}

impl Drop for Browser {
    /// Killing the driver alone would leave the browser running.
    fn drop(&mut self) {
        let _ = self.call("DELETE", "", "");
    }
}
