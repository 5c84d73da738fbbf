//! While the login is good, ending streams changes nothing that a server could see.

use std::{
    collections::VecDeque,
    fmt,
    task::{Context, Poll, Waker},
};

use http::request::Parts;
use http_body::SizeHint;
use proptest::{collection::vec, option, prelude::*, sample::select};
use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims};

use super::*;
use crate::properties::seeded;

#[derive(Clone, Debug)]
enum Turn {
    Data(Vec<u8>),
    Trailers,
    /// `Pending`, and then this many milliseconds until the next poll.
    Silence(u64),
    Error,
}

/// Before each turn, the size hint's bounds and the end-of-stream flag.
#[derive(Clone, Debug)]
pub struct Scripted(VecDeque<(Turn, (u64, Option<u64>), bool)>);

impl Body for Scripted {
    type Data = Bytes;
    type Error = fmt::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, fmt::Error>>> {
        Poll::Ready(match self.0.pop_front().map(|(turn, ..)| turn) {
            Some(Turn::Data(data)) => Some(Ok(Frame::data(data.into()))),
            Some(Turn::Trailers) => Some(Ok(Frame::trailers(HeaderMap::from_iter([(
                http::header::AGE,
                7.into(),
            )])))),
            Some(Turn::Silence(_)) => return Poll::Pending,
            Some(Turn::Error) => Some(Err(fmt::Error)),
            None => None,
        })
    }

    fn is_end_stream(&self) -> bool {
        self.0.front().is_none_or(|(.., is_over)| *is_over)
    }

    fn size_hint(&self) -> SizeHint {
        let (mut hint, (lower, more)) = (
            SizeHint::new(),
            self.0.front().map_or((0, None), |turn| turn.1),
        );
        hint.set_lower(lower);
        more.inspect(|more| hint.set_upper(lower + more));
        hint
    }
}

pub fn bodies() -> impl Strategy<Value = Scripted> {
    let pieces: Vec<&[u8]> = vec![
        MESSAGE,
        b"\0\0\0",
        b"\0\x01",
        b"\x80\0\0\0\0",
        b"\x02\0\0\0\x02{}",
        b"AAAAAAJoaQ",
        b"==",
        b"gAAAAAA",
        b"data: x",
        b"\n",
        b"\r\n",
        b"--graphql",
        b"--",
        b"{}",
        b"",
    ];
    let piece = prop_oneof![4 => select(pieces).prop_map(Vec::from), 1 => vec(any::<u8>(), 0..9)];
    let turn = prop_oneof![
        12 => vec(piece, 0..4).prop_map(|pieces| Turn::Data(pieces.concat())),
        4 => (0..4000_u64).prop_map(Turn::Silence),
        1 => Just(Turn::Trailers),
        1 => Just(Turn::Error),
    ];
    let hint = (0..3_u64, option::of(0..3_u64));
    vec((turn, hint, prop::bool::weighted(0.1)), 0..20).prop_map(|turns| Scripted(turns.into()))
}

pub async fn observe(
    mut body: impl Body<Data = Bytes, Error: fmt::Debug> + Unpin,
    script: &Scripted,
) -> Vec<String> {
    let mut seen = Vec::new();
    for turn in script.0.iter().map(|(turn, ..)| Some(turn)).chain([None]) {
        let before = (body.size_hint(), body.is_end_stream());
        // So that the task has its whole budget.
        tokio::task::yield_now().await;
        let polled = Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop()));
        seen.push(format!("{before:?} {polled:?}"));
        if matches!(turn, Some(Turn::Trailers)) {
            break;
        }
        if let Some(Turn::Silence(milliseconds)) = turn {
            sleep(Duration::from_millis(*milliseconds)).await;
        }
    }
    seen
}

#[test]
fn a_good_login_gets_the_same_frames_as_without_the_layers() {
    let types = select(vec![
        EVENTS,
        GRPC,
        "application/grpc-web",
        "application/grpc-web-text",
        "application/connect+proto",
        "multipart/mixed; boundary=graphql",
        "multipart/mixed",
        "application/x-ndjson",
    ]);
    let headers = select(vec![
        ("age", "0"),
        ("age", "1"),
        ("content-encoding", "gzip"),
        ("grpc-status", "5"),
    ]);
    let (auth, signer) = offline_layer();
    let token = signer.valid();
    let anyone = AuthorizeLayer::new(async |_: IdentityClaims, _: &Parts| Ok::<_, AuthError>(()));
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let check = |(content_type, (name, value), script): (&str, (&str, &str), Scripted)| {
        let handler = tower::service_fn(|request: Request<()>| {
            let claims = request.extensions().get::<IdentityClaims>().cloned();
            let response = of_type(content_type).header(name, value).extension(claims);
            std::future::ready(Ok::<_, Infallible>(response.body(script.clone()).unwrap()))
        });
        runtime.block_on(async {
            let guarded = auth.layer(anyone.clone().recheck_every(SECOND).layer(handler));
            let response = guarded.oneshot(bearer(&token).body(()).unwrap()).await;
            let (mut head, body) = response.unwrap().into_parts();
            // This keeps the rechecks on time, since a late one would put a frame off.
            let claims: Option<IdentityClaims> = head.extensions.remove().unwrap();
            let waiter = tokio::spawn(claims.unwrap().ended());
            let seen = observe(body, &script).await;
            waiter.abort();
            assert_eq!(seen, observe(script.clone(), &script).await);
        });
        Ok(())
    };
    seeded(2000)
        .run(&(types, headers, bodies()), check)
        .unwrap();
}
