use crate::Error;

/// A value that travels as one body part. Only this crate's types are formats; any other content
/// goes in a [`Part`](crate::Part) as bytes.
pub trait Format: Sized + sealed::Sealed {
    /// The part's media type.
    const MIME: &'static str;

    /// Reads a part's data.
    fn decode(data: &[u8]) -> Result<Self, Error>;

    /// Writes a part's data.
    fn encode(&self) -> Vec<u8>;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! seal {
    ($($name:ident)+) => {
        $(impl sealed::Sealed for crate::$name {})+
    };
}

seal! {
    Aggregate BearerKey BearerSdp DataPayload Info IpSdp Location MbmsDownload MbmsUsage Message
    MsrpSdp PocSettings Presence Reception ResourceList StoreControl
}
