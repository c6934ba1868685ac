//! Result codes, and the errors that they report (RFC 6733 clause 7).

use std::fmt;

use bytes::{Bytes, BytesMut};

use super::{Avp, Value};

/// The value of a Result-Code AVP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ResultCode(pub u32);

macro_rules! result_codes {
    ($($name:ident = $code:literal,)+) => {
        impl ResultCode {
            $(
                #[doc = concat!("DIAMETER_", stringify!($name), ".")]
                pub const $name: Self = Self($code);
            )+

            fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($code => Some(stringify!($name)),)+
                    _ => None,
                }
            }
        }
    };
}

result_codes! {
    SUCCESS = 2001,
    COMMAND_UNSUPPORTED = 3001,
    UNABLE_TO_DELIVER = 3002,
    REALM_NOT_SERVED = 3003,
    TOO_BUSY = 3004,
    APPLICATION_UNSUPPORTED = 3007,
    INVALID_HDR_BITS = 3008,
    UNKNOWN_PEER = 3010,
    AVP_UNSUPPORTED = 5001,
    UNKNOWN_SESSION_ID = 5002,
    AUTHORIZATION_REJECTED = 5003,
    INVALID_AVP_VALUE = 5004,
    MISSING_AVP = 5005,
    RESOURCES_EXCEEDED = 5006,
    AVP_OCCURS_TOO_MANY_TIMES = 5009,
    NO_COMMON_APPLICATION = 5010,
    UNABLE_TO_COMPLY = 5012,
    INVALID_AVP_LENGTH = 5014,
}

impl ResultCode {
    /// Whether the request was carried out (RFC 6733 7.1.2).
    pub const fn is_success(self) -> bool {
        self.0 / 1000 == 2
    }

    /// Whether the answer has the E bit (RFC 6733 7.1.3).
    pub const fn is_protocol_error(self) -> bool {
        self.0 / 1000 == 3
    }
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(f, "{} {name}", self.0),
            None => self.0.fmt(f),
        }
    }
}

impl Value for ResultCode {
    const MIN_LEN: usize = 4;

    fn encode(&self, out: &mut BytesMut) {
        self.0.encode(out);
    }

    fn decode(data: &Bytes) -> Result<Self, Violation> {
        u32::decode(data).map(Self)
    }

    fn describe(&self) -> String {
        self.to_string()
    }
}

/// What is wrong with a message, in the terms of the error answer that it earns.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}")]
pub struct Violation {
    result: ResultCode,
    problem: String,
    avp: Option<Avp>,
}

impl Violation {
    /// A fault to be answered with `result`; `problem` becomes the Error-Message.
    pub fn new(result: ResultCode, problem: impl fmt::Display) -> Self {
        Self {
            result,
            problem: problem.to_string(),
            avp: None,
        }
    }

    /// Data whose length its type does not allow.
    pub fn invalid_length(data: &[u8]) -> Self {
        let problem = format_args!("wrong length of {} bytes", data.len());
        Self::new(ResultCode::INVALID_AVP_LENGTH, problem)
    }

    /// Data that its type does not allow.
    pub fn invalid_value(problem: impl fmt::Display) -> Self {
        Self::new(ResultCode::INVALID_AVP_VALUE, problem)
    }

    /// The same, naming the AVP for Failed-AVP.
    #[must_use]
    pub fn with_avp(mut self, avp: Avp) -> Self {
        self.avp = Some(avp);
        self
    }

    /// The Result-Code of the answer.
    pub const fn result(&self) -> ResultCode {
        self.result
    }

    /// The AVP at fault, if one is.
    pub const fn avp(&self) -> Option<&Avp> {
        self.avp.as_ref()
    }

    /// Records that the fault was found inside `avp`. The innermost AVP stays the one at fault.
    pub(super) fn within(mut self, name: &str, avp: &Avp) -> Self {
        self.problem = format!("{name}: {}", self.problem);
        self.avp.get_or_insert_with(|| avp.clone());
        self
    }
}

/// An answer that does not report success.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The Result-Code or Experimental-Result-Code; none if the answer has neither.
    pub result: Option<ResultCode>,
    /// The vendor of an Experimental-Result-Code.
    pub vendor: Option<u32>,
    /// The Error-Message.
    pub message: Option<String>,
}

impl Refusal {
    /// Whether this is the base protocol's `result`.
    pub fn is(&self, result: ResultCode) -> bool {
        self.vendor.is_none() && self.result == Some(result)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.result, self.vendor) {
            (Some(result), None) => write!(f, "result {result}")?,
            (Some(result), Some(_)) => write!(f, "experimental result {}", result.0)?,
            (None, _) => f.write_str("an answer without a result")?,
        }
        match &self.message {
            Some(message) => write!(f, " ({})", message.escape_debug()),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Refusal {}
