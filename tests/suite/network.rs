//! TLS, roots, proxies and the user's own client.

use std::{
    env,
    ffi::OsStr,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{io::AsyncWriteExt as _, net::TcpStream};
use tower::ServiceExt as _;
use tower_web3auth::{Issuer, VerifierBuilder};

use crate::{
    cases,
    support::{isolation::*, key_server::read_head, signer::jwks, web::listen, *},
};

async fn fetch_error(settings: VerifierBuilder) -> String {
    let error = settings
        .build()
        .unwrap()
        .verify(&Signer::new("k").valid())
        .await
        .unwrap_err();
    assert_eq!(error.code(), "keys_unavailable");
    error.to_string()
}

#[tokio::test]
async fn keys_are_fetched_over_tls_from_a_server_with_its_own_ca() {
    isolate!();
    let signer = Signer::new("k");
    let (server, ca) = KeyServer::serving_tls(&[&signer], "127.0.0.1");
    let as_saved_on_windows = format!("\u{feff}{}", ca.replace('\n', "\r\n"));
    let verifier = fetching(&server.url())
        .root_certificates(as_saved_on_windows)
        .build();
    assert_eq!(verdict(&verifier.unwrap(), &signer.valid()).await, "ok");
    assert!(tokio_rustls::rustls::crypto::CryptoProvider::get_default().is_none());
}

#[tokio::test]
async fn an_untrusted_or_misnamed_certificate_is_refused() {
    isolate!();
    let (server, _) = KeyServer::serving_tls(&[], "127.0.0.1");
    let (misnamed, other_ca) = KeyServer::serving_tls(&[], "other.test");
    let trusting_other = |url: String| fetching(&url).root_certificates(&other_ca);
    assert_says(
        fetch_error(trusting_other(server.url())).await,
        "invalid peer certificate",
    );
    assert_says(
        fetch_error(trusting_other(misnamed.url())).await,
        "not valid for name",
    );
    assert_eq!(server.answers_read() + misnamed.answers_read(), 0);
}

#[tokio::test]
async fn a_system_without_roots_says_so_and_recovers_when_they_are_installed() {
    let file = format!(
        "{}/roots-{}.pem",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    isolate!("SSL_CERT_FILE" = &file, "SSL_CERT_DIR" = "");
    let signer = Signer::new("k");
    let (server, ca) = KeyServer::serving_tls(&[&signer], "127.0.0.1");
    let verifier = fetching(&server.url()).build().unwrap();
    assert_says(
        verifier.warm_up().await.unwrap_err(),
        "no root certificates; install",
    );

    let file = env::var("SSL_CERT_FILE").unwrap();
    std::fs::write(&file, ca).unwrap();
    let refreshed = verifier.refresh().await;
    std::fs::remove_file(file).unwrap();
    refreshed.unwrap();
    assert_eq!(verdict(&verifier, &signer.valid()).await, "ok");
}

#[tokio::test]
async fn system_roots_that_come_late_are_found_beside_roots_of_your_own() {
    let file = format!(
        "{}/late-{}.pem",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    isolate!("SSL_CERT_FILE" = &file, "SSL_CERT_DIR" = "");
    let (server, ca) = KeyServer::serving_tls(&[&Signer::new("k")], "127.0.0.1");
    let (_, unrelated) = KeyServer::serving_tls(&[], "other.test");
    let verifier = fetching(&server.url())
        .root_certificates(unrelated)
        .build()
        .unwrap();
    assert_says(
        verifier.warm_up().await.unwrap_err(),
        "invalid peer certificate",
    );

    let file = env::var("SSL_CERT_FILE").unwrap();
    std::fs::write(&file, ca).unwrap();
    let refreshed = verifier.refresh().await;
    std::fs::remove_file(file).unwrap();
    refreshed.unwrap();
    // Roots that have worked are not read again.
    verifier.refresh().await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_proxys_failure_is_put_down_to_the_proxy() {
    if is_child() {
        let (server, ca) = KeyServer::serving_tls(&[], "127.0.0.1");
        let error = fetch_error(fetching(&server.url()).root_certificates(ca)).await;
        assert_says(&error, &env::var("EXPECTED").unwrap());
        return assert!(!error.contains("hunter2") && server.fetches() == 0);
    }
    for (status, password, expected) in [
        (
            "403",
            "hunter2",
            "the proxy in HTTPS_PROXY refused to connect",
        ),
        (
            "407",
            "hunter2",
            "the proxy in HTTPS_PROXY wants other credentials",
        ),
        ("", "hunter2", "the proxy in HTTPS_PROXY could not be used"),
        ("200", "1/hunter2", "percent-encode"),
        ("200", "hunter2#", "percent-encode"),
    ] {
        let (listener, proxy) = listen().await;
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                read_head(&mut client).await.unwrap();
                if !status.is_empty() {
                    let reply = format!("HTTP/1.1 {status} \r\n\r\n");
                    client.write_all(reply.as_bytes()).await.unwrap();
                }
            }
        });
        let url = format!("http://localhost:{password}@{proxy}");
        let variables = [
            ("HTTPS_PROXY", url.as_ref()),
            ("EXPECTED", expected.as_ref()),
        ];
        run_child(test_name!(), &variables);
    }
}

/// Tunnels every `CONNECT` to `target`, and records what was asked.
async fn proxy_to(target: SocketAddr) -> (SocketAddr, Arc<Mutex<Vec<String>>>) {
    let (listener, address) = listen().await;
    let heads = Arc::new(Mutex::new(Vec::new()));
    let recorded = Arc::clone(&heads);
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let head = read_head(&mut client).await.unwrap();
            recorded.lock().unwrap().push(head);
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let mut server = TcpStream::connect(target).await.unwrap();
            let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
        }
    });
    (address, heads)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn https_proxy_is_used_except_for_no_proxy_hosts_and_plain_loopback() {
    let signer = Signer::new("k");
    if !is_child() {
        let (server, ca) = KeyServer::serving_tls(&[&signer], "localhost");
        let (proxy, heads) = proxy_to(server.address()).await;
        let (url, token) = (format!("http://user:p%40ss@{proxy}"), signer.valid());
        let variables = [
            ("https_proxy", &*url),
            ("NO_PROXY", "a.test, 127.0.0.1"),
            ("CA", &ca),
            ("TOKEN", &token),
        ];
        run_child(
            test_name!(),
            &variables.map(|(name, value)| (name, OsStr::new(value))),
        );
        let heads = heads.lock().unwrap();
        assert_eq!(heads.len(), 1);
        assert_says(&heads[0], "CONNECT localhost:1 HTTP/1.1");
        return assert_says(&heads[0], "Proxy-Authorization: Basic dXNlcjpwQHNz");
    }
    let (excepted, ca) = KeyServer::serving_tls(&[&signer], "127.0.0.1");
    let plain = KeyServer::serving(&[&signer]);
    // Only the proxy can reach this URL: nothing listens on its port.
    let verifier = fetching("https://localhost:1/jwks")
        .jwks_url(Issuer::External, excepted.url())
        .jwks_url(
            Issuer::Unified,
            plain.url().replace("127.0.0.1", "localhost"),
        )
        .root_certificates(env::var("CA").unwrap())
        .root_certificates(ca)
        .build()
        .unwrap();
    verifier.warm_up().await.unwrap();
    assert_eq!(verdict(&verifier, &env::var("TOKEN").unwrap()).await, "ok");
}

#[tokio::test]
async fn an_unusable_proxy_is_an_error_and_is_not_gone_around() {
    isolate!("HTTPS_PROXY" = "ftp://user:hunter2@127.0.0.1:1");
    let (server, ca) = KeyServer::serving_tls(&[], "127.0.0.1");
    let error = fetch_error(fetching(&server.url()).root_certificates(ca)).await;
    assert_says(&error, "HTTPS_PROXY is not");
    assert!(!error.contains("hunter2"));
    assert_eq!(server.fetches(), 0);
}

#[tokio::test]
async fn a_star_in_no_proxy_covers_ip_addresses() {
    isolate!("HTTPS_PROXY" = "http://127.0.0.1:1", "NO_PROXY" = "*");
    let (server, ca) = KeyServer::serving_tls(&[&Signer::new("k")], "127.0.0.1");
    let verifier = fetching(&server.url()).root_certificates(ca).build();
    verifier.unwrap().warm_up().await.unwrap();
}

#[tokio::test]
async fn the_users_own_client_makes_every_fetch() {
    let signer = Signer::new("k");
    let mirror = KeyServer::start(jwks(&[&signer]), None);
    let (url, asked) = (mirror.url(), Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&asked);
    let hyper = Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(0)
        .build_http();
    let client = hyper.map_request(move |mut request: http::Request<String>| {
        log.lock().unwrap().push(request.uri().to_string());
        *request.uri_mut() = url.parse().unwrap();
        request
    });
    let verifier = builder()
        .trust_issuer("x", "https://x.test/keys")
        .http_client(client);
    let verifier = verifier.build().unwrap();
    verifier.warm_up().await.unwrap();
    verifier.refresh().await.unwrap();
    assert_eq!(
        verdict(&verifier, &signer.naming(Some("new"))).await,
        "unknown_key"
    );
    let asked = asked.lock().unwrap();
    assert_eq!((asked.len(), mirror.fetches()), (9, 9));
    assert!(asked.contains(&"https://authjs.web3auth.io/jwks".to_owned()));
}

#[tokio::test]
async fn a_secret_in_a_mirrors_query_stays_out_of_errors() {
    let mut server = KeyServer::serving(&[]);
    server.fail(Fault::NotFound).await;
    let settings = cases::builder().jwks_url(Issuer::Social, server.url() + "?key=hunter2");
    let verifier = settings.build().unwrap();
    let error = verifier.verify(cases::first_token()).await.unwrap_err();
    assert_says(&error, "404");
    assert!(!format!("{error} {error:?} {verifier:?}").contains("hunter2"));
}

#[tokio::test]
async fn a_secret_that_the_users_client_quotes_stays_out_of_errors() {
    let url = "https://keys.test/jwks?v=1&key=hunter%32&hunter2-alone";
    let quotes: [fn(&http::Uri) -> String; 5] = [
        |uri| format!("401 for url ({uri})"),
        |uri| format!("401 for {:?}", uri.query()),
        |uri| format!("401 for {}", uri.to_string().replace('u', "%75")),
        |_| "401: the key hunter2 has expired".into(),
        |uri| format!("401{}{uri}", " ".repeat(360)),
    ];
    for quote in quotes {
        let client = tower::service_fn(move |request: http::Request<()>| {
            std::future::ready(Err::<http::Response<String>, _>(quote(request.uri())))
        });
        let error = fetch_error(builder().jwks_url(Issuer::Social, url).http_client(client)).await;
        assert_says(&error, "https://keys.test/jwks: 401");
        assert!(
            !error.contains("nter") && !error.contains("alone"),
            "{error}"
        );
    }
}
