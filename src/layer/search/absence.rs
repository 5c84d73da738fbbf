//! Says why no token was found. Only a request without a readable one comes here.

use http::{HeaderName, header, request::Parts};

use super::place::Place;
use crate::{
    error::{Cause, Excerpt, ExpectedForm, FoundIn, wire},
    token::mistakes::holds_a_token,
};

#[cold]
pub(super) fn explain_absence(places: &[Place], request: &Parts) -> Cause {
    let holding = request
        .headers
        .iter()
        .filter(|(_, value)| holds_a_token(value.as_bytes()));
    let url = request
        .uri
        .path_and_query()
        .filter(|url| holds_a_token(url.as_str().as_bytes()));
    let sightings: Vec<FoundIn> = holding
        .map(|(name, _)| kind_of_header(name))
        .chain(url.map(|_| FoundIn::Url))
        .collect();
    // A token that is nearly in the right place is the one that the client meant to send.
    let nearly = places.iter().find_map(|place| {
        let found = kind_of_place(place).filter(|kind| sightings.contains(kind))?;
        Some((found, place))
    });
    let Some((found, place)) = nearly.or(sightings.first().copied().zip(places.first())) else {
        return Cause::MissingToken;
    };
    let (expected, name) = match place {
        Place::Authorization if found == FoundIn::Authorization => {
            return Cause::Mistake(&wire::TOKEN_WITHOUT_BEARER);
        }
        Place::Authorization => (ExpectedForm::Bearer, None),
        Place::Header(name) => (ExpectedForm::Header, Some(name.as_str())),
        Place::Cookie(name) => (ExpectedForm::Cookie, Some(&**name)),
        Place::LoginCookie => (ExpectedForm::LoginCookie, None),
        Place::Query(name) => (ExpectedForm::Query, Some(&**name)),
        Place::WebSocketProtocol(prefix) => (ExpectedForm::Subprotocol, Some(&**prefix)),
        Place::Custom(_) => (ExpectedForm::Custom, None),
    };
    let name = name.map(Excerpt::new);
    Cause::Misplaced {
        found,
        expected,
        name,
    }
}

fn kind_of_place(place: &Place) -> Option<FoundIn> {
    match place {
        Place::Query(_) => Some(FoundIn::Url),
        _ => place.header().map(kind_of_header),
    }
}

fn kind_of_header(name: &HeaderName) -> FoundIn {
    match *name {
        header::AUTHORIZATION => FoundIn::Authorization,
        header::COOKIE => FoundIn::Cookie,
        header::SEC_WEBSOCKET_PROTOCOL => FoundIn::Subprotocol,
        _ => FoundIn::OtherHeader,
    }
}
