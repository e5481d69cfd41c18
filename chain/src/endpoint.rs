//! JSON-RPC over HTTP. alloy's providers would bring a second HTTP client and TLS stack into every build.

use crate::Error;
use alloy::primitives::{Address, Bytes, U256};
use prt_records::printable;
use serde_json::{Value, json};
use std::{sync::Arc, time::Duration};
use ureq::{
    Agent,
    http::Uri,
    tls::{RootCerts, TlsConfig},
};

const TIMEOUT: Duration = Duration::from_secs(15);
/// The most that an error shows of what a node has said.
const MAX_CAUSE_CHARS: usize = 200;

/// One Ethereum node. Each call blocks.
#[derive(Clone)]
pub struct Endpoint {
    url: Uri,
    pub(crate) host: String,
    agent: Agent,
}

impl Endpoint {
    /// It does not connect yet.
    pub fn new(url: &str) -> Result<Self, Error> {
        let url: Uri = url.trim().parse().map_err(|_| Error::InvalidUrl)?;
        let (Some("http" | "https"), Some(host)) = (url.scheme_str(), url.host()) else {
            return Err(Error::InvalidUrl);
        };
        let host = url.port().map_or(host.into(), |port| format!("{host}:{port}"));
        #[expect(deprecated, reason = "libp2p builds ring already, and transactions are public")]
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .timeout_global(Some(TIMEOUT))
            .http_status_as_error(false);
        Ok(Self { url, host, agent: config.build().into() })
    }

    /// The `result` of a request.
    pub fn call(&self, method: &'static str, params: Value) -> Result<Value, Error> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let unreachable = |error: ureq::Error| Error::Unreachable {
            host: self.host.clone(),
            cause: error.to_string(),
        };
        let post = || {
            self.agent.post(&self.url).content_type("application/json").send(request.to_string())
        };
        let mut response = match post() {
            // A server may close a connection just as it is used again. Whoever sends a transaction has its own retries.
            Err(ureq::Error::Io(_)) if method != "eth_sendRawTransaction" => post(),
            other => other,
        }
        .map_err(unreachable)?;
        let body = response.body_mut().read_to_vec().map_err(unreachable)?;
        let mut answer: Value = serde_json::from_slice(&body).unwrap_or_default();
        if let Some(message) = answer["error"]["message"].as_str() {
            let message = self.without_secrets(message);
            let cause = printable(&message.chars().take(MAX_CAUSE_CHARS).collect::<String>());
            return Err(Error::Refused { host: self.host.clone(), method, cause });
        }
        let result = answer.get_mut("result").map(Value::take);
        result.ok_or_else(|| {
            self.no_node(method, format!("it sent {} and no result", response.status()))
        })
    }

    /// The `result` of a request, which is a number.
    pub fn number<T: TryFrom<U256>>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, Error> {
        self.number_in(method, &self.call(method, params)?)
    }

    /// A number from the result of `method`.
    pub fn number_in<T: TryFrom<U256>>(
        &self,
        method: &'static str,
        value: &Value,
    ) -> Result<T, Error> {
        let number = value.as_str().and_then(|text| text.parse::<U256>().ok());
        let number = number.and_then(|number| T::try_from(number).ok());
        number.ok_or_else(|| self.no_node(method, "a number is missing or out of range".into()))
    }

    /// Some bytes from the result of `method`.
    pub(crate) fn bytes_in<T: for<'a> TryFrom<&'a [u8]>>(
        &self,
        method: &'static str,
        value: &Value,
    ) -> Result<T, Error> {
        let bytes = value.as_str().and_then(|text| text.parse::<Bytes>().ok());
        let bytes = bytes.and_then(|bytes| T::try_from(&bytes).ok());
        bytes.ok_or_else(|| self.no_node(method, "some bytes are missing".into()))
    }

    /// The chain's id, which must be the `expected` one if there is one.
    pub fn chain_id(&self, expected: Option<u64>) -> Result<u64, Error> {
        let found = self.number("eth_chainId", json!([]))?;
        match expected {
            Some(expected) if expected != found => {
                Err(Error::WrongChain { host: self.host.clone(), expected, found })
            }
            _ => Ok(found),
        }
    }

    pub fn balance(&self, account: Address) -> Result<U256, Error> {
        self.number("eth_getBalance", json!([account.to_string(), "latest"]))
    }

    /// `block` is a tag, or a number in hex.
    pub(crate) fn code(&self, address: Address, block: &str) -> Result<Vec<u8>, Error> {
        let method = "eth_getCode";
        self.bytes_in(method, &self.call(method, json!([address.to_string(), block]))?)
    }

    /// `text` without the longer words of the URL, which a node may repeat. Those of the host are no secret.
    fn without_secrets(&self, text: &str) -> String {
        let url = self.url.to_string().replacen(&self.host, "", 1);
        let words =
            url.split(['/', '?', '&', '=', ':', '@']).filter(|word| word.len() > "https".len());
        words.fold(text.into(), |text, word| text.replace(word, "…"))
    }

    pub(crate) fn no_node(&self, method: &'static str, cause: String) -> Error {
        Error::NoNode { host: self.host.clone(), method, cause }
    }
}
