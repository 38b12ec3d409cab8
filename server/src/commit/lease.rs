//! A lease is a gateway's hold on a pack that it has opened. The sealer leaves a pack open while it is pinned, so the
//! pack is sealed as soon as the packer and every write into it have let go of the lease, or their server has died.

use std::sync::atomic::{AtomicBool, Ordering};

use super::in_flight::{OpenWrite, Pin};
use crate::catalog::Revision;
use crate::catalog::records::{PackId, Stripe};

pub struct Lease {
    pub pack: PackId,
    pub stripe: Stripe,
    pub write: OpenWrite,
    /// The revision of the pack's `Unsealed` record, which changes when the sealer closes the pack.
    pub(super) revision: Revision,
    pub(super) pin: Pin,
    is_revoked: AtomicBool,
}

impl Lease {
    /// `pin` must be older than the pack's records.
    pub fn new(pin: Pin, write: OpenWrite, stripe: Stripe, revision: Revision) -> Self {
        Self { pack: PackId(pin.upload()), stripe, write, revision, pin, is_revoked: false.into() }
    }

    /// Whether a commit has found the pack closed.
    pub fn is_revoked(&self) -> bool {
        self.is_revoked.load(Ordering::Relaxed)
    }

    pub(super) fn revoke(&self) {
        self.is_revoked.store(true, Ordering::Relaxed);
    }
}
