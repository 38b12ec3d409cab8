//! Serves HTTP/1.1, with or without TLS, with a bound on connections and on every wait for a peer.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::ConnectInfo;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::panics::{self, RequestId};

/// Further clients wait in the kernel's queue.
const MAX_CONNECTIONS: u32 = 4096;
/// How long requests in flight get to finish at shutdown.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const LINGER: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen on {0}: the port is already in use; stop what holds it, or choose another")]
    InUse(SocketAddr),
    #[error("cannot listen on {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("cannot use {} for TLS: {reason}", path.display())]
    Tls { path: PathBuf, reason: String },
}

/// A certificate chain and its key, ready to serve. Clones share them.
#[derive(Clone)]
pub struct Identity(Arc<Mutex<TlsAcceptor>>);

impl Identity {
    pub fn from_pem_files(certificate: &Path, key: &Path) -> Result<Self, ListenError> {
        let blame = |path: &Path, reason: &dyn ToString| ListenError::Tls {
            path: path.into(),
            reason: reason.to_string(),
        };
        let chain: Vec<_> = CertificateDer::pem_file_iter(certificate)
            .and_then(Iterator::collect)
            .map_err(|error| blame(certificate, &error))?;
        if chain.is_empty() {
            return Err(blame(certificate, &"it holds no PEM certificate"));
        }
        let private = PrivateKeyDer::from_pem_file(key).map_err(|error| blame(key, &error))?;
        Self::new(chain, private).map_err(|error| blame(key, &error))
    }

    /// From a certificate and its PKCS #8 key, both in DER.
    pub fn from_der(certificate: Vec<u8>, key: Vec<u8>) -> Result<Self, rustls::Error> {
        Self::new(vec![certificate.into()], PrivateKeyDer::Pkcs8(key.into()))
    }

    fn new(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<Self, rustls::Error> {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in a fraction of AWS-LC's time"
        )]
        let config =
            rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(chain, key)?;
        Ok(Self(Arc::new(TlsAcceptor::from(Arc::new(config)).into())))
    }

    /// New connections get `renewed`, on every port that has this one.
    pub fn replace(&self, renewed: &Self) {
        let acceptor = renewed.acceptor();
        *self.0.lock() = acceptor;
    }

    fn acceptor(&self) -> TlsAcceptor {
        self.0.lock().clone()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ConnectionLimits {
    /// For a TLS handshake, and for a request's headers, counted from the end of the last request.
    pub headers: Duration,
    /// For a peer that stops reading a response.
    pub write: Duration,
    /// What is read ahead, and likewise queued for writing. A request's headers must fit.
    pub buffer_bytes: usize,
}

/// The most connections that one port takes. Most descriptors are left for the files and the sockets that requests
/// open in turn.
pub fn quarter_of_open_files() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    identity: Option<Identity>,
}

impl Listener {
    pub fn bind(address: SocketAddr, identity: Option<Identity>) -> Result<Self, ListenError> {
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.set_keepalive(true)?;
            socket.bind(address)?;
            let socket = socket.listen(MAX_CONNECTIONS)?;
            Ok(Self { address: socket.local_addr()?, socket, identity })
        };
        listen().map_err(|error: io::Error| match error.kind() {
            io::ErrorKind::AddrInUse => ListenError::InUse(address),
            _ => ListenError::Bind(address, error),
        })
    }

    /// With the port that the system chose, if it was given as 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.identity.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves until `shutdown`, and then for as long as requests in flight need, within a limit.
    /// Each request goes to whatever `router` holds at the time.
    pub async fn serve(
        self,
        router: watch::Receiver<Router>,
        limits: ConnectionLimits,
        shutdown: CancellationToken,
    ) {
        let limit = quarter_of_open_files().min(MAX_CONNECTIONS.into()) as u32;
        let slots = Arc::new(Semaphore::new(limit as usize));
        let accept = || async { (slots.clone().acquire_owned().await, self.socket.accept().await) };
        while let Some((slot, accepted)) = shutdown.run_until_cancelled(accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    let connection =
                        Connection { peer, router: router.clone(), limits, shutdown: shutdown.clone() };
                    let identity = self.identity.clone();
                    tokio::spawn(async move {
                        connection.run(stream, identity).await;
                        drop(slot);
                    });
                }
                // Out of file descriptors, most likely. Others will be closed.
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self.socket);
        _ = timeout(DRAIN_TIMEOUT, slots.acquire_many(limit)).await;
    }
}

/// Hands a request to its route. A handler that panics answers 500.
pub async fn answer(router: Router, request: hyper::Request<Body>) -> Response {
    let id = RequestId::random();
    match panics::contain(id, TowerToHyperService::new(router).call(request)).await {
        Ok(Ok(response)) => response,
        Err(panicked) => {
            (StatusCode::INTERNAL_SERVER_ERROR, [id.header()], panicked.to_string()).into_response()
        }
    }
}

struct Connection {
    peer: SocketAddr,
    router: watch::Receiver<Router>,
    limits: ConnectionLimits,
    shutdown: CancellationToken,
}

impl Connection {
    async fn run(self, stream: TcpStream, identity: Option<Identity>) {
        _ = stream.set_nodelay(true);
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(self.limits.write));
        let stream = Box::pin(stream);
        match identity {
            None => self.serve(stream).await,
            Some(identity) => {
                if let Ok(Ok(stream)) = timeout(self.limits.headers, identity.acceptor().accept(stream)).await
                {
                    self.serve(stream).await;
                }
            }
        }
    }

    async fn serve(self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(self.limits.headers);
        builder.max_buf_size(self.limits.buffer_bytes).max_headers(400);
        let service = service_fn(|mut request: hyper::Request<_>| {
            request.extensions_mut().insert(ConnectInfo(self.peer));
            let answering = answer(self.router.borrow().clone(), request.map(Body::new));
            async move { Ok::<_, Infallible>(answering.await) }
        });
        let served = {
            let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
            let Some(served) = self.shutdown.run_until_cancelled(connection.as_mut()).await else {
                connection.as_mut().graceful_shutdown();
                _ = connection.await;
                return;
            };
            served
        };
        // Closing with input unread resets the connection, and a client that is still sending a body
        // would lose the answer that says why it was refused.
        if served.is_ok() {
            let drain = async {
                stream.shutdown().await?;
                let mut discarded = vec![0; 16 << 10];
                while stream.read(&mut discarded).await? > 0 {}
                io::Result::Ok(())
            };
            _ = self.shutdown.run_until_cancelled(timeout(LINGER, drain)).await;
        }
    }
}

#[tokio::test]
async fn a_handler_that_panics_is_counted_and_answers_500_with_a_request_id() {
    panics::count_all();
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None).unwrap();
    let mut client = TcpStream::connect(listener.address()).await.unwrap();
    let (_keep, router) = watch::channel(Router::new().fallback(async || -> () { panic!("planted") }));
    let patience = Duration::from_secs(60);
    let limits = ConnectionLimits { headers: patience, write: patience, buffer_bytes: 8192 };
    tokio::spawn(listener.serve(router, limits, CancellationToken::new()));

    client.write_all(b"GET / HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\nconnection: close\r\n\r\n").await.unwrap();
    let mut replies = String::new();
    client.read_to_string(&mut replies).await.unwrap();
    assert_eq!(["HTTP/1.1 500", "x-amz-request-id: "].map(|text| replies.matches(text).count()), [2, 2]);
    assert_eq!(panics::PANICS.get(), 2);
}
