//! TLS, roots, proxies, timeouts and the user's own client.

use std::{
    env,
    ffi::OsStr,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{io::AsyncWriteExt as _, net::TcpStream};
use tower::ServiceExt as _;
use tower_web3auth::{Issuer, Verifier, VerifierBuilder};

use crate::{
    cases,
    support::{isolation::*, key_server::read_head, signer::jwks, web::listen, *},
};

pub async fn fetch_error(settings: VerifierBuilder) -> String {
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

#[tokio::test]
async fn an_untrusted_certificate_names_a_file_of_roots_that_could_not_be_read() {
    isolate!("SSL_CERT_FILE" = "misspelt.pem", "SSL_CERT_DIR" = "");
    let (server, _) = KeyServer::serving_tls(&[], "127.0.0.1");
    let unrelated = rcgen::generate_simple_self_signed([]).unwrap().cert.pem();
    let error = fetch_error(fetching(&server.url()).root_certificates(unrelated)).await;
    assert_says(&error, "invalid peer certificate");
    assert_says(&error, "misspelt.pem");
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
        ("403", "hunter2", "allow the key server there"),
        ("407", "hunter2", "proxy authorization required"),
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
pub async fn proxy_to(target: SocketAddr) -> (SocketAddr, Arc<Mutex<Vec<String>>>) {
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

#[cfg(unix)]
#[tokio::test]
async fn a_proxy_that_is_not_utf_8_is_an_error_and_is_not_gone_around() {
    use std::os::unix::ffi::OsStrExt as _;
    isolate!("HTTPS_PROXY" = OsStr::from_bytes(b"http://user:caf\xe9@127.0.0.1:1"));
    let (server, ca) = KeyServer::serving_tls(&[], "127.0.0.1");
    let error = fetch_error(fetching(&server.url()).root_certificates(ca)).await;
    assert_says(&error, "HTTPS_PROXY is not");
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

/// One issuer, with a limit that no step reaches by itself on a busy machine.
fn patient(url: &str) -> VerifierBuilder {
    fetching(url)
        .without_issuer(Issuer::External)
        .without_issuer(Issuer::Unified)
        .refresh_interval(HOUR)
        .fetch_timeout(MINUTE)
}

/// The cause of a fetch whose time runs out once it `hangs`. The clock moves in jumps, so that
/// hyper's timer for connecting always fires before the limit does.
async fn cause_of_timeout(verifier: &Verifier, hangs: impl Fn() -> bool) -> String {
    let error = || verifier.status()[0].last_error().map(ToString::to_string);
    let refreshing = verifier.clone();
    // `refresh` fetches only for an issuer that is in use, and `warm_up` only for the others.
    tokio::spawn(async move {
        refreshing.refresh().await?;
        refreshing.warm_up().await
    });
    until("the fetch hangs", hangs).await;
    tokio::time::sleep(SECOND / 100).await;
    for _ in (0..100).take_while(|_| error().is_none()) {
        jump(MINUTE / 4).await;
        tokio::time::sleep(SECOND / 100).await;
    }
    error().unwrap().split_once("/jwks: ").unwrap().1.to_owned()
}

fn runtime_with_one_blocking_thread() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder
        .enable_all()
        .max_blocking_threads(1)
        .build()
        .unwrap()
}

/// Takes that thread until the result is dropped. A lookup needs it, and so gets no answer.
fn silence_lookups() -> impl Sized {
    let (guard, dropped) = std::sync::mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || dropped.recv());
    guard
}

#[test]
fn a_timeout_names_a_silent_lookup_and_the_setting_that_outlasts_a_slow_one() {
    isolate!();
    runtime_with_one_blocking_thread().block_on(async {
        let signer = Signer::new("k");
        let (secure, ca) = KeyServer::serving_tls(&[&signer], "localhost");
        let plain = KeyServer::serving(&[&signer]);
        let by_name = |server: &KeyServer| patient(&server.url().replace("127.0.0.1", "localhost"));
        for server in [&secure, &plain] {
            let verifier = by_name(server).root_certificates(&ca).build().unwrap();
            verifier.warm_up().await.unwrap();
            let _silence = silence_lookups();
            let cause = cause_of_timeout(&verifier, || true).await;
            assert_says(&cause, "timed out after 60s during the DNS lookup;");
            assert_says(&cause, "raise fetch_timeout");
        }

        let verifier = by_name(&plain).fetch_timeout(HOUR).build().unwrap();
        let silence = silence_lookups();
        let answer_late = async {
            for _ in 0..20 {
                jump(MINUTE / 4).await;
            }
            drop(silence);
        };
        tokio::join!(verifier.warm_up(), answer_late).0.unwrap();
    });
}

#[test]
fn a_timeout_names_the_reading_of_the_systems_roots() {
    isolate!();
    runtime_with_one_blocking_thread().block_on(async {
        let (server, _) = KeyServer::serving_tls(&[], "127.0.0.1");
        let _silence = silence_lookups();
        let verifier = patient(&server.url()).build().unwrap();
        let cause = cause_of_timeout(&verifier, || true).await;
        assert_says(cause, "60s while reading the system's root certificates");
    });
}

/// A listener on `address` whose backlog is full, so that Linux drops further packets to it.
#[cfg(target_os = "linux")]
fn drop_packets_to(address: SocketAddr) -> impl Sized {
    let (listener, mut waiting) = (key_server::bind(address).listen(1).unwrap(), Vec::new());
    while let Ok(stream) = std::net::TcpStream::connect_timeout(&address, SECOND / 2) {
        waiting.push(stream);
    }
    (listener, waiting)
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_timeout_names_connecting_when_packets_are_dropped() {
    isolate!();
    let signer = Signer::new("k");
    let (secure, ca) = KeyServer::serving_tls(&[&signer], "127.0.0.1");
    for mut server in [secure, KeyServer::serving(&[&signer])] {
        let verifier = patient(&server.url())
            .root_certificates(&ca)
            .build()
            .unwrap();
        verifier.warm_up().await.unwrap();
        server.fail(Fault::Refused).await;
        let _firewall = drop_packets_to(server.address());
        let cause = cause_of_timeout(&verifier, || true).await;
        assert_says(cause, "timed out after 60s while connecting;");
    }
}

#[tokio::test]
async fn a_timeout_names_the_answer_over_plain_http_and_no_step_of_the_users_client() {
    let mut server = KeyServer::serving(&[]);
    server.fail(Fault::Silent).await;
    let built_in = patient(&server.url()).build().unwrap();
    assert_eq!(
        cause_of_timeout(&built_in, || server.fetches() == 1).await,
        "timed out after 60s while waiting for the server's answer"
    );
    let hung = tower::service_fn(|_: http::Request<()>| {
        std::future::pending::<std::io::Result<http::Response<String>>>()
    });
    let own = patient(&server.url()).http_client(hung).build().unwrap();
    assert_eq!(cause_of_timeout(&own, || true).await, "timed out after 60s");
}

#[cfg(target_os = "linux")]
#[test]
fn a_timeout_through_a_proxy_names_the_step_and_whose_it_is() {
    if !is_child() {
        // Bound but not listening, so that the port stays free for the child.
        let reservation = key_server::bind(([127, 0, 0, 1], 0).into());
        let port = reservation.local_addr().unwrap().port().to_string();
        let url = format!("http://localhost:{port}");
        let variables = [("HTTPS_PROXY", url.as_ref()), ("PORT", port.as_ref())];
        return run_child(test_name!(), &variables);
    }
    runtime_with_one_blocking_thread().block_on(async {
        let port = env::var("PORT").unwrap().parse().unwrap();
        let address = SocketAddr::from(([127, 0, 0, 1], port));
        let (mut server, ca) = KeyServer::serving_tls(&[&Signer::new("k")], "127.0.0.1");
        let (target, proxy) = (
            server.address(),
            Arc::new(key_server::bind(address).listen(8).unwrap()),
        );
        let settings = || patient(&format!("https://{target}/jwks")).root_certificates(&ca);
        let tunnel_once = || {
            let proxy = Arc::clone(&proxy);
            tokio::spawn(async move {
                let (mut client, _) = proxy.accept().await.unwrap();
                read_head(&mut client).await.unwrap();
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
                let mut server = TcpStream::connect(target).await.unwrap();
                let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
            })
        };
        let verifiers = [(); 4].map(|()| settings().build().unwrap());
        for verifier in &verifiers {
            let tunnel = tunnel_once();
            verifier.warm_up().await.unwrap();
            tunnel.await.unwrap();
        }
        let [handshake, tunnel, connecting, lookup] = verifiers;

        server.fail(Fault::Silent).await;
        let tunnelling = tunnel_once();
        let cause = cause_of_timeout(&handshake, || server.fetches() == 5).await;
        assert_says(cause, "60s during the TLS handshake");
        drop(handshake);
        tunnelling.await.unwrap();

        let accepting = tokio::spawn(async move { proxy.accept().await });
        let cause = cause_of_timeout(&tunnel, || accepting.is_finished()).await;
        assert_says(cause, "60s while waiting for the proxy in HTTPS_PROXY");
        drop(tunnel);

        let _firewall = drop_packets_to(address);
        // The one blocking thread works in order, so this waits for the fetch's lookup.
        let looked_up = tokio::spawn(async {
            tokio::time::sleep(SECOND / 10).await;
            tokio::task::spawn_blocking(|| ()).await
        });
        let cause = cause_of_timeout(&connecting, || looked_up.is_finished()).await;
        assert_says(cause, "60s while connecting to the proxy in HTTPS_PROXY");

        let _silence = silence_lookups();
        let cause = cause_of_timeout(&lookup, || true).await;
        assert_says(
            cause,
            "60s during the DNS lookup of the proxy in HTTPS_PROXY",
        );
    });
}
