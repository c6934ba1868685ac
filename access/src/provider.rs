//! An OpenID provider whose tokens are accepted.

use std::sync::Arc;

use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{AlgorithmFamily, DecodingKey};
use parking_lot::RwLock;

/// Why a key set was not taken.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeySetError {
    /// The document is not a JSON Web Key Set.
    #[error("not a JSON Web Key Set: {0}")]
    Malformed(String),
    /// It holds no public key for signatures.
    #[error("the key set holds no public signature key")]
    Empty,
}

/// A provider's name, the audience that it gives this service, and its public keys.
///
/// Clones share the keys, so one kept aside can follow the provider's key changes.
#[derive(Clone)]
pub struct Provider {
    pub(crate) issuer: String,
    pub(crate) audience: String,
    keys: Arc<RwLock<Vec<NamedKey>>>,
}

/// A key and its `kid`.
type NamedKey = (Option<String>, DecodingKey);

impl Provider {
    /// A provider with no keys yet: its tokens are refused until [`set_keys`](Self::set_keys).
    pub fn new(issuer: impl Into<String>, audience: impl Into<String>) -> Self {
        Self {
            issuer: issuer.into(),
            audience: audience.into(),
            keys: Arc::default(),
        }
    }

    /// Replaces the keys with a JSON Web Key Set (RFC 7517 5). On an error the old keys stay.
    pub fn set_keys(&self, json: &[u8]) -> Result<(), KeySetError> {
        #[derive(serde::Deserialize)]
        struct KeySet {
            keys: Vec<serde_json::Value>,
        }
        let set: KeySet =
            serde_json::from_slice(json).map_err(|e| KeySetError::Malformed(e.to_string()))?;
        // Keys of unknown kinds are passed over (RFC 7517 5). So are shared secrets: a published
        // one would let anybody sign.
        let keys: Vec<_> = (set.keys.into_iter())
            .filter_map(|key| serde_json::from_value::<Jwk>(key).ok())
            .filter(|jwk| jwk.common.public_key_use != Some(PublicKeyUse::Encryption))
            .filter_map(|jwk| Some((jwk.common.key_id.clone(), DecodingKey::from_jwk(&jwk).ok()?)))
            .filter(|(_, key)| key.family() != AlgorithmFamily::Hmac)
            .collect();
        if keys.is_empty() {
            return Err(KeySetError::Empty);
        }
        *self.keys.write() = keys;
        Ok(())
    }

    /// The key with this identifier, or the only key when the token names none.
    pub(crate) fn key(&self, id: Option<&str>) -> Option<DecodingKey> {
        let keys = self.keys.read();
        let sole = id.is_none() && keys.len() == 1;
        let found = keys
            .iter()
            .find(|(known, _)| sole || known.as_deref() == id);
        found.map(|(_, key)| key.clone())
    }
}
