//! A linear code in systematic form. Every family ends up as one of these.

use crate::matrix::weight;
use crate::{Field, Matrix, Packing, ShardSet, Transform};

/// A linear code whose generator matrix starts with the identity: shards `0..k` hold the data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    generator: Matrix,
    checks: Matrix,
    mds: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the code has no data shard")]
pub struct InvalidCode;

impl Code {
    /// The code whose generator is the identity followed by `parity`, which has a row for each data
    /// shard and a column for each parity shard.
    pub fn from_parity(parity: &Matrix) -> Result<Self, InvalidCode> {
        let (field, k) = (parity.field(), parity.height());
        if k == 0 {
            return Err(InvalidCode);
        }
        let generator = Matrix::from_fn(field, k, k + parity.width(), |row, column| {
            if column < k { u8::from(row == column) } else { parity[(row, column - k)] }
        });
        Ok(Self { checks: generator.null_space(), generator, mds: is_cauchy(parity) })
    }

    /// The code that the rows of `matrix` span. Its first independent columns become the data shards;
    /// the second result is the column behind each shard.
    pub(crate) fn spanned_by(mut matrix: Matrix) -> Result<(Self, Vec<usize>), InvalidCode> {
        let data = matrix.eliminate(0..matrix.width());
        let rest = matrix.columns_other_than(&data);
        let parity = Matrix::from_fn(matrix.field(), data.len(), rest.len(), |row, i| matrix[(row, rest[i])]);
        Ok((Self::from_parity(&parity)?, [data, rest].concat()))
    }

    pub fn field(&self) -> Field {
        self.generator.field()
    }

    /// Shards in a stripe.
    pub fn n(&self) -> usize {
        self.generator.width()
    }

    /// Data shards in a stripe.
    pub fn k(&self) -> usize {
        self.generator.height()
    }

    /// Shards stored for each shard of data, n / k.
    pub fn overhead(&self) -> f64 {
        self.n() as f64 / self.k() as f64
    }

    /// Bytes stored for each byte of data. More than [`Code::overhead`] where parity is packed.
    pub fn stored_overhead(&self) -> f64 {
        // A whole number of blocks in every packing.
        const CELL_BYTES: usize = 1890 * 64;
        let growth = Packing::parity_cell_bytes(self.field(), CELL_BYTES) as f64 / CELL_BYTES as f64;
        (self.k() as f64 + (self.n() - self.k()) as f64 * growth) / self.k() as f64
    }

    pub fn generator(&self) -> &Matrix {
        &self.generator
    }

    /// A parity-check matrix of n - k independent rows.
    pub fn checks(&self) -> &Matrix {
        &self.checks
    }

    /// The generator without its identity: what [`Code::from_parity`] takes.
    pub fn parity(&self) -> Matrix {
        self.generator.select_columns(&Vec::from_iter(self.k()..self.n()))
    }

    /// How this version lays the field's symbols out in bytes.
    pub fn packing(&self) -> Packing {
        Packing::for_field(self.field())
    }

    /// Whether the matrix visibly has the property that any k shards give all the others.
    pub(crate) fn is_mds(&self) -> bool {
        self.mds
    }

    /// The most shards that change with one data shard, itself included.
    pub fn update_cost(&self) -> usize {
        self.generator.rows().map(weight).max().unwrap_or(0)
    }

    /// Whether the other shards still determine all the data.
    pub fn survives(&self, lost: &ShardSet) -> bool {
        self.recoverable_losses(lost) == lost.len()
    }

    /// The size of the largest part of `shards` whose loss is survived.
    pub fn recoverable_losses(&self, shards: &ShardSet) -> usize {
        self.checks.select_columns(&shards.to_vec()).rank()
    }

    /// Whether the data survives `lost` and then the loss of any one other shard.
    pub fn survives_one_more(&self, lost: &ShardSet) -> bool {
        let mut checks = self.checks.clone();
        let used = checks.eliminate(lost.iter()).len();
        let is_checked = |shard| (used..checks.height()).any(|row| checks[(row, shard)] != 0);
        used == lost.len() && (0..self.n()).all(|shard| lost.contains(shard) || is_checked(shard))
    }

    /// Which shards a stripe does without if it has only so many nodes, or `None` if it could then not bear one more
    /// loss. The shards are tried from the last back, since a stripe that lacks only parity is read without decoding.
    pub fn shards_to_leave_out(&self, nodes: usize) -> Option<ShardSet> {
        let (excess, mut left_out) = (self.n().saturating_sub(nodes), ShardSet::new());
        for shard in (0..self.n()).rev() {
            let more = left_out.union(&ShardSet::from_iter([shard]));
            if left_out.len() < excess && self.survives_one_more(&more) {
                left_out = more;
            }
        }
        (left_out.len() == excess).then_some(left_out)
    }

    /// Computes the parity cells from the data cells.
    pub fn encoder(&self) -> Transform {
        let (k, n) = (self.k(), self.n());
        Transform::new(k, (0..k).collect(), (k..n).collect(), self.parity().transposed())
            .expect("the parity block has a row for each data shard and a column for each other")
    }

    /// Computes what must be added to each parity shard that depends on these data shards, from their new cells
    /// followed by their old ones.
    pub fn updater(&self, changed: &[usize]) -> Transform {
        let depends = |&shard: &usize| changed.iter().any(|&data| self.generator[(data, shard)] != 0);
        let outputs = Vec::from_iter((self.k()..self.n()).filter(depends));
        let coefficients = Matrix::from_fn(self.field(), outputs.len(), 2 * changed.len(), |row, input| {
            let factor = self.generator[(changed[input % changed.len()], outputs[row])];
            if input < changed.len() { factor } else { self.field().neg(factor) }
        });
        Transform::new(self.k(), changed.repeat(2), outputs, coefficients).expect("the matrix is made to fit")
    }
}

/// Whether every square block of `parity` is invertible because it is a scaled Cauchy matrix: its
/// entries' inverses form a matrix of rank 2 or less without a singular 2x2 block.
fn is_cauchy(parity: &Matrix) -> bool {
    let (field, height, width) = (parity.field(), parity.height(), parity.width());
    if parity.entries().contains(&0) {
        return false;
    }
    if height <= 1 || width <= 1 {
        return true;
    }
    // At rank 2 each row and each column is a point of the projective line, and a 2x2 block is
    // singular only where two rows or two columns are the same point.
    let inverses = Matrix::from_fn(field, height, width, |row, column| field.inv(parity[(row, column)]));
    let rows_differ = |matrix: &Matrix| {
        let slopes = matrix.rows().map(|row| usize::from(field.mul(row[1], field.inv(row[0]))));
        ShardSet::from_iter(slopes).len() == matrix.height()
    };
    inverses.rank() == 2 && rows_differ(&inverses) && rows_differ(&inverses.transposed())
}

#[test]
fn with_too_few_nodes_shards_are_left_out_for_as_long_as_one_more_loss_is_borne() {
    for (spec, nodes, left_out) in [
        ("rs:6,4", 12, Some(vec![])),
        ("rs:6,4", 9, Some(vec![9])),
        ("rs:6,4", 7, Some(vec![7, 8, 9])),
        ("rs:6,4", 6, None),
        ("hamming:4,5", 9, Some(vec![9])),
        // No fatal triple has both of these shards, so they can go although the distance is only 3.
        ("hamming:4,5", 8, Some(vec![3, 9])),
        ("hamming:4,5", 7, None),
        ("replica:1", 0, None),
    ] {
        let found = spec.parse::<crate::Spec>().unwrap().build().shards_to_leave_out(nodes);
        assert_eq!(found.map(|shards| shards.to_vec()), left_out, "{spec} on {nodes}");
    }
}
