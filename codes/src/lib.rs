//! Erasure codes as matrices: constructions, an exact repair planner, analysis and the kernels that
//! apply a plan to bytes. Nothing here does I/O or knows of async.
//!
//! ```
//! use fano_codes::{Planner, ShardSet, Spec};
//!
//! let code = "hamming:4,5".parse::<Spec>()?.build();
//! let planner = Planner::new(code);
//! let lost = ShardSet::from_iter([0]);
//! let plan = planner.plan(&lost, &lost, |_| 0)?;
//! assert_eq!(plan.helpers.len(), 3);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod analysis;
mod code;
mod families;
mod field;
mod kernels;
mod matrix;
mod matrix_text;
mod partition;
mod planner;
pub mod report;
mod shard_set;
mod spec;
mod transform;
mod words;

pub use code::{Code, InvalidCode};
pub use families::hamming::{Shortening, best_shortening};
pub use families::plane::{Peeling, PeelingStep, Plane};
pub use field::Field;
pub use kernels::{NoSuchTier, Tier};
pub use matrix::Matrix;
pub use matrix_text::{MAX_MATRIX_FILE_BYTES, MatrixError};
pub use planner::{DataLost, Plan, Planner, RepairSets};
pub use shard_set::ShardSet;
pub use spec::{FAMILIES, Family, Spec, SpecError};
pub use transform::{Packing, Transform};
