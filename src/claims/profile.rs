//! The optional text claims, under their old and new names.

use crate::json::{self, Member};

#[derive(Clone, Copy)]
pub(super) enum Field {
    Subject,
    UserId,
    AuthConnection,
    AuthConnectionId,
    GroupedAuthConnectionId,
    Email,
    Name,
    ProfileImage,
    Nonce,
}

const FIELDS: usize = Field::Nonce as usize + 1;

/// The fields end to end in one allocation, since a cache holds thousands.
#[derive(Default)]
pub(super) struct Profile {
    joined: Box<str>,
    bounds: [usize; FIELDS + 1],
}

impl Profile {
    pub(super) fn read(payload: &str) -> Option<Self> {
        // The current names in the order of `Field`, and then the former ones.
        let names = [
            "sub",
            "userId",
            "authConnection",
            "authConnectionId",
            "groupedAuthConnectionId",
            "email",
            "name",
            "profileImage",
            "nonce",
            "verifierId",
            "verifier",
            "aggregateVerifier",
        ];
        let [current @ .., user_id, connection, group] = json::members(payload, names)?;
        let text = |member| Member::string(member).filter(|text| !text.is_empty());
        let mut texts = current.map(text);
        for (field, former) in [
            (Field::UserId, user_id),
            (Field::AuthConnectionId, connection),
            (Field::GroupedAuthConnectionId, group),
        ] {
            texts[field as usize] = texts[field as usize].take().or_else(|| text(former));
        }
        let (texts, mut bounds) = (texts.map(Option::unwrap_or_default), [0; FIELDS + 1]);
        for (field, text) in texts.iter().enumerate() {
            bounds[field + 1] = bounds[field] + text.len();
        }
        let joined = texts.concat().into();
        Some(Self { joined, bounds })
    }

    /// An empty string counts as absent: as an id, it would make all such users one user.
    pub(super) fn get(&self, field: Field) -> Option<&str> {
        let span = self.bounds[field as usize]..self.bounds[field as usize + 1];
        self.joined.get(span).filter(|text| !text.is_empty())
    }
}
