//! Access tokens: JSON Web Tokens that name a holder and what it may use. With them go
//! limits on what one holder may ask, and the audit log of what each did.
//!
//! ```
//! use mbcast_access::{Scope, SigningKey, Verifier};
//! use std::time::Duration;
//!
//! let key = SigningKey::generate();
//! let token = key.issue("sip:unit7@example.org", Scope::User, Duration::from_secs(3600));
//! let verifier = Verifier::new(&key);
//! assert_eq!(verifier.verify(&token, Scope::User)?.subject, "sip:unit7@example.org");
//! assert!(verifier.verify(&token, Scope::Admin).is_err());
//! # Ok::<(), mbcast_access::TokenError>(())
//! ```

mod allowance;
mod audit;
mod key;
mod provider;
mod scope;
mod verifier;

pub use allowance::{RateLimit, Share, ShareLimit};
pub use audit::{Audit, AuditEntry};
pub use key::SigningKey;
pub use provider::{KeySetError, Provider};
pub use scope::Scope;
pub use verifier::{Identity, TokenError, Verifier};
