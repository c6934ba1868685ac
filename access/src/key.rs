//! The deployment's own key, which signs and verifies tokens with HMAC-SHA-256.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use jsonwebtoken::{DecodingKey, EncodingKey, Header, get_current_timestamp};

use crate::Scope;

/// The issuer and the audience of our own tokens.
pub(crate) const OWN_NAME: &str = "mbcast";
/// RFC 7518 3.2: a key at least as long as the hash.
const KEY_BYTES: usize = 32;

/// A secret that issues tokens.
#[derive(Clone)]
pub struct SigningKey([u8; KEY_BYTES]);

impl SigningKey {
    /// Makes a random key.
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// Reads a key file, which holds 64 hexadecimal digits. An error names the file.
    pub fn load(path: &Path) -> io::Result<Self> {
        let failed = |kind, cause: &dyn std::fmt::Display| {
            io::Error::new(
                kind,
                format!("cannot read the token key {}: {cause}", path.display()),
            )
        };
        let text = std::fs::read_to_string(path).map_err(|e| failed(e.kind(), &e))?;
        let mut key = [0; KEY_BYTES];
        hex::decode_to_slice(text.trim_start_matches('\u{feff}').trim(), &mut key).map_err(
            |_| {
                failed(
                    io::ErrorKind::InvalidData,
                    &"expected 64 hexadecimal digits",
                )
            },
        )?;
        Ok(Self(key))
    }

    /// Reads a key file, first making one that only its owner can read if there is none.
    /// Of several processes that do so at once, all get the same key.
    pub fn load_or_create(path: &Path) -> io::Result<Self> {
        if !path.exists()
            && let Err(error) = Self::generate().create(path)
            && error.kind() != io::ErrorKind::AlreadyExists
        {
            let message = format!("cannot write the token key {}: {error}", path.display());
            return Err(io::Error::new(error.kind(), message));
        }
        Self::load(path)
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
        // A temporary file is made for its owner alone.
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(draft, "{}", hex::encode(self.0))?;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(&path)?;
        std::fs::File::open(folder)?.sync_all()
    }

    /// Signs a token for `subject`: an MCData ID, a content provider or an operator's name.
    pub fn issue(&self, subject: &str, scope: Scope, lifetime: Duration) -> String {
        let now = get_current_timestamp();
        let mut claims = serde_json::json!({
            "iss": OWN_NAME,
            "aud": OWN_NAME,
            "sub": subject,
            "scope": scope.as_str(),
            "iat": now,
            "exp": now.saturating_add(lifetime.as_secs()),
        });
        if scope == Scope::User {
            claims["mcdata_id"] = subject.into();
        }
        EncodingKey::from_secret(&self.0)
            .and_then(|key| jsonwebtoken::encode(&Header::default(), &claims, &key))
            .expect("HMAC signs any claims with a 32-byte key")
    }

    pub(crate) fn decoding_key(&self) -> DecodingKey {
        DecodingKey::from_secret(&self.0).expect("HMAC takes a 32-byte key")
    }
}

impl std::fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SigningKey(..)")
    }
}
