//! Changes bytes inside an object's stripes, by sending each shard that depends on them its difference.
//!
//! A node derives a new shard from its old one. The old ones stay, under a [`Retired`] record, for the reads that
//! began before the patch and for as long as a recovery might bring that state back.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use fano_codes::{Code, Packing};
use fano_protocol::derive::{Derivation, Edit};
use fano_protocol::frames::Cell;
use fano_protocol::node::Purpose;
use fano_protocol::{Version, now_ms};
use futures::future::join_all;

use super::reader::pieces;
use super::stripe_reader::StripeReader;
use super::stripe_writer::{Shape, StripeWriter};
use super::writes::Writing;
use super::{Change, Codec, Error, Layout, Stripes};
use crate::catalog::records::{DataVersions, Home, Object, Retired, Shard, Stripe};
use crate::catalog::{Batch, Row};

/// Each takes two writes of the patch's one batch.
pub const MAX_PATCHED_STRIPES: usize = 45;

/// What each shard that changes is sent.
type Deltas = BTreeMap<usize, Vec<(Edit, Cell)>>;

/// The part of a patch that falls in one stripe.
struct StripePatch<'a> {
    stripes: &'a Arc<Stripes>,
    codec: &'a Arc<Codec>,
    writing: &'a Writing,
    old: &'a Row<Stripe>,
    layout: Layout,
    range: Range<u64>,
    bytes: Bytes,
    version: Version,
}

impl Stripes {
    /// Makes durable the shards of `object` with `bytes` at `offset`, within its present size, and notes their
    /// versions in it. Returns what commits them, or `None` if another patch has got in first.
    pub async fn patch(
        self: &Arc<Self>,
        object: &mut Object,
        offset: u64,
        mut bytes: Bytes,
    ) -> Result<Option<Change>, Error> {
        let pieces = Vec::from_iter(pieces(object, offset..offset + bytes.len() as u64));
        if pieces.len() > MAX_PATCHED_STRIPES {
            return Err(Error::TooManyStripes);
        }
        self.check_catalog_has_room()?;
        let (codec, writing) = (self.codecs.get(object.code).await?, self.writes.to([]));
        // Even a small patch asks each of its nodes by itself, and may have to write whole stripes anew.
        let _sockets = self.write_sockets.reserve(object.bytes(), codec.code().n()).await?;
        let (mut change, version) = (Change::new(Batch::new(), codec.distance), object.version().successor());
        change.pins.push(self.pins.pin_at(object.upload, object.version()));
        change.writings.push(writing.clone());

        for piece in pieces {
            let old = self.catalog.get::<Stripe>(&piece.id).await?;
            let Some(old) = old.filter(|old| old.record.version() == piece.version) else { return Ok(None) };
            let patch = StripePatch {
                stripes: self,
                codec: &codec,
                writing: &writing,
                old: &old,
                layout: Layout::of(&old.record, codec.code()),
                bytes: bytes.split_to((piece.range.end - piece.range.start) as usize),
                range: piece.range,
                version,
            };
            let data = object.patched.entry((piece.id.part().serial(), piece.id.position())).or_default();
            let new = match patch.send_deltas(data).await? {
                Some(new) => new,
                None => patch.rewrite(data).await?,
            };
            let replaced =
                (0..new.shards.len()).filter(|&index| new.shards[index] != old.record.shards[index]);
            let retired = Retired {
                since_ms: now_ms(),
                by: version,
                replaced: replaced.collect(),
                stripe: old.record.clone(),
            };
            change.stripes.push((old.key, new.clone()));
            change = change.and(|batch| {
                batch.expect_unchanged(&old).put(&old.key, &new).put(&(old.key, piece.version), &retired)
            });
        }
        Ok(Some(change))
    }
}

impl StripePatch<'_> {
    /// The new stripe, or `None` if it is better written anew. A shard whose node fails is left to repair.
    async fn send_deltas(&self, data: &mut DataVersions) -> Result<Option<Stripe>, Error> {
        let (cluster, code, mut new) = (&self.stripes.cluster, self.codec.code(), self.old.record.clone());
        let is_changed = |&shard: &usize| !self.layout.rows_touching(shard, &self.range).is_empty();
        data.extend((0..code.k()).filter(is_changed).map(|shard| (shard, self.version)));
        new.versions = self.codec.record.versions(data);

        let is_safe = |stripe: &Stripe| {
            self.codec.is_safe_without(&stripe.shards_without(|home| self.stripes.is_readable(home)))
        };
        // A run of patches would keep outdating the repair of a shard that each of them changes.
        let outruns_repair =
            new.shards_without(|_| true).iter().any(|index| new.versions[index] == self.version)
                && cluster.placement(self.shard_bytes()).len() >= code.n();
        if outruns_repair || !is_safe(&new) {
            return Ok(None);
        }
        let derivations = self
            .deltas()
            .await?
            .into_iter()
            .map(async |(index, edits)| (index, self.derive(index, edits).await.unwrap_or_default()));
        join_all(derivations).await.into_iter().for_each(|(index, shard)| new.shards[index] = shard);
        Ok(Some(new).filter(is_safe))
    }

    async fn deltas(&self) -> Result<Deltas, Error> {
        let (code, stretches) = (self.codec.code(), stretches(self.codec.code(), &self.layout, &self.range));
        let start_of = |stretch: &Stretch| {
            self.layout.cell_start(stretch.row, stretch.shard) + stretch.blocks.start as u64
        };
        let last = stretches.last().expect("the range is not empty");
        let covered = start_of(&stretches[0])..start_of(last) + last.blocks.len() as u64;

        let mut reader = self.reader(covered.start..covered.end.min(self.old.record.bytes)).await?;
        let mut old = Vec::with_capacity((covered.end - covered.start) as usize);
        while let Some(pieces) = reader.next().await? {
            pieces.iter().for_each(|piece| old.extend_from_slice(piece));
        }
        // The last cells of a stripe are padded with zeros.
        old.resize((covered.end - covered.start) as usize, 0);
        let mut new = old.clone();
        self.overlay(&mut new, covered.start);
        let (old, new) = (Bytes::from(old), Bytes::from(new));

        let mut deltas = Deltas::new();
        for alike in stretches.chunk_by(|a, b| (a.row, &a.blocks) == (b.row, &b.blocks)) {
            let Stretch { row, ref blocks, .. } = alike[0];
            let edit = Edit { cell: row, first_byte: blocks.start, end_byte: blocks.end };
            let starts = alike.iter().map(|stretch| (start_of(stretch) - covered.start) as usize);
            let cut = |all: &Bytes| {
                Vec::from_iter(starts.clone().map(|start| all.slice(start..start + blocks.len())))
            };
            let (changed, new, old) =
                (Vec::from_iter(alike.iter().map(|stretch| stretch.shard)), cut(&new), cut(&old));
            let updater = code.updater(&changed);
            let parity = updater
                .compute(blocks.len(), &Vec::from_iter(new.iter().chain(&old).map(|bytes| &bytes[..])));
            let sent = new.into_iter().chain(parity.into_iter().map(Bytes::from));
            for (&shard, bytes) in changed.iter().chain(updater.outputs()).zip(sent) {
                deltas.entry(shard).or_default().push((edit, Cell::new(bytes)));
            }
        }
        Ok(deltas)
    }

    /// `None` if the shard's node is away or fails.
    async fn derive(&self, index: usize, edits: Vec<(Edit, Cell)>) -> Option<Shard> {
        let (stripes, code) = (self.stripes, self.codec.code());
        self.old.record.shards[index].home.filter(|&home| stripes.is_readable(home))?;
        let base = stripes.locate(self.old.key, &self.old.record, index)?;
        let (id, (edits, cells)) = (self.old.key.fresh_shard(index), edits.into_iter().unzip());
        let derivation = Derivation {
            base: base.id,
            base_digest: base.digest,
            id,
            version: self.version,
            field_order: code.field().order(),
            data_shards: code.k(),
            edits,
        };
        self.writing.add(base.node.id);
        match stripes.unless_frozen(&base.node, stripes.nodes.derive(&base.node, derivation, cells)).await {
            Ok(digest) => Some(Shard { digest: Some(digest), home: Some(Home::of(base.node.id, id)) }),
            Err(error) => {
                stripes.report(base.node.id, base.id, &error).await;
                None
            }
        }
    }

    /// Writes the whole stripe anew, on nodes that are up.
    async fn rewrite(&self, data: &mut DataVersions) -> Result<Stripe, Error> {
        let stripe = &self.old.record;
        data.extend((0..self.codec.code().k()).map(|shard| (shard, self.version)));
        let shape = Shape {
            id: self.old.key,
            purpose: Purpose::Update,
            cell_bytes: stripe.cell_bytes as usize,
            shard_bytes: self.shard_bytes(),
            versions: self.codec.record.versions(data),
        };
        let mut writer = StripeWriter::new(self.stripes, self.codec, self.writing, shape)?;
        let mut reader = self.reader(0..stripe.bytes).await?;
        while let Some(pieces) = reader.next().await? {
            let mut row = BytesMut::from_iter(pieces.concat());
            self.overlay(&mut row, writer.bytes());
            let is_last = writer.bytes() + row.len() as u64 == stripe.bytes;
            writer.send_row(row, is_last).await?;
        }
        self.stripes.rewritten_stripes.inc();
        Ok(writer.finish().await?.1)
    }

    /// Copies what it can of the patch into bytes of the stripe from `start` on.
    fn overlay(&self, bytes: &mut [u8], start: u64) {
        let (from, to) = (start.max(self.range.start), self.range.end.min(start + bytes.len() as u64));
        if from < to {
            let within = |start: u64| (from - start) as usize..(to - start) as usize;
            bytes[within(start)].copy_from_slice(&self.bytes[within(self.range.start)]);
        }
    }

    async fn reader(&self, range: Range<u64>) -> Result<StripeReader, Error> {
        StripeReader::new(self.stripes, self.old.key, self.old.record.clone(), range, Purpose::Update).await
    }

    fn shard_bytes(&self) -> u64 {
        self.layout.shard_bytes(self.codec.code(), self.codec.code().n() - 1)
    }
}

/// Some whole blocks of one data cell.
struct Stretch {
    row: usize,
    shard: usize,
    blocks: Range<usize>,
}

/// Those that cover `range` of the stripe, in the order of its bytes.
fn stretches(code: &Code, layout: &Layout, range: &Range<u64>) -> Vec<Stretch> {
    let rows = layout.row_of(range.start)..=layout.row_of(range.end - 1);
    let stretch = |(row, shard)| {
        let bytes = Some(layout.overlap(row, shard, range)).filter(|bytes| !bytes.is_empty())?;
        Some(Stretch {
            row,
            shard,
            blocks: Packing::blocks_around(code.field(), layout.data_cell_bytes(row), bytes),
        })
    };
    rows.flat_map(|row| (0..code.k()).map(move |shard| (row, shard))).filter_map(stretch).collect()
}
