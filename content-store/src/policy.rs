//! What the store asks of the MCData server.

use std::net::SocketAddr;

use crate::FileInfo;

/// The MCData server's say in who may do what. Its methods must not block.
pub trait Policy: Send + Sync + 'static {
    /// The largest file that `user` may upload, for `group` if one is named, or why they may not.
    fn upload_limit(&self, user: &str, group: Option<&str>) -> Result<u64, String>;

    /// Whether the holder of a valid token is still a user.
    fn admits(&self, _user: &str) -> bool {
        true
    }

    /// Whether `user` may remove someone else's file.
    fn may_remove(&self, _user: &str, _file: &FileInfo) -> bool {
        false
    }

    /// Whether this download is part of an emergency, and so goes ahead of others.
    fn downloads_in_emergency(&self, _user: &str, _file: &FileInfo) -> bool {
        false
    }

    /// Whether this upload is part of an emergency, and so goes ahead of others.
    fn uploads_in_emergency(&self, _user: &str, _group: Option<&str>) -> bool {
        false
    }

    /// Told when a user's transfer begins. What it returns is dropped when the transfer ends.
    fn begin_transfer(&self, _transfer: &Transfer) -> Option<Box<dyn Send + Sync>> {
        None
    }
}

/// An upload or download over HTTP that the user is allowed.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Transfer<'a> {
    /// Whether the bytes go to the store.
    pub upload: bool,
    /// Who asks.
    pub user: &'a str,
    /// Whose file it is.
    pub owner: &'a str,
    /// The group that the file is for.
    pub group: Option<&'a str>,
    /// How many bytes will pass, if that is known.
    pub size: Option<u64>,
    /// The user's end of the connection.
    pub device: SocketAddr,
    /// The store's end.
    pub server: SocketAddr,
}

/// Lets every user with a valid token upload.
#[derive(Clone, Copy, Debug, Default)]
pub struct AnyUser;

impl Policy for AnyUser {
    fn upload_limit(&self, _user: &str, _group: Option<&str>) -> Result<u64, String> {
        Ok(u64::MAX)
    }
}
