//! Fetches each issuer's keys, and says how that went.

use tower_web3auth::{KeyStatus, Verifier};

use super::report::{Report, quoted};

/// Returns whether every issuer has keys.
pub async fn fetch(verifier: &Verifier, report: &Report) -> bool {
    let all_are_ready = verifier.warm_up().await.is_ok();
    for status in verifier.status() {
        show(&status, report);
    }
    if !all_are_ready {
        report.line("Leave any issuer that you do not use out of WEB3AUTH_ISSUERS.");
    }
    all_are_ready
}

fn show(status: &KeyStatus, report: &Report) {
    let (issuer, name) = (status.issuer(), status.issuer_name());
    report.line(format!("Issuer: {issuer:?} ({name})"));
    let source = status.url().unwrap_or("WEB3AUTH_VERIFICATION_KEY");
    report.line(format!("  Keys from: {source}"));
    for id in status.key_ids() {
        report.line(format!("  Key id: {}", quoted(id)));
    }
    for entry in status.passed_over() {
        report.line(format!("  Passed over: {entry}"));
    }
    if let Some(error) = status.last_error() {
        report.line(format!("  Failed: {error}"));
    }
}
