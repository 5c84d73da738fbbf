//! The optional text claims, under their old and new names, and the JSON of `wallets`.

use crate::{issuer::Issuer, json};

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
    WalletsJson,
}

const FIELDS: usize = Field::WalletsJson as usize + 1;

/// The JSON of each field, noted in the one pass over a payload, and not yet trusted or read.
#[derive(Default)]
pub(crate) struct ProfileDraft<'a> {
    new_names: [Option<&'a str>; FIELDS],
    old_names: [Option<&'a str>; FIELDS],
}

impl<'a> ProfileDraft<'a> {
    pub(crate) fn note(&mut self, name: &str, json: &'a str) {
        let (slots, field) = match name {
            "sub" => (&mut self.new_names, Field::Subject),
            "userId" => (&mut self.new_names, Field::UserId),
            "verifierId" => (&mut self.old_names, Field::UserId),
            "authConnection" => (&mut self.new_names, Field::AuthConnection),
            "authConnectionId" => (&mut self.new_names, Field::AuthConnectionId),
            "verifier" => (&mut self.old_names, Field::AuthConnectionId),
            "groupedAuthConnectionId" => (&mut self.new_names, Field::GroupedAuthConnectionId),
            "aggregateVerifier" => (&mut self.old_names, Field::GroupedAuthConnectionId),
            "email" => (&mut self.new_names, Field::Email),
            "name" => (&mut self.new_names, Field::Name),
            "profileImage" => (&mut self.new_names, Field::ProfileImage),
            "nonce" => (&mut self.new_names, Field::Nonce),
            "wallets" => (&mut self.new_names, Field::WalletsJson),
            _ => return,
        };
        slots[field as usize] = Some(json);
    }

    pub(super) fn read(&self, issuer: Issuer) -> Profile {
        let text = |json: Option<&'a str>| json::string(json?).filter(|text| !text.is_empty());
        let texts: [_; FIELDS] = std::array::from_fn(|field| {
            let found = if field == Field::WalletsJson as usize {
                self.new_names[field].map(Into::into)
            } else if issuer.vouches_for_identity() {
                text(self.new_names[field]).or_else(|| text(self.old_names[field]))
            } else {
                None
            };
            found.unwrap_or_default()
        });
        let mut bounds = [0; FIELDS + 1];
        for (field, text) in texts.iter().enumerate() {
            bounds[field + 1] = bounds[field] + text.len();
        }
        Profile {
            joined: texts.concat().into(),
            bounds,
        }
    }
}

/// The fields end to end in one allocation, since a cache holds thousands.
pub(super) struct Profile {
    joined: Box<str>,
    bounds: [usize; FIELDS + 1],
}

impl Profile {
    /// An empty string counts as absent: as an id, it would make all such users one user.
    pub(super) fn get(&self, field: Field) -> Option<&str> {
        let span = self.bounds[field as usize]..self.bounds[field as usize + 1];
        self.joined.get(span).filter(|text| !text.is_empty())
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.joined.len()
    }
}
