//! The codes in use, each with its planner. A code is built from its spec once, and from then on comes
//! from the matrix in the catalog.

use std::collections::HashMap;
use std::sync::Arc;

use fano_codes::analysis::Durability;
use fano_codes::{Code, DataLost, Field, Matrix, Plan, Planner, ShardSet, Spec, Transform};
use fano_daemon::blocking;
use fano_daemon::stored::{DecodeError, Stored};
use fano_protocol::CodeId;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::Error;
use crate::catalog::records::CodeRecord;
use crate::catalog::{Batch, Catalog, CatalogError, Span};
use crate::cluster::Cluster;
use crate::mirror::{EVERYWHERE, Mirror};

/// Clients can name any number of codes.
const MAX_CACHED: usize = 256;

pub struct Codec {
    pub id: CodeId,
    pub spec: String,
    /// Any fewer losses are survived.
    pub distance: usize,
    pub encoder: Transform,
    pub record: CodeRecord,
    planner: Planner,
    partitions: Mutex<HashMap<Vec<usize>, Vec<Option<usize>>>>,
}

impl Codec {
    fn from_record(id: CodeId, record: CodeRecord) -> Option<Self> {
        let field = Field::of_order(record.field_order.into())?;
        let parity = Matrix::new(
            field,
            record.k.into(),
            record.n.checked_sub(record.k)?.into(),
            record.parity.clone(),
        )?;
        let code = Code::from_parity(&parity).ok().filter(|code| code.packing() as u8 == record.packing)?;
        Some(Self {
            id,
            spec: record.spec.clone(),
            distance: record.distance.into(),
            encoder: code.encoder(),
            planner: Planner::new(code),
            partitions: Mutex::default(),
            record,
        })
    }

    pub fn code(&self) -> &Code {
        self.planner.code()
    }

    /// The smallest plan, and of those the cheapest. A search runs off the async runtime.
    pub async fn plan(
        self: &Arc<Self>,
        wanted: &ShardSet,
        unavailable: &ShardSet,
        costs: &[u64],
    ) -> Result<Plan, DataLost> {
        let sets = match self.planner.cached(wanted, unavailable) {
            Some(sets) => sets,
            None => {
                let (codec, wanted, unavailable) = (self.clone(), wanted.clone(), unavailable.clone());
                blocking(move || codec.planner.repair_sets(&wanted, &unavailable)).await
            }
        };
        Ok(sets?.cheapest(self.code(), |shard| costs[shard]))
    }

    /// [`Code::partition`], worked out once for each shape of zones.
    pub fn partition(&self, capacities: Vec<usize>) -> Vec<Option<usize>> {
        let known = self.partitions.lock().get(&capacities).cloned();
        known.unwrap_or_else(|| {
            let partition = tokio::task::block_in_place(|| self.code().partition(&capacities));
            remember(&self.partitions, capacities, partition)
        })
    }

    /// Whether a stripe that lacks these shards may be acknowledged.
    pub fn is_safe_without(&self, missing: &ShardSet) -> bool {
        missing.is_empty() || self.code().survives_one_more(missing)
    }
}

pub struct Codecs {
    catalog: Catalog,
    cluster: Arc<Cluster>,
    mirror: Arc<Mirror>,
    by_id: Mutex<HashMap<CodeId, Arc<Codec>>>,
    by_spec: Mutex<HashMap<String, CodeId>>,
}

impl Codecs {
    pub fn new(catalog: Catalog, cluster: Arc<Cluster>, mirror: Arc<Mirror>) -> Self {
        Self { catalog, cluster, mirror, by_id: Mutex::default(), by_spec: Mutex::default() }
    }

    pub async fn get(&self, id: CodeId) -> Result<Arc<Codec>, CatalogError> {
        if let Some(codec) = self.by_id.lock().get(&id) {
            return Ok(codec.clone());
        }
        let row = self.catalog.get::<CodeRecord>(&id).await?;
        let codec = row
            .and_then(|row| Codec::from_record(id, row.record))
            .ok_or(DecodeError::Corrupt { kind: CodeRecord::KIND })?;
        Ok(remember(&self.by_id, id, Arc::new(codec)))
    }

    /// The code that `spec` names today, recorded in the catalog. Refuses one that is too wide.
    pub async fn choose(&self, spec: &Spec) -> Result<Arc<Codec>, Error> {
        let name = spec.to_string();
        let known = self.by_spec.lock().get(&name).copied();
        let id = match known {
            Some(id) => id,
            None => remember(&self.by_spec, name, self.record(spec.clone()).await?),
        };
        let codec = self.get(id).await?;
        self.check_width(&codec.spec, codec.code())?;
        Ok(codec)
    }

    /// Of all the codes that have ever been used.
    pub async fn greatest_distance(&self) -> Result<usize, CatalogError> {
        let codes = self.catalog.scan(Span::<CodeRecord>::all());
        codes.try_fold(0, async |most, row| Ok(usize::from(row.record.distance).max(most))).await
    }

    pub fn check_width(&self, spec: &str, code: &Code) -> Result<(), Error> {
        let (needed, nodes) = (code.n(), self.cluster.width());
        if needed <= nodes { Ok(()) } else { Err(Error::TooWide { spec: spec.into(), needed, nodes }) }
    }

    async fn record(&self, spec: Spec) -> Result<CodeId, Error> {
        let (spec, code) = blocking(move || (spec.to_string(), spec.build())).await;
        self.check_width(&spec, &code)?;
        let record = blocking(move || CodeRecord {
            spec,
            field_order: code.field().order() as u16,
            packing: code.packing() as u8,
            n: code.n() as u16,
            k: code.k() as u16,
            parity: code.parity().entries().into(),
            distance: Durability::of(&code).distance().at_least as u16,
        })
        .await;
        let encoded = record.encode();
        let id = CodeId::from_bytes(&fast_md5::digest(&encoded)[..CodeId::BYTES])
            .expect("the hash is cut to size");
        // Two codes under one id would garble each other's stripes, however unlikely that is.
        if self.catalog.get_or_insert(&id, &record).await?.record.encode() != encoded {
            return Err(CatalogError::from(DecodeError::Corrupt { kind: CodeRecord::KIND }).into());
        }
        // Written again, since whoever wrote it first may not have got as far as its copies.
        self.mirror.commit(Batch::new().put(&id, &record), EVERYWHERE).await?;
        Ok(id)
    }
}

fn remember<K: Eq + std::hash::Hash, V: Clone>(cache: &Mutex<HashMap<K, V>>, key: K, value: V) -> V {
    let mut cache = cache.lock();
    if cache.len() >= MAX_CACHED {
        cache.clear();
    }
    cache.entry(key).or_insert(value).clone()
}
