//! The bounds on a request, over HTTP and over a socket alike.
//!
//! async-graphql's own limits come too late. It first parses the query, by recursion that deep
//! nesting can overflow, and then expands every fragment, which can take exponential time.

use std::sync::Arc;

use async_graphql::{
    Request, ServerError, ServerResult,
    async_trait::async_trait,
    extensions::{Extension, ExtensionContext, ExtensionFactory, NextPrepareRequest},
    parser::types::{ExecutableDocument, Selection, SelectionSet},
};

/// In bytes, for an HTTP body or a socket's message.
pub const LARGEST_REQUEST: usize = 64 * 1024;
/// The levels of brackets in the query's text, and of fields and fragments once it is expanded.
const DEEPEST: usize = 32;
/// The fields, spreads, arguments and directives of all operations and fragments, each expanded.
const MOST_PARTS: usize = 2000;

pub struct Limits;

impl ExtensionFactory for Limits {
    fn create(&self) -> Arc<dyn Extension> {
        Arc::new(Self)
    }
}

#[async_trait]
impl Extension for Limits {
    async fn prepare_request(
        &self,
        context: &ExtensionContext<'_>,
        mut request: Request,
        next: NextPrepareRequest<'_>,
    ) -> ServerResult<Request> {
        check_brackets(request.query.as_bytes())?;
        check_expansion(request.parsed_query()?)?;
        next.run(context, request).await
    }
}

fn check_brackets(mut text: &[u8]) -> ServerResult<()> {
    let mut depth = 0_usize;
    while let [first, rest @ ..] = text {
        match first {
            b'{' | b'[' | b'(' if depth == DEEPEST => return Err(too_deep()),
            b'{' | b'[' | b'(' => depth += 1,
            b'}' | b']' | b')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        // A bracket in a string or a comment counts for nothing.
        text = match text {
            [b'"', b'"', b'"', rest @ ..] => after_string(rest, br#"""""#, &[br#"\""""#])?,
            [b'"', rest @ ..] => after_string(rest, br#"""#, &[br#"\""#, br"\\"])?,
            [b'#', ..] => &rest[rest.iter().take_while(|c| !b"\r\n".contains(c)).count()..],
            _ => rest,
        };
    }
    Ok(())
}

fn after_string<'a>(mut text: &'a [u8], end: &[u8], escapes: &[&[u8]]) -> ServerResult<&'a [u8]> {
    while let [_, rest @ ..] = text {
        if let Some(after) = text.strip_prefix(end) {
            return Ok(after);
        }
        let after_escape = escapes.iter().find_map(|escape| text.strip_prefix(*escape));
        text = after_escape.unwrap_or(rest);
    }
    Err(ServerError::new("A string in the query has no end.", None))
}

/// Fragments that no operation uses count too, since validation follows their spreads.
fn check_expansion(document: &ExecutableDocument) -> ServerResult<()> {
    let operations = document.operations.iter();
    let operations = operations.map(|(_, operation)| &operation.node.selection_set.node);
    let fragments = document.fragments.values();
    let fragments = fragments.map(|fragment| &fragment.node.selection_set.node);
    let mut parts = 0;
    let mut sets = operations.chain(fragments);
    sets.try_for_each(|set| count(document, set, 1, &mut parts))
}

/// It stops at the first limit that it passes, so its own work has a bound too.
fn count(
    document: &ExecutableDocument,
    set: &SelectionSet,
    depth: usize,
    parts: &mut usize,
) -> ServerResult<()> {
    for selection in &set.items {
        let (arguments, inner) = match &selection.node {
            Selection::Field(field) => {
                (field.node.arguments.len(), Some(&field.node.selection_set))
            }
            Selection::InlineFragment(fragment) => (0, Some(&fragment.node.selection_set)),
            Selection::FragmentSpread(spread) => {
                let fragment = document.fragments.get(&spread.node.fragment_name.node);
                (0, fragment.map(|fragment| &fragment.node.selection_set))
            }
        };
        let directives = selection.node.directives().iter();
        let directives = directives.map(|directive| 1 + directive.node.arguments.len());
        *parts += 1 + arguments + directives.sum::<usize>();
        if depth > DEEPEST {
            return Err(too_deep());
        }
        if *parts > MOST_PARTS {
            let message = format!("The query has over {MOST_PARTS} parts once it is expanded.");
            return Err(ServerError::new(message, None));
        }
        if let Some(inner) = inner {
            count(document, &inner.node, depth + 1, parts)?;
        }
    }
    Ok(())
}

fn too_deep() -> ServerError {
    let message =
        format!("The query is over {DEEPEST} levels deep, or its fragments form a cycle.");
    ServerError::new(message, None)
}
