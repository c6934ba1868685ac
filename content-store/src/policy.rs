use crate::FileInfo;

/// The MCData server's say in who may do what. Its methods must not block.
pub trait Policy: Send + Sync + 'static {
    /// The largest file that `user` may upload, for `group` if one is named, or why they may not.
    fn upload_limit(&self, user: &str, group: Option<&str>) -> Result<u64, String>;

    /// Whether `user` may remove someone else's file.
    fn may_remove(&self, _user: &str, _file: &FileInfo) -> bool {
        false
    }

    /// Whether this download is part of an emergency, and so goes ahead of others.
    fn in_emergency(&self, _user: &str, _file: &FileInfo) -> bool {
        false
    }

    /// Whether this upload is part of an emergency, and so goes ahead of others.
    fn uploads_in_emergency(&self, _user: &str, _group: Option<&str>) -> bool {
        false
    }
}

/// Lets every user with a valid token upload.
#[derive(Clone, Copy, Debug, Default)]
pub struct AnyUser;

impl Policy for AnyUser {
    fn upload_limit(&self, _user: &str, _group: Option<&str>) -> Result<u64, String> {
        Ok(u64::MAX)
    }
}
