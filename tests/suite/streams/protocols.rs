//! Each protocol's streams end between messages, with that protocol's own signal.

use super::*;

const CONNECT: &str = "application/connect+proto";
const MULTIPART: &str = "multipart/mixed; boundary=graphql";
const JSON_HEADERS: &str = "content-type: application/json\r\n\r\n";
const EXPIRED: &str =
    r#""errors":[{"message":"the token has expired","extensions":{"code":"expired_token"}}]"#;

async fn text_of(content_type: &str, chunks: &[(f64, &[u8])]) -> (String, f64) {
    let (data, _, seconds) = outcome(of_type(content_type), script(chunks), Duration::ZERO).await;
    (String::from_utf8(data).unwrap(), seconds)
}

#[tokio::test(start_paused = true)]
async fn a_trailers_only_reply_stays_one_frame_when_its_length_is_hidden() {
    let (layer, signer) = offline_layer();
    let not_found = tower::service_fn(async |_| {
        let response = tonic::Status::not_found("").into_http::<tonic::body::Body>();
        Ok::<_, Infallible>(response.map(|body| body.map_frame(|frame| frame)))
    });
    let app = serve(layer.layer(not_found)).await;
    let reply = app.send(grpc::raw_grpc(bearer(&signer.valid()))).await;
    assert_eq!(
        (reply.header("grpc-status"), reply.ended_with_headers),
        (Some("5"), true)
    );
}

#[tokio::test(start_paused = true)]
async fn a_unary_reply_that_was_ready_in_time_is_delivered_however_late_it_is_read() {
    for late in [2 * SECOND, HOUR] {
        let frames = StreamBody::new(script(&[(0.01, MESSAGE), (0.0, b"")]));
        let mut body = respond(of_type(GRPC), frames, LIFETIME - SECOND).await;
        assert!(body.frame().now_or_never().is_none());
        sleep(late).await;
        let reply = body.collect().await.unwrap();
        assert_eq!(reply.trailers().unwrap()["grpc-status"], "0");
        assert_eq!(reply.to_bytes(), MESSAGE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_has_only_its_trailers_left_keeps_them() {
    let frames = script(&[(0.0, &MESSAGE.repeat(3)), (0.0, b"")]);
    let mut body = respond(of_type(GRPC), StreamBody::new(frames), Duration::ZERO).await;
    body.frame().await.unwrap().unwrap();
    sleep(2 * LIFETIME).await;
    assert_eq!(
        body.collect().await.unwrap().trailers().unwrap()["grpc-status"],
        "0"
    );
}

#[tokio::test(start_paused = true)]
async fn a_connect_stream_gets_one_end_of_stream_message() {
    let end = |json: &str| format!("\x02\0\0\0{}{json}", char::from(json.len() as u8));
    let two = String::from_utf8(MESSAGE.repeat(2)).unwrap();
    let expired = end(
        r#"{"error":{"code":"unauthenticated","message":"expired_token: the token has expired"}}"#,
    );
    for content_type in [CONNECT, "Application/Connect+json; charset=utf-8"] {
        let ended = text_of(content_type, &[(1.0, two.as_bytes()), (200.0, MESSAGE)]).await;
        assert_eq!(ended, (format!("{two}{expired}"), 100.0));
    }
    let own = format!("{two}{}", end("{}"));
    assert_eq!(
        text_of(CONNECT, &[(1.0, own.as_bytes()), (200.0, MESSAGE)]).await,
        (own.clone(), 100.0)
    );
    let (before, after) = own.as_bytes().split_at(10);
    let twice = [after, end("{}").as_bytes()].concat();
    assert_eq!(
        text_of(CONNECT, &[(1.0, before), (200.0, &twice)]).await,
        (own, 201.0)
    );
}

#[tokio::test(start_paused = true)]
async fn an_event_whose_data_has_begun_is_finished_with_any_line_break() {
    for line_break in ["\n", "\r\n", "\r"] {
        let event = "id: 1\n: note\ndata: a\nevent: b\n\n".replace('\n', line_break);
        let (three, begun) = (event.repeat(3), event.find(" a").unwrap());
        for cut in event.len() + begun..2 * event.len() - line_break.len() + 1 {
            let (before, after) = three.as_bytes().split_at(cut);
            let ended = text_of(EVENTS, &[(1.0, before), (200.0, after)]).await;
            assert_eq!(ended, (event.repeat(2), 201.0), "{cut}");
        }
    }
    for begun in ["\u{feff}data: a\n", "data\n", "retry: 1\ndata:\n"] {
        let bytes = begun.as_bytes().chunks(1).map(|byte| (0.0, byte));
        let chunks: Vec<_> = bytes.chain([(200.0, &b"\ndata: b\n\n"[..])]).collect();
        assert_eq!(text_of(EVENTS, &chunks).await.0, format!("{begun}\n"));
    }
}

#[tokio::test(start_paused = true)]
async fn no_line_but_data_begins_an_event() {
    for line in [
        "retry: 3000",
        "id: 7",
        "event: price",
        ": data: alive",
        "padding",
        "dat",
        "database: 1",
        "data : 1",
        "Data: 1",
        "\u{feff}retry: 3000",
        "\u{feff}\u{feff}data: 1",
        "\n\u{feff}data: 1",
    ] {
        for (earlier, line_break) in [("", "\n"), ("", "\r\n"), ("data: 0\r\r", "\r")] {
            let sent = format!("{earlier}{line}{line_break}");
            let chunks = [(1.0, sent.as_bytes()), (200.0, b"data: late\n\n")];
            assert_eq!(text_of(EVENTS, &chunks).await, (sent.clone(), 100.0));
        }
    }
}

/// An empty line would make the client resume after an event that it never got.
#[tokio::test(start_paused = true)]
async fn no_empty_line_follows_the_id_of_an_event_that_is_held_back() {
    let frames = StreamBody::new(script(&[(0.0, b"id: 7\r"), (0.0, b"\ndata: a\r\n\r\n")]));
    let mut body = respond(of_type(EVENTS), frames, Duration::ZERO).await;
    body.frame().await.unwrap().unwrap();
    sleep(2 * LIFETIME).await;
    assert_eq!(body.collect().await.unwrap().to_bytes(), "\n");
}

#[tokio::test(start_paused = true)]
async fn a_message_that_never_finishes_is_cut_off_after_five_minutes() {
    let part = b"--graphql\r\n\r\n{";
    for (content_type, start) in [
        (EVENTS, &b"data: "[..]),
        (GRPC, b"\0\x7f\0\0\0"),
        (MULTIPART, part),
    ] {
        let silent = outcome(
            of_type(content_type),
            script(&[(1.0, start), (9999.0, b"x")]),
            Duration::ZERO,
        );
        assert_eq!(silent.await, (start.to_vec(), failed(), 400.0));
        let dribbling = [&[(0.0, start)][..], &[(50.0, &b"x"[..]); 20]].concat();
        let ended = outcome(of_type(content_type), script(&dribbling), Duration::ZERO).await;
        assert_eq!(ended, ([start, b"xxxxxxx"].concat(), failed(), 400.0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_graphql_stream_gets_an_error_after_a_whole_part_wherever_its_server_pauses() {
    let content = r#"{"a":"--graphql"}"#;
    let part = format!("\r\n{JSON_HEADERS}{content}");
    let two = format!("--graphql{part}\r\n--graphql{part}");
    let error = format!("{{\"payload\":null,{EXPIRED}}}\r\n--graphql--\r\n");
    let farewell = format!("--graphql\r\n{JSON_HEADERS}{error}");
    let endless = format!("{two}\r\n--graphql{part}\r\n");
    for content_type in [
        MULTIPART,
        r#"Multipart/Mixed;subscriptionSpec="1.0"; Boundary="graphql""#,
    ] {
        for cut in two.len() - content.len() + 1..=two.len() + "\r\n--graphql\r\n".len() {
            let (before, after) = endless.as_bytes().split_at(cut);
            let ended = text_of(content_type, &[(1.0, before), (200.0, after)]).await;
            let is_whole = cut >= two.len() && !before.ends_with(b"--graphql\r");
            let seconds = if is_whole { 100.0 } else { 201.0 };
            assert_eq!(ended, (format!("{two}\r\n{farewell}"), seconds), "{cut}");
        }
    }
    let closed = format!("{two}\r\n--graphql--\r\n");
    for (sent, added) in [
        ("a preamble", &*format!("\r\n{farewell}")),
        ("\r\n", &farewell),
        (&closed, ""),
        (closed.trim_end(), ""),
    ] {
        let ended = text_of(MULTIPART, &[(1.0, sent.as_bytes()), (200.0, b"--more")]).await;
        assert_eq!(ended, (format!("{sent}{added}"), 100.0));
    }
    let (before, after) = closed.as_bytes().split_at(two.len() - 1);
    assert_eq!(
        text_of(MULTIPART, &[(1.0, before), (200.0, after)]).await.0,
        closed
    );
    assert_eq!(
        text_of(MULTIPART, &[(200.0, b"--")]).await,
        (farewell, 100.0)
    );
}

#[tokio::test(start_paused = true)]
async fn headers_that_come_early_begin_no_part() {
    let error = format!("{{\"payload\":null,{EXPIRED}}}\r\n--graphql--\r\n");
    let part = "--graphql\r\nx: y\r\n\r\n{\"late\":1}\r\n";
    for (before, headers, seconds) in [
        ("--graphql\r\nx", JSON_HEADERS, 201.0),
        ("--graphql\r\nx: y\r\n", JSON_HEADERS, 100.0),
        ("--graphql\r\nx: y\r\n\r", "\r\n", 201.0),
        ("--graphql\r\nx: y\r\n\r\n", "\r\n", 100.0),
    ] {
        let (before, after) = part.as_bytes().split_at(before.len());
        let ended = text_of(MULTIPART, &[(1.0, before), (200.0, after)]).await;
        let expected = format!("--graphql\r\nx: y\r\n{headers}{error}");
        assert_eq!(ended, (expected, seconds));
    }
}

#[tokio::test(start_paused = true)]
async fn the_content_type_picks_the_form_of_a_graphql_error() {
    let (subscription, deferred) = (r#""payload":null"#, r#""hasNext":false"#);
    for (boundary, specification, member) in [
        ("graphql", "", subscription),
        ("graphql", ";subscriptionSpec=1.0", subscription),
        ("-", "; subscriptionspec=1.0", subscription),
        ("graphql", ";deferSpec=20220824", deferred),
        ("-", "", deferred),
        ("b", "; deferSpec=20220824", deferred),
        ("b", "; incrementalSpec=v0.2", deferred),
    ] {
        let content_type = format!("multipart/mixed; boundary=\"{boundary}\"{specification}");
        assert_eq!(
            text_of(&content_type, &[(200.0, b"--")]).await.0,
            format!("--{boundary}\r\n{JSON_HEADERS}{{{member},{EXPIRED}}}\r\n--{boundary}--\r\n")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_multipart_reply_that_is_not_graphql_is_left_unclosed() {
    for sent in ["\r\n", "--b\r\n\r\nrow 1\n", "--b\r\n\r\nrow 1\r\n--b"] {
        let chunks = [(1.0, sent.as_bytes()), (200.0, b"\r\n\r\nrow 2")];
        let ended = text_of("multipart/mixed; boundary=b", &chunks).await;
        assert_eq!(ended, (sent.to_owned(), 100.0));
    }
}

#[tokio::test(start_paused = true)]
async fn grpc_web_text_that_is_not_padded_between_messages_ends_on_a_whole_group() {
    for length in 0..6 {
        let message = [&[0, 0, 0, 0, length][..], &vec![0xff; length.into()]].concat();
        let text = STANDARD.encode(message.repeat(5));
        for cut in (message.len() * 4).div_ceil(3) + 1..=(message.len() * 8).div_ceil(3) {
            let (before, after) = text.as_bytes().split_at(cut);
            let (sent, _) = text_of(
                "application/grpc-web-text",
                &[(1.0, before), (200.0, after)],
            )
            .await;
            let groups = sent.as_bytes().chunks(4);
            let bytes: Vec<u8> = groups
                .flat_map(|group| STANDARD.decode(group).unwrap())
                .collect();
            let status = bytes.strip_prefix(&message.repeat(2)[..]).unwrap();
            assert_eq!(status[..5], [0x80, 0, 0, 0, status.len() as u8 - 5]);
            assert!(status[5..].starts_with(b"grpc-status:16\r\n"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_whose_messages_cannot_be_told_apart_is_cut_at_once() {
    for head in [
        of_type(EVENTS).header("content-encoding", "br"),
        of_type("multipart/mixed"),
    ] {
        let frames = script(&[(1.0, b"data"), (99.5, b"more")]);
        assert_eq!(
            outcome(head, frames, Duration::ZERO).await,
            (b"data".to_vec(), failed(), 100.0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn grpc_web_text_is_followed_through_every_digit_and_any_line_break() {
    for length in 0..=u8::MAX {
        let message = [&[0, 0, 0, 0, length][..], &vec![7; length.into()]].concat();
        let three = STANDARD.encode(message.repeat(3));
        let wrapped = format!("{}\r\n{}", &three[..6], &three[6..]);
        let chunks = [(1.0, wrapped.as_bytes()), (200.0, b"AAAA")];
        let (sent, seconds) = text_of("application/grpc-web-text", &chunks).await;
        let status = STANDARD
            .decode(sent.strip_prefix(&wrapped).unwrap())
            .unwrap();
        assert_eq!((status[0], seconds), (0x80, 100.0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_whose_last_frame_was_cut_is_not_over_until_its_status_is_sent() {
    let whole = Full::new(Bytes::from(MESSAGE.repeat(2))).map_frame(|frame| frame);
    let mut body = respond(of_type(GRPC), whole, 2 * LIFETIME).await;
    assert_eq!(
        body.frame().await.unwrap().unwrap().into_data().unwrap(),
        MESSAGE
    );
    assert!(!body.is_end_stream());
    assert!(body.frame().await.unwrap().unwrap().is_trailers() && body.is_end_stream());
}

#[tokio::test(start_paused = true)]
async fn a_multipart_stream_keeps_its_own_closing_and_nothing_after_it() {
    let after = b"\r\n--graphql--\r\n-- an epilogue";
    let ended = text_of(MULTIPART, &[(1.0, b"--graphql\r\n\r\n1"), (200.0, after)]).await;
    assert_eq!(ended.0, "--graphql\r\n\r\n1\r\n--graphql--\r\n");
}
