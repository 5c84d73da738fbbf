//! The system's root certificates, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.

use std::{env, ffi::OsStr, path::Path};

use rustls::RootCertStore;
use rustls_native_certs::{CertificateResult, load_certs_from_paths, load_native_certs};

use crate::padding::unpadded;

/// Adds the system's roots to `roots`, and blocks meanwhile. If some could not be read, it also
/// returns why.
pub(super) fn with_systems(
    mut roots: RootCertStore,
) -> Result<(RootCertStore, Option<String>), String> {
    let (found, mut unread) = match env::var_os("SSL_CERT_FILE") {
        None => (vec![load_native_certs()], None),
        Some(file) if is_empty(&file) => (load_as_if_unset(), hidden_store()),
        Some(file) => (vec![load_native_certs()], flaw_of(file.as_ref())),
    };
    for found in found {
        roots.add_parsable_certificates(found.certs);
        unread = unread.or(found.errors.first().map(ToString::to_string));
    }
    if roots.is_empty() {
        let detail = unread.map(|why| format!(" ({why})")).unwrap_or_default();
        return Err(format!(
            "this system has no root certificates; install ca-certificates, set SSL_CERT_FILE, or \
             use VerifierBuilder::root_certificates{detail}"
        ));
    }
    Ok((roots, unread))
}

/// Compose passes a variable that is unset on the host as an empty one.
fn is_empty(value: &OsStr) -> bool {
    unpadded(&value.to_string_lossy()).is_empty()
}

/// `rustls-native-certs` takes an empty value for a file's name, and then does not look where the
/// system keeps its roots. It has no function that only looks there, and a library must not change
/// the environment.
fn load_as_if_unset() -> Vec<CertificateResult> {
    let usual = openssl_probe::probe();
    let (file, folders) = match env::var_os("SSL_CERT_DIR").filter(|value| !is_empty(value)) {
        Some(folders) => (None, env::split_paths(&folders).collect()),
        None if cfg!(unix) => (usual.cert_file, usual.cert_dir),
        // On Windows, the usual places are folders that any user can make.
        None => (None, Vec::new()),
    };
    let in_folders = folders.iter().map(|f| load_certs_from_paths(None, Some(f)));
    let in_file = load_certs_from_paths(file.as_deref(), None);
    in_folders.chain([in_file]).collect()
}

/// These systems keep roots in a store that is no file, which `load_as_if_unset` cannot reach.
fn hidden_store() -> Option<String> {
    let advice =
        "SSL_CERT_FILE is empty, which hides the system's store of them; remove that variable";
    cfg!(any(windows, target_os = "macos")).then(|| advice.to_owned())
}

/// The file is read by itself, since roots from elsewhere would hide that it gave none.
fn flaw_of(file: &Path) -> Option<String> {
    let found = load_certs_from_paths(Some(file), None);
    let (usable, _) = RootCertStore::empty().add_parsable_certificates(found.certs);
    let why = found
        .errors
        .first()
        .map_or(String::new(), |e| format!(": {e}"));
    (usable == 0)
        .then(|| format!("SSL_CERT_FILE names {file:?}, which gives no PEM certificate{why}"))
}
