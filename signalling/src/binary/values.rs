use crate::Error;

/// An enumeration that travels as one number.
pub(super) trait Coded: Copy {
    /// Refuses a reserved value, which makes a receiver discard the message (15.2.1).
    fn from_code(code: u8) -> Result<Self, Error>;
    fn code(self) -> u8;
}

macro_rules! coded {
    ($(#[$doc:meta] $name:ident as $field:literal { $(#[$about:meta] $variant:ident = $code:literal,)+ })+) => {$(
        #[$doc]
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum $name {
            $(#[$about] $variant = $code,)+
        }

        impl Coded for $name {
            fn from_code(value: u8) -> Result<Self, Error> {
                match value {
                    $($code => Ok(Self::$variant),)+
                    _ => Err(Error::Reserved { field: $field, value }),
                }
            }

            fn code(self) -> u8 {
                self as u8
            }
        }
    )+};
}

coded! {
    /// Which notifications the sender of short data wants (15.2.3).
    DispositionRequest as "the SDS disposition request type" {
        /// That it arrived.
        Delivery = 1,
        /// That it was shown.
        Read = 2,
        /// Both.
        DeliveryAndRead = 3,
    }
    /// What became of short data (15.2.5).
    SdsDisposition as "the SDS notification type" {
        /// The client could not take it, and the server should send it again.
        Undelivered = 1,
        /// It arrived.
        Delivered = 2,
        /// It was shown.
        Read = 3,
        /// It arrived and was shown.
        DeliveredAndRead = 4,
        /// An interworking system cannot tell.
        Prevented = 5,
    }
    /// What became of a file offer (15.2.6).
    FdDisposition as "the FD notification type" {
        /// The recipient will download it.
        Accepted = 1,
        /// The recipient will not.
        Rejected = 2,
        /// The recipient has it.
        Completed = 3,
        /// The recipient may download it later.
        Deferred = 4,
    }
    /// Why a file can no longer be downloaded (15.2.18).
    FileGone as "the network notification type" {
        /// Its availability ran out.
        Expired = 1,
        /// Someone removed it.
        Deleted = 2,
    }
    /// A step in releasing a communication on the media plane (13.2).
    ReleaseKind as "the release information type" {
        /// The server means to release it.
        Intent = 1,
        /// The client asks for more time.
        ExtensionRequest = 2,
        /// The server answers that.
        ExtensionResponse = 3,
        /// An authorised user asks for its release.
        AuthorisedUser = 4,
    }
    /// A step in ending a file distribution over HTTP (13.2).
    TerminationKind as "the termination information type" {
        /// The sender withdraws the file.
        Request = 1,
        /// The server answers that.
        Response = 2,
        /// The server has stopped it.
        Stopped = 3,
        /// The server means to stop it.
        Intent = 4,
        /// The client asks for more time.
        ExtensionRequest = 5,
        /// The server answers that.
        ExtensionResponse = 6,
        /// An authorised user asks that it be stopped.
        AuthorisedUser = 7,
    }
}
