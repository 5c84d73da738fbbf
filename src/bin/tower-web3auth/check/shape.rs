//! `--shape`: how a token is built, without what it says about the user.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{
    report::{Report, quoted},
    unverified::{Object, Unverified},
};

pub fn show(token: &Unverified, report: &Report) {
    // Other members of a header may repeat claims (RFC 7519 section 5.3).
    let header_values = ["alg", "cty", "kid", "typ"];
    show_part("Header", token.header.as_ref(), &header_values, report);
    show_part("Claims", token.claims.as_ref(), &["iss"], report);
}

fn show_part(title: &str, part: Option<&Object>, with_values: &[&str], report: &Report) {
    let Some(members) = part else {
        return report.line(format!("{title}: not a JSON object in base64url"));
    };
    report.line(format!("{title}:"));
    for (name, value) in members {
        let shown = match value {
            Value::String(text) if with_values.contains(&name.as_str()) => quoted(text),
            Value::Array(entries) if name == "wallets" => array_of(entries, wallet_type),
            Value::Array(items) => array_of(items, |item| type_of(item).into()),
            _ => type_of(value).into(),
        };
        report.line(format!("  {}: {shown}", quoted(name)));
    }
}

fn array_of(items: &[Value], describe: fn(&Value) -> String) -> String {
    let types: BTreeSet<String> = items.iter().map(describe).collect();
    format!("array [{}]", Vec::from_iter(types).join(", "))
}

/// No other object is opened, since its names may be data, as in a map from addresses.
fn wallet_type(entry: &Value) -> String {
    let Value::Object(members) = entry else {
        return type_of(entry).into();
    };
    let member = |(name, value): (&String, _)| format!("{}: {}", quoted(name), type_of(value));
    let members: Vec<String> = members.iter().map(member).collect();
    format!("{{{}}}", members.join(", "))
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}
