//! A JSON-RPC endpoint in front of a test's own chain, which misbehaves as the test says.

use parking_lot::Mutex;
use prt_chain::{Endpoint, Error};
use serde_json::{Value, json};
use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
};

pub enum Reply {
    Result(Value),
    Refusal(String),
    HangUp,
}

impl From<Result<Value, Error>> for Reply {
    fn from(result: Result<Value, Error>) -> Self {
        result.map_or_else(|error| Self::Refusal(error.to_string()), Self::Result)
    }
}

/// It gets the real node, the method and the parameters.
type Fault = Box<dyn FnMut(&Endpoint, &'static str, &Value) -> Reply + Send>;

pub struct FaultyEndpoint {
    pub url: String,
    fault: Arc<Mutex<Fault>>,
}

fn read_request(stream: &TcpStream) -> Option<Value> {
    let mut reader = BufReader::new(stream);
    (&mut reader).lines().map_while(Result::ok).find(String::is_empty)?;
    serde_json::Deserializer::from_reader(reader).into_iter().next()?.ok()
}

impl FaultyEndpoint {
    /// At first it passes each request on to the node at `url`.
    pub fn before(url: &str) -> Self {
        let node = Endpoint::new(url).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let pass_on: Fault =
            Box::new(|node, method, params| node.call(method, params.clone()).into());
        let proxy = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            fault: Arc::new(Mutex::new(pass_on)),
        };
        let fault = Arc::downgrade(&proxy.fault);
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let request = read_request(&stream);
                let Some(fault) = fault.upgrade() else { return };
                let Some(request) = request else { continue };
                let method = request["method"].as_str().unwrap().to_owned().leak();
                let body = match fault.lock()(&node, method, &request["params"]) {
                    Reply::Result(result) => json!({ "result": result }),
                    Reply::Refusal(message) => json!({ "error": { "message": message } }),
                    Reply::HangUp => continue,
                };
                let _ = write!(stream, "HTTP/1.0 200 OK\r\n\r\n{body}");
            }
        });
        proxy
    }

    /// One with no node behind it.
    pub fn down() -> Self {
        let proxy = Self::before("http://127.0.0.1");
        proxy.set_fault(|_, _, _| Reply::HangUp);
        proxy
    }

    pub fn set_fault(
        &self,
        fault: impl FnMut(&Endpoint, &'static str, &Value) -> Reply + Send + 'static,
    ) {
        *self.fault.lock() = Box::new(fault);
    }
}

impl Drop for FaultyEndpoint {
    /// The thread ends at its next connection.
    fn drop(&mut self) {
        self.fault = Arc::new(Mutex::new(Box::new(|_, _, _| Reply::HangUp)));
        let _ = TcpStream::connect(self.url.trim_start_matches("http://"));
    }
}
