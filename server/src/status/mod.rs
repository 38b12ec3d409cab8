//! What the server reports about the nodes, the data and itself. Nothing here changes anything.

mod buckets;
mod data;
mod gauges;
mod lost;
mod nodes;
mod reporter;
mod writes;

pub use self::buckets::BucketSizes;
pub use self::data::DataHealth;
pub use self::lost::{LostError, LostObjects};
pub use self::nodes::scrape_targets;
pub use self::reporter::Reporter;
pub use self::writes::{Advice, CatalogMargin, WriteOutlook};
