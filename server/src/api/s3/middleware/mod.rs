//! The middleware comes before s3s, which reads requests more strictly than S3 does, and in places wrongly.
//!
//! A request is authenticated here, as it was sent. It is then rewritten in the one spelling that s3s reads well:
//! unsigned, path-style, and without the parts that the operations read for themselves. The answer is corrected on its
//! way back.

mod admission;
mod auth;
mod body;
mod chunked;
mod cors;
mod forms;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod normalize;
mod policy;
mod response;
mod target;
mod validation;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use fano_daemon::metrics::{Registry, Requests};
use fano_daemon::panics::{self, RequestId};
use futures::FutureExt;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderMap, HeaderValue, Method};
use http_body::Body as _;
use http_body_util::BodyExt;
use s3s::service::S3Service;
use s3s::{HttpResponse, S3Result, s3_error};

pub use self::admission::Admission;
use self::response::Context;
use super::authorizer::{Administrator, Authorizer};
use super::wire::request::Exchange;
use crate::catalog::records::ObjectName;
use crate::cluster::Cluster;
use crate::objects::Objects;
use crate::runtime::TrafficMeter;

pub struct Middleware {
    admission: Admission,
    authorizer: Authorizer,
    service: S3Service,
    objects: Arc<Objects>,
    cluster: Arc<Cluster>,
    requests: Requests,
    meter: Arc<TrafficMeter>,
}

/// Every S3 request enters here.
pub async fn handle(State(middleware): State<Arc<Middleware>>, request: Request) -> Response {
    let (id, exchange) = (RequestId::random(), Arc::<Exchange>::default());
    let (parts, body) = request.into_parts();
    // hyper sends no `100 Continue` for an empty body, after which the AWS CLI misreads the next answer.
    let skips_continue = body.is_end_stream() && parts.headers.contains_key(EXPECT);
    exchange.body_is_unread.store(!body.is_end_stream(), Ordering::Relaxed);
    let target = target::of(&parts, &middleware.admission.access);
    let context = Context::new(&parts, target.as_ref().ok(), id);
    let cors_headers = cors::headers(&middleware.objects, &context.target.bucket, &parts).await;

    let answering = middleware.clone().answer(
        Request::from_parts(parts, body),
        target,
        context,
        &cors_headers,
        &exchange,
    );
    let mut response = response::keeping_alive(answering.boxed(), &exchange).await;

    let headers = response.headers_mut();
    // With a body unread the connection is closed, and a client that is not told would go on using it.
    if skips_continue || exchange.body_is_unread.load(Ordering::Relaxed) {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    headers.extend(cors_headers);
    headers.extend([id.header()]);
    let sent_bytes = middleware.meter.sent_bytes.clone();
    response.map(|body| {
        Body::new(body.inspect_frame(move |frame| {
            sent_bytes.inc_by(frame.data_ref().map_or(0, |data| data.len() as u64))
        }))
    })
}

impl Middleware {
    pub fn new(
        admission: Admission,
        authorizer: Authorizer,
        service: S3Service,
        objects: Arc<Objects>,
        cluster: Arc<Cluster>,
        meter: Arc<TrafficMeter>,
        registry: &Registry,
    ) -> Self {
        Self {
            admission,
            authorizer,
            service,
            objects,
            cluster,
            requests: registry.requests("fano_s3"),
            meter,
        }
    }

    /// The future borrows nothing, since it may go on after the response has begun.
    fn answer(
        self: Arc<Self>,
        request: Request,
        target: S3Result<ObjectName>,
        context: Context,
        cors_headers: &HeaderMap,
        exchange: &Arc<Exchange>,
    ) -> impl Future<Output = HttpResponse> + use<> {
        let (started, cors_allows, exchange) = (Instant::now(), !cors_headers.is_empty(), exchange.clone());
        async move {
            let outcome = if request.method() == Method::OPTIONS {
                _ = exchange.operation.set("Preflight".into());
                cors::preflight(request.headers(), cors_allows)
            } else {
                let outcome = panics::contain(context.id, self.call(request, target, &exchange)).await;
                outcome.unwrap_or_else(|panic| Err(s3_error!(InternalError, "{panic}")))
            };
            let response = context.finish(outcome, exchange.operation());
            self.requests.record(exchange.operation(), response.status(), started);
            self.meter.count_request(response.status());
            response
        }
    }

    async fn call(
        &self,
        request: Request,
        target: S3Result<ObjectName>,
        exchange: &Arc<Exchange>,
    ) -> S3Result<HttpResponse> {
        let is_administrator = request.extensions().get::<Administrator>().is_some();
        let admitted = self.admission.admit(request, target?, exchange).await?;
        let trusted = self.cluster.may_serve().await;
        trusted.map_err(|refusal| s3_error!(ServiceUnavailable, "{refusal}"))?;
        // A document is held in memory, which must not be spent on a sender who may not write.
        if admitted.brings_document() {
            let is_known = admitted.is_signed || is_administrator;
            self.authorizer.check_write(is_known, &admitted.target.bucket).await?;
        }
        self.admission.serve(admitted, &self.service, exchange).await
    }
}
