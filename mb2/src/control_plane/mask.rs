//! The bit masks in which MB2-C reports outcomes (TS 29.468 6.4).

use std::fmt;

use bytes::{Bytes, BytesMut};
use mbcast_diameter::{Value, Violation};

/// Declares a mask that keeps the bits it has no name for, and prints as words.
macro_rules! mask {
    ($(#[$doc:meta])* $name:ident { $($flag:ident = $bit:literal $text:literal,)+ }) => {
        bitflags::bitflags! {
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
            pub struct $name: u32 {
                $(
                    #[doc = concat!("Bit ", $bit, ": ", $text, ".")]
                    const $flag = 1 << $bit;
                )+
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let set = (0..u32::BITS).filter(|bit| self.bits() >> bit & 1 == 1);
                let words: Vec<String> = set
                    .map(|bit| match bit {
                        $($bit => $text.to_owned(),)+
                        _ => format!("bit {bit}"),
                    })
                    .collect();
                f.write_str(&if words.is_empty() { "none".to_owned() } else { words.join(", ") })
            }
        }

        impl Value for $name {
            const MIN_LEN: usize = 4;

            fn encode(&self, out: &mut BytesMut) {
                self.bits().encode(out);
            }

            fn decode(data: &Bytes) -> Result<Self, Violation> {
                u32::decode(data).map(Self::from_bits_retain)
            }

            fn describe(&self) -> String {
                format!("{:#x} ({self})", self.bits())
            }
        }
    };
}

mask! {
    /// The outcome of starting, updating or stopping a bearer.
    BearerResult {
        SUCCESS = 0 "success",
        NOT_AUTHORISED = 1 "not authorised",
        RESOURCES_EXCEEDED = 2 "resources exceeded",
        UNKNOWN_TMGI = 3 "unknown TMGI",
        TMGI_NOT_IN_USE = 4 "TMGI not in use",
        OVERLAPPING_AREA = 5 "overlapping service area",
        UNKNOWN_FLOW = 6 "unknown flow identifier",
        QOS_NOT_AUTHORISED = 7 "QoS not authorised",
        UNKNOWN_AREA = 8 "unknown service area",
        AREA_NOT_AUTHORISED = 9 "service area not authorised",
        BAD_START_TIME = 10 "bad start time",
        INVALID_COMBINATION = 11 "invalid AVP combination",
        SYSTEM_ERROR = 12 "system error",
        ACTIVATION_ONGOING = 13 "activation ongoing",
    }
}

impl BearerResult {
    /// Whether it says, in any of three ways, that the bearer does not exist.
    pub(crate) fn is_no_such_bearer(self) -> bool {
        self.intersects(Self::UNKNOWN_TMGI | Self::TMGI_NOT_IN_USE | Self::UNKNOWN_FLOW)
    }
}

mask! {
    /// The outcome of allocating or refreshing TMGIs. A partial success has bits of both kinds.
    AllocationResult {
        SUCCESS = 0 "success",
        NOT_AUTHORISED = 1 "not authorised",
        RESOURCES_EXCEEDED = 2 "resources exceeded",
        UNKNOWN_TMGI = 3 "unknown TMGI",
        TOO_MANY = 4 "too many TMGIs",
        SYSTEM_ERROR = 5 "system error",
    }
}

mask! {
    /// The outcome of deallocating one TMGI.
    DeallocationResult {
        SUCCESS = 0 "success",
        NOT_AUTHORISED = 1 "not authorised",
        UNKNOWN_TMGI = 2 "unknown TMGI",
        SYSTEM_ERROR = 3 "system error",
    }
}

mask! {
    /// What happened to a bearer without the GCS AS asking.
    BearerEvent {
        TERMINATED = 0 "terminated",
        ACTIVATED = 1 "activated",
        USER_PLANE = 2 "user plane event",
        ACTIVATION_FAILED = 3 "activation failed",
    }
}

mask! {
    /// The optional features of list 1 that this crate has.
    Features {
        HEARTBEAT = 0 "heartbeat",
        CELL_LIST = 1 "cell list",
    }
}
