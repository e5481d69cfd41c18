//! Requests and responses on a stream: one message each way, ended by closing that half.

use crate::wire::{self, MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES, Request, Response, WireError};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response::Codec};
use std::io;

#[derive(Debug, Clone, Default)]
pub(crate) struct Framing;

async fn read(stream: impl AsyncRead + Unpin, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(limit as u64 + 1).read_to_end(&mut bytes).await?;
    if bytes.len() > limit {
        return Err(io::Error::other(format!("the message is over {limit} bytes")));
    }
    Ok(bytes)
}

impl Codec for Framing {
    type Protocol = StreamProtocol;
    /// A request that does not decode still reaches the driver, which tells the sender why.
    type Request = Result<Request, WireError>;
    type Response = Response;

    async fn read_request<T>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Self::Request>
    where
        T: AsyncRead + Unpin + Send,
    {
        Ok(wire::decode(&read(stream, MAX_REQUEST_BYTES).await?))
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, stream: &mut T) -> io::Result<Response>
    where
        T: AsyncRead + Unpin + Send,
    {
        wire::decode(&read(stream, MAX_RESPONSE_BYTES).await?).map_err(io::Error::other)
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        request: Self::Request,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        stream.write_all(&wire::encode(&request.map_err(io::Error::other)?)).await
    }

    async fn write_response<T>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        response: Response,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        stream.write_all(&wire::encode(&response)).await
    }
}
