//! Names the objects that cannot be read.

use std::sync::Arc;

use fano_protocol::admin::Lost;

use crate::catalog::records::ObjectName;
use crate::cluster::{Cluster, JoinError};
use crate::objects::{ObjectError, Objects};
use crate::repair::HealthScanner;

#[derive(Debug, thiserror::Error)]
pub enum LostError {
    #[error(transparent)]
    Refused(#[from] JoinError),
    #[error(transparent)]
    Object(#[from] ObjectError),
}

pub struct LostObjects {
    cluster: Arc<Cluster>,
    scanner: Arc<HealthScanner>,
    objects: Arc<Objects>,
}

impl LostObjects {
    pub fn new(cluster: Arc<Cluster>, scanner: Arc<HealthScanner>, objects: Arc<Objects>) -> Self {
        Self { cluster, scanner, objects }
    }

    /// A catalog that the nodes do not vouch for is not asked, since its list would mean nothing.
    pub async fn page(&self, bucket: Option<&String>, after: Option<&ObjectName>) -> Result<Lost, LostError> {
        self.cluster.may_serve().await?;
        let parts = self.scanner.lost_parts().await.map_err(ObjectError::from)?;
        Ok(self.objects.name_the_lost(&parts, bucket, after).await?)
    }
}
