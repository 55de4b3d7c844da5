//! One connection: its opening, its requests in turn, and its close.

use crate::{
    Body, Client, Handler, Method, Refusal, Request,
    head::{self, Framing},
    proxy,
    send::{Afterwards, send},
    server::Server,
    wire::Wire,
};
use ballast_io::{net::Stream, now, sleep_until, timeout, yield_if_needed};
use ballast_observe::RequestId;
use futures::{
    FutureExt,
    future::{Either, select},
};
use std::{io, net::IpAddr, panic::AssertUnwindSafe, pin::pin, rc::Rc, time::Duration};

/// A connection that was used this recently may have its next request on the way, so it is not closed unannounced.
const IDLE_BEFORE_SHEDDING: Duration = Duration::from_millis(500);
/// How long a closing connection reads on: without a pause, and in all.
const LINGER_PAUSE: Duration = Duration::from_secs(2);
const LINGER: Duration = Duration::from_secs(30);

pub(crate) async fn run<H: Handler>(server: Rc<Server<H>>, stream: Stream, remote: IpAddr) {
    // The boxes keep the state of a handshake, and of a request, out of an idle connection.
    let (mut wire, client) =
        match Box::pin(timeout(server.config.limits.head_timeout, open(&server, stream, remote))).await {
            Ok(Ok(opened)) => opened,
            Ok(Err(error)) => return tracing::debug!(%remote, %error, "could not open a connection"),
            Err(_) => return tracing::debug!(%remote, "a connection took too long to open"),
        };
    while wait_for_request(&server, &mut wire).await {
        match RequestId::random().scope(Box::pin(exchange(&server, wire, client))).await {
            Some(reusable) => wire = reusable,
            None => return,
        }
        yield_if_needed().await;
    }
    _ = timeout(LINGER_PAUSE, wire.shut_down()).await;
}

async fn open<H>(server: &Server<H>, mut stream: Stream, remote: IpAddr) -> io::Result<(Wire, Client)> {
    let config = &server.config;
    let mut client = Client { address: remote, is_secure: false };
    if config.proxies.proxy_protocol && config.proxies.trusts(remote) {
        client = proxy::read_proxy_header(&mut stream).await?;
    }
    if let Some(tls) = &config.tls {
        stream = stream.accept_tls(tls.clone()).await?;
        client.is_secure = true;
    }
    Ok((Wire::new(stream, config.limits.stall_timeout), client))
}

/// Whether a request has begun to arrive.
async fn wait_for_request<H>(server: &Server<H>, wire: &mut Wire) -> bool {
    // Some clients end a body with a blank line (RFC 9112, section 2.2). Taken for a head, it would time out.
    if wire.buffered() == b"\r\n" {
        wire.consume(2);
    }
    if !wire.buffered().is_empty() {
        return true;
    }
    let shed = async {
        let idle_since = now();
        if !server.is_shedding.get() {
            server.shed.listen().await;
        }
        sleep_until(idle_since + IDLE_BEFORE_SHEDDING).await;
    };
    let (arrival, shed) = (pin!(wire.fill()), pin!(shed));
    matches!(timeout(server.config.limits.idle_timeout, select(arrival, shed)).await, Ok(Either::Left((Ok(_), _))))
}

/// Answers one request, and gives the connection back if it can take another.
async fn exchange<H: Handler>(server: &Server<H>, mut wire: Wire, client: Client) -> Option<Wire> {
    let head = timeout(server.config.limits.head_timeout, read_head(&mut wire, client)).await;
    let (mut request, framing) = match head.unwrap_or(Ok(Err(Refusal::TimedOut))).ok()? {
        Ok(head) => head,
        Err(refusal) => return refuse(server, wire, refusal, false).await,
    };
    request.client = proxy::forwarded_client(&request, &server.config.proxies);
    let is_head = request.method == Method::Head;

    wire.renew_patience();
    let mut body = Body::new(wire, framing, !request.is_http_1_0 && request.has_token("expect", "100-continue"));
    let outcome = AssertUnwindSafe(server.handler.handle(&request, &mut body)).catch_unwind().await;
    let (mut wire, unread) = body.finish();
    let response = match outcome {
        // A body that ends with the connection would look complete if it failed.
        Ok(response) if request.is_http_1_0 && response.body_length().is_none() => {
            return refuse(server, wire, Refusal::NeedsHttp11, is_head).await;
        }
        Ok(response) => response,
        Err(_) => return refuse(server, wire, Refusal::HandlerPanicked, is_head).await,
    };

    let afterwards = if unread.is_none() || server.is_shedding.get() { Afterwards::Close } else { wish_of(&request) };
    drop(request);
    send(&mut wire, response, is_head, afterwards).await.ok()?;
    if afterwards == Afterwards::Close {
        close(wire).await;
        return None;
    }
    skip(&mut wire, unread?).await.ok()?;
    Some(wire)
}

pub(crate) async fn read_head(wire: &mut Wire, client: Client) -> io::Result<Result<(Request, Framing), Refusal>> {
    let mut searched = 0;
    loop {
        match head::find_end(wire.buffered(), searched) {
            Ok(Some(length)) => {
                let parsed = head::parse(&wire.buffered()[..length], client);
                wire.consume(length);
                return Ok(parsed);
            }
            Ok(None) => searched = wire.buffered().len(),
            Err(refusal) => return Ok(Err(refusal)),
        }
        wire.fill().await?;
    }
}

fn wish_of(request: &Request) -> Afterwards {
    match request.is_http_1_0 {
        _ if request.has_token("connection", "close") => Afterwards::Close,
        false => Afterwards::KeepAlive,
        true if request.has_token("connection", "keep-alive") => Afterwards::AnnounceKeepAlive,
        true => Afterwards::Close,
    }
}

async fn refuse<H: Handler>(server: &Server<H>, mut wire: Wire, refusal: Refusal, is_head: bool) -> Option<Wire> {
    send(&mut wire, server.handler.refuse(refusal), is_head, Afterwards::Close).await.ok()?;
    close(wire).await;
    None
}

async fn skip(wire: &mut Wire, mut unread: usize) -> io::Result<()> {
    loop {
        let count = unread.min(wire.buffered().len());
        wire.consume(count);
        unread -= count;
        if unread == 0 {
            return Ok(());
        }
        wire.fill_patiently().await?;
    }
}

/// Closing on unread bytes resets the connection, which can destroy the response before the client has read it. So
/// this reads on until the client has closed too (RFC 9112, section 9.6).
async fn close(mut wire: Wire) {
    let linger = async {
        wire.shut_down().await.ok()?;
        loop {
            wire.consume(wire.buffered().len());
            timeout(LINGER_PAUSE, wire.fill()).await.ok()?.ok()?;
            yield_if_needed().await;
        }
    };
    let _: Result<Option<()>, _> = timeout(LINGER, linger).await;
}
