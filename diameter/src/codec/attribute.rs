//! What an application knows about its AVPs.

use std::marker::PhantomData;

use bytes::{Bytes, BytesMut};

use super::{Avp, Value};

/// A kind of AVP whose data is a `T`. Declare them with [`attributes!`](crate::attributes).
#[derive(Debug)]
pub struct Attribute<T> {
    pub(super) definition: Definition,
    value: PhantomData<fn() -> T>,
}

impl<T: Value> Attribute<T> {
    /// The attribute `code` of `vendor`, which is 0 for the IETF. `mandatory` is the M bit it is
    /// sent with; either is accepted.
    pub const fn new(name: &'static str, code: u32, vendor: u32, mandatory: bool) -> Self {
        let definition = Definition {
            name,
            code,
            vendor,
            mandatory,
            grouped: T::GROUPED,
            describe: |data| Some(T::decode(data).ok()?.describe()),
        };
        Self {
            definition,
            value: PhantomData,
        }
    }

    /// The same without its type, for a [`Dictionary`].
    pub const fn definition(&self) -> Definition {
        self.definition
    }

    /// The AVP that holds `value`.
    pub fn avp(&self, value: &T) -> Avp {
        let mut data = BytesMut::new();
        value.encode(&mut data);
        self.raw(data.freeze())
    }

    /// The AVP that holds `data`, well-formed or not.
    pub fn raw(&self, data: impl Into<Bytes>) -> Avp {
        let known = &self.definition;
        Avp::new(known.code, known.vendor, known.mandatory, data)
    }
}

/// An [`Attribute`] of any type.
#[derive(Clone, Copy, Debug)]
pub struct Definition {
    pub(super) name: &'static str,
    code: u32,
    vendor: u32,
    mandatory: bool,
    pub(super) grouped: bool,
    pub(super) describe: fn(&Bytes) -> Option<String>,
}

impl Definition {
    /// Whether `avp` is of this kind.
    pub(crate) fn matches(&self, avp: &Avp) -> bool {
        (self.code, self.vendor) == (avp.code(), avp.vendor())
    }
}

/// The AVPs that an application knows, beyond those of the base protocol.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dictionary(&'static [Definition]);

impl Dictionary {
    /// The dictionary of `definitions`.
    pub const fn new(definitions: &'static [Definition]) -> Self {
        Self(definitions)
    }

    pub(super) fn find(self, avp: &Avp) -> Option<&'static Definition> {
        let mut known = self.0.iter().chain(crate::base::DICTIONARY.0);
        known.find(|definition| definition.matches(avp))
    }
}

/// Declares [`Attribute`](crate::Attribute) constants, and a `DICTIONARY` of them all.
///
/// Each line ends with the name, code, vendor and M bit.
///
/// ```
/// mbcast_diameter::attributes! {
///     pub BMSC_PORT: u32 = ("BMSC-Port", 3501, 10415, true);
/// }
/// assert_eq!(BMSC_PORT.avp(&5000).data()[..], [0, 0, 0x13, 0x88]);
/// ```
#[macro_export]
macro_rules! attributes {
    ($($vis:vis $constant:ident: $type:ty = ($name:literal, $code:literal, $vendor:expr, $mandatory:expr);)+) => {
        $(
            #[doc = concat!($name, " (", $code, ").")]
            $vis const $constant: $crate::Attribute<$type> =
                $crate::Attribute::new($name, $code, $vendor, $mandatory);
        )+

        /// Every attribute of this module.
        #[allow(unreachable_pub, reason = "the module decides how far it is visible")]
        pub const DICTIONARY: $crate::Dictionary = $crate::Dictionary::new(&[$($constant.definition()),+]);
    };
}
