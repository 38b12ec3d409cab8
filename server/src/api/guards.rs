//! What both ports need in order to tell who is asking, and to record it.

use std::sync::Arc;

use crate::access::{AuditLog, Authenticator, Directory, Origins};
use crate::config::Access;

#[derive(Clone)]
pub struct Guards {
    pub access: Arc<Access>,
    pub directory: Arc<Directory>,
    pub authenticator: Arc<Authenticator>,
    pub origins: Origins,
    pub audit_log: Option<Arc<AuditLog>>,
}
