//! Settings of roots, schemes and proxies that are easy to get wrong.

use std::{env, ffi::OsStr, fs, net::SocketAddr, path::PathBuf, process};

use http::StatusCode;

use crate::{
    network::{fetch_error, proxy_to},
    support::{
        isolation::*,
        key_server::read_head,
        web::{listen, serve},
        *,
    },
};

fn scratch_folder(name: &str) -> PathBuf {
    let folder =
        PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", process::id()));
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// A server that answers anything, even a `CONNECT`, with 403 over plain HTTP.
async fn refusing_server() -> String {
    let app = axum::Router::new().fallback(StatusCode::FORBIDDEN);
    serve(app).await.0.to_string()
}

fn unrelated_root() -> String {
    rcgen::generate_simple_self_signed([]).unwrap().cert.pem()
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_empty_ssl_cert_file_counts_as_unset() {
    if is_child() {
        let (server, _) = KeyServer::serving_tls(&[], "127.0.0.1");
        let error = fetch_error(fetching(&server.url())).await;
        return println!("cause: {}", error.split_once("/jwks: ").unwrap().1);
    }
    // A test cannot add a root to the system's, so the error shows whether those were found.
    let cause = |file: Option<&str>| {
        let mut child = child(test_name!());
        child.env_remove("SSL_CERT_FILE").env_remove("SSL_CERT_DIR");
        child.envs(file.map(|file| ("SSL_CERT_FILE", file)));
        let output = child.arg("--nocapture").output().unwrap().stdout;
        let output = String::from_utf8(output).unwrap();
        let (_, cause) = output.split_once("cause: ").unwrap();
        cause.lines().next().unwrap().to_owned()
    };
    let when_unset = cause(None);
    for empty in ["", " ", "\"\""] {
        assert_eq!(cause(Some(empty)), when_unset);
    }
}

#[tokio::test]
async fn beside_an_empty_ssl_cert_file_the_roots_in_ssl_cert_dir_count_and_no_others() {
    if !is_child() {
        let folder = scratch_folder("roots");
        let variables = [
            ("SSL_CERT_FILE", "".as_ref()),
            ("SSL_CERT_DIR", folder.as_ref()),
        ];
        run_child(test_name!(), &variables);
        return fs::remove_dir_all(folder).unwrap();
    }
    let (server, ca) = KeyServer::serving_tls(&[&Signer::new("k")], "127.0.0.1");
    let file = PathBuf::from(env::var("SSL_CERT_DIR").unwrap()).join("root.pem");
    assert_says(
        fetch_error(fetching(&server.url())).await,
        "no root certificates",
    );
    fs::write(&file, unrelated_root()).unwrap();
    let error = fetch_error(fetching(&server.url())).await;
    assert!(error.ends_with("UnknownIssuer"), "{error}");
    fs::write(&file, ca).unwrap();
    fetching(&server.url())
        .build()
        .unwrap()
        .warm_up()
        .await
        .unwrap();
}

#[tokio::test]
async fn an_ssl_cert_file_that_gives_no_certificate_is_named() {
    if is_child() {
        let (server, _) = KeyServer::serving_tls(&[], "127.0.0.1");
        let file = env::var("SSL_CERT_FILE").unwrap();
        let alone = fetching(&server.url());
        for settings in [
            alone,
            fetching(&server.url()).root_certificates(unrelated_root()),
        ] {
            let error = fetch_error(settings).await;
            assert_says(
                error,
                &format!("SSL_CERT_FILE names {file:?}, which gives no PEM certificate"),
            );
        }
        return;
    }
    let (files, roots) = (scratch_folder("files"), scratch_folder("others"));
    fs::write(roots.join("root.pem"), unrelated_root()).unwrap();
    let made = rcgen::generate_simple_self_signed([]).unwrap();
    let pem = |body| format!("-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----\n");
    let mut paths = vec![files.join("missing"), files.clone()];
    for (name, content) in [
        ("empty", Vec::new()),
        ("der", made.cert.der().to_vec()),
        ("key", made.signing_key.serialize_pem().into_bytes()),
        ("cut", made.cert.pem().as_bytes()[..100].to_vec()),
        ("damaged", pem("AAAA").into_bytes()),
    ] {
        fs::write(files.join(name), content).unwrap();
        paths.push(files.join(name));
    }
    for file in paths {
        for folder in [OsStr::new(""), roots.as_ref()] {
            run_child(
                test_name!(),
                &[("SSL_CERT_FILE", file.as_ref()), ("SSL_CERT_DIR", folder)],
            );
        }
    }
    for folder in [files, roots] {
        fs::remove_dir_all(folder).unwrap();
    }
}

/// Servers that speak TLS, and that meet plain HTTP with an alert, a reset or a closed connection.
async fn tls_servers() -> (Vec<SocketAddr>, impl Sized) {
    let (alerting, _) = KeyServer::serving_tls(&[], "127.0.0.1");
    let mut addresses = vec![alerting.address()];
    for resets in [true, false] {
        let (listener, address) = listen().await;
        addresses.push(address);
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                if read_head(&mut client).await.is_ok() && resets {
                    client.set_zero_linger().unwrap();
                }
            }
        });
    }
    (addresses, alerting)
}

#[tokio::test]
async fn a_key_server_that_speaks_the_other_scheme_is_reported_as_such() {
    isolate!();
    let url = format!("https://{}/jwks", refusing_server().await);
    let error = fetch_error(fetching(&url).root_certificates(unrelated_root())).await;
    assert_says(
        error,
        "the key server does not speak TLS, though its URL starts with https://",
    );
    let (addresses, _servers) = tls_servers().await;
    for address in addresses {
        let error = fetch_error(fetching(&format!("http://{address}/jwks"))).await;
        assert_says(error, "if it speaks TLS, its URL must start with https://");
    }
    let nobodys = fetch_error(fetching("http://127.0.0.1:1/jwks")).await;
    assert!(!nobodys.contains("TLS"), "{nobodys}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn with_a_proxy_the_error_says_whose_scheme_is_wrong() {
    if is_child() {
        let settings = fetching("https://localhost:1/jwks").root_certificates(unrelated_root());
        let error = fetch_error(settings).await;
        let is_proxys = env::var("WHOSE").unwrap() == "proxy";
        assert_eq!(error.contains("HTTPS_PROXY"), is_proxys, "{error}");
        assert_eq!(error.contains("the key server does"), !is_proxys, "{error}");
        return assert_says(error, &env::var("ADVICE").unwrap());
    }
    let (plain, (secure, _servers)) = (refusing_server().await, tls_servers().await);
    let (to_plain, _) = proxy_to(plain.parse().unwrap()).await;
    let mut cases = vec![
        (format!("https://{plain}"), "proxy", "its URL with http://"),
        (format!("http://{to_plain}"), "server", "does not speak TLS"),
    ];
    for proxy in secure
        .iter()
        .flat_map(|at| [format!("http://{at}"), at.to_string()])
    {
        cases.push((proxy, "proxy", "check its URL's scheme"));
    }
    for (proxy, whose, advice) in cases {
        let variables = [
            ("HTTPS_PROXY", &*proxy),
            ("WHOSE", whose),
            ("ADVICE", advice),
        ];
        run_child(
            test_name!(),
            &variables.map(|(name, value)| (name, OsStr::new(value))),
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_proxys_refusal_says_how_to_write_an_entry_of_no_proxy_and_such_an_entry_works() {
    if is_child() {
        // Nothing listens there, so only the error shows which way the fetch took.
        let settings = fetching("https://localhost:1/jwks").root_certificates(unrelated_root());
        let error = fetch_error(settings).await;
        let advice = "NO_PROXY, as keys.example.com or .example.com, with no *, scheme or port";
        let is_understood = env::var("IS_UNDERSTOOD").unwrap() == "true";
        assert_eq!(error.contains("HTTPS_PROXY"), !is_understood, "{error}");
        return assert_eq!(error.contains(advice), !is_understood, "{error}");
    }
    let proxy = format!("http://{}", refusing_server().await);
    for (entry, is_understood) in [
        ("*.localhost", "false"),
        ("localhost:1", "false"),
        ("https://localhost", "false"),
        ("localhost", "true"),
        ("other.test, .localhost", "true"),
    ] {
        let variables = [
            ("HTTPS_PROXY", &*proxy),
            ("NO_PROXY", entry),
            ("IS_UNDERSTOOD", is_understood),
        ];
        run_child(
            test_name!(),
            &variables.map(|(name, value)| (name, OsStr::new(value))),
        );
    }
}

#[tokio::test]
async fn a_400_points_at_the_scheme_only_if_the_url_is_plain_http() {
    let client = StubClient::default();
    client.answer(http::Response::builder().status(400), "");
    for (url, has_advice) in [("http://127.0.0.1/", true), ("https://127.0.0.1/", false)] {
        let verifier = fetching(url).http_client(client.clone()).build().unwrap();
        let error = verifier.warm_up().await.unwrap_err().to_string();
        assert_says(&error, "400 Bad Request");
        assert_eq!(error.contains("must start with https://"), has_advice);
    }
}
