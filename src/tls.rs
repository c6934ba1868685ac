//! TLS from the paths that flags and keys give.

use std::path::Path;

use mbcast_net::{Dialer, Tls, TlsError, TlsFiles};

pub(crate) fn files(ca: Option<&Path>, certificate: Option<&Path>, key: Option<&Path>) -> TlsFiles {
    let mut files = TlsFiles::default();
    [files.ca, files.certificate, files.key] =
        [ca, certificate, key].map(|path| path.map(Path::to_owned));
    files
}

/// A dialer that trusts the authorities in `ca`, or else those of the operating system.
pub(crate) fn trusting(ca: Option<&Path>) -> Result<Dialer, TlsError> {
    Ok(match ca {
        Some(_) => Dialer::new().tls(Tls::load(&files(ca, None, None))?),
        None => Dialer::new(),
    })
}
