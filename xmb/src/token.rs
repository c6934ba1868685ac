//! Enumerations that travel as strings.

/// Declares an enumeration with its wire tokens.
///
/// Annex B writes most values as `Token: a sentence`, and clause 5 varies their case, so parsing
/// ignores case and whatever follows a colon.
macro_rules! tokens {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $token:literal $(| $alias:literal)*,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl $name {
            /// Every value, in the order of the specification.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The token that is sent.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $token,)+
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::UnknownToken;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let token = text.split(':').next().unwrap_or(text).trim();
                $(if [$token $(, $alias)*].iter().any(|known| known.eq_ignore_ascii_case(token)) {
                    return Ok(Self::$variant);
                })+
                Err($crate::UnknownToken { found: text.to_owned(), expected: &[$($token),+] })
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use tokens;

/// A string that is none of an enumeration's tokens.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not one of {}", expected.join(", "))]
pub struct UnknownToken {
    pub(crate) found: String,
    pub(crate) expected: &'static [&'static str],
}
