//! The HTTP server of a role: metrics and health, beside the role's own routes.

use crate::Metrics;
use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
    serve::Listener,
};
use std::{
    collections::VecDeque,
    io,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::oneshot,
    time::{Sleep, sleep},
};

/// This limit keeps visitors from taking the file descriptors that parties need. Past it, a new
/// connection displaces the oldest, so visitors cannot keep a monitor out either.
const MAX_CONNECTIONS: usize = 128;
/// A connection to which nothing was sent for this long is closed.
const IDLE: Duration = Duration::from_secs(30);

/// The names under which the server may be asked, beside `localhost` and IP addresses.
#[derive(Debug, Default)]
pub struct HttpHosts {
    /// With none, a server that is not on loopback takes any name.
    pub names: Vec<String>,
    /// What the operator calls this setting, for the answer to a request under another name.
    pub setting_name: String,
}

/// Serves `/metrics`, `/healthz` and `/readyz` beside `routes`, for ever.
pub async fn serve_http(listener: TcpListener, metrics: Metrics, routes: Router) {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let [text, health, readiness, hosts] = [(); 4].map(|()| metrics.clone());
    let mut routes = routes
        .route("/metrics", get(async move || ([(header::CONTENT_TYPE, kind)], text.text())))
        .route("/healthz", get(async move || health_response(health.unhealthy())))
        .route(
            "/readyz",
            get(async move || health_response(readiness.unhealthy().or(readiness.unready()))),
        );
    let is_local = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    if is_local || !metrics.http_hosts().names.is_empty() {
        let check = move |request, next| check_host(hosts.clone(), request, next);
        routes = routes.layer(middleware::from_fn(check));
    }
    if let Err(error) =
        axum::serve(LimitedListener { listener, open: VecDeque::new() }, routes).await
    {
        tracing::error!(%error, "the HTTP server stopped");
    }
}

fn health_response(trouble: Option<String>) -> (StatusCode, String) {
    match trouble {
        Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, trouble + "\n"),
        None => (StatusCode::OK, "ok\n".into()),
    }
}

/// A web page could point a name of its own at this host, and so read a server on loopback.
async fn check_host(metrics: Metrics, request: Request, next: Next) -> Response {
    let Some(host) = request.headers().get(header::HOST) else { return next.run(request).await };
    let is_known = Authority::try_from(host.as_bytes()).is_ok_and(|host| {
        let name = host.host().trim_matches(['[', ']']);
        let mut names = metrics.http_hosts().names.iter().map(String::as_str).chain(["localhost"]);
        name.parse::<IpAddr>().is_ok() || names.any(|known| known.eq_ignore_ascii_case(name))
    });
    if is_known {
        return next.run(request).await;
    }
    let setting = &metrics.http_hosts().setting_name;
    let advice = format!("this server does not go by that name; add it with {setting}\n");
    (StatusCode::FORBIDDEN, advice).into_response()
}

struct LimitedListener {
    listener: TcpListener,
    /// Oldest first. Dropping one closes its connection.
    open: VecDeque<oneshot::Sender<()>>,
}

impl Listener for LimitedListener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        // Let the newest connection send its request, and let the one that it displaced close.
        tokio::task::yield_now().await;
        let (stream, address) = Listener::accept(&mut self.listener).await;
        self.open.retain(|open| !open.is_closed());
        self.open.drain(..self.open.len().saturating_sub(MAX_CONNECTIONS - 1));
        let (open, displaced) = oneshot::channel();
        self.open.push_back(open);
        (Connection { stream, idle: Box::pin(sleep(IDLE)), displaced }, address)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

struct Connection {
    stream: TcpStream,
    idle: Pin<Box<Sleep>>,
    displaced: oneshot::Receiver<()>,
}

impl Connection {
    fn check_open(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let is_over = self.displaced.is_terminated()
            || Pin::new(&mut self.displaced).poll(context).is_ready()
            || self.idle.as_mut().poll(context).is_ready();
        if is_over { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_open(context)?;
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_open(context)?;
        let written = std::task::ready!(Pin::new(&mut self.stream).poll_write(context, bytes));
        self.idle.as_mut().reset(tokio::time::Instant::now() + IDLE);
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
