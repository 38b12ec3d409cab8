//! Dense matrices over a finite field, and Gaussian elimination.

use std::ops::{Index, IndexMut};

use crate::Field;

/// A row-major matrix, indexed by `(row, column)`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Matrix {
    field: Field,
    height: usize,
    width: usize,
    entries: Vec<u8>,
}

impl Matrix {
    /// `None` unless `entries` are exactly `height * width` elements of the field.
    pub fn new(field: Field, height: usize, width: usize, entries: Vec<u8>) -> Option<Self> {
        let valid = Some(entries.len()) == height.checked_mul(width)
            && entries.iter().all(|&entry| usize::from(entry) < field.order());
        valid.then_some(Self { field, height, width, entries })
    }

    pub(crate) fn from_fn(
        field: Field,
        height: usize,
        width: usize,
        mut entry: impl FnMut(usize, usize) -> u8,
    ) -> Self {
        let mut entries = Vec::with_capacity(height * width);
        for row in 0..height {
            entries.extend((0..width).map(|column| entry(row, column)));
        }
        Self { field, height, width, entries }
    }

    /// A binary matrix whose columns are given as bit masks.
    pub(crate) fn from_masks(height: usize, columns: &[usize]) -> Self {
        Self::from_fn(Field::Gf2, height, columns.len(), |row, column| (columns[column] >> row & 1) as u8)
    }

    pub fn field(&self) -> Field {
        self.field
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// Every entry, row after row.
    pub fn entries(&self) -> &[u8] {
        &self.entries
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.entries[row * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.height).map(|row| self.row(row))
    }

    pub(crate) fn transposed(&self) -> Self {
        Self::from_fn(self.field, self.width, self.height, |row, column| self[(column, row)])
    }

    pub(crate) fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.field, self.height, columns.len(), |row, column| self[(row, columns[column])])
    }

    pub(crate) fn without_row(&self, row: usize) -> Self {
        let entries = [&self.entries[..row * self.width], &self.entries[(row + 1) * self.width..]].concat();
        Self { field: self.field, height: self.height - 1, width: self.width, entries }
    }

    /// Makes `column` the unit vector of `row` by row operations. The entry there must not be zero.
    pub(crate) fn pivot(&mut self, row: usize, column: usize) {
        let (field, width) = (self.field, self.width);
        let (above, rest) = self.entries.split_at_mut(row * width);
        let (pivot, below) = rest.split_at_mut(width);
        field.scale(pivot, field.inv(pivot[column]));
        for other in above.chunks_exact_mut(width).chain(below.chunks_exact_mut(width)) {
            if other[column] != 0 {
                field.add_scaled(other, pivot, field.neg(other[column]));
            }
        }
    }

    /// Pivots on each of `columns` that is independent of those before it, and returns them. The i-th
    /// becomes the unit vector of row i.
    pub(crate) fn eliminate(&mut self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut pivots = Vec::new();
        for column in columns {
            let next = pivots.len();
            let Some(row) = (next..self.height).find(|&row| self[(row, column)] != 0) else { continue };
            if row != next {
                let (upper, lower) = self.entries.split_at_mut(row * self.width);
                upper[next * self.width..][..self.width].swap_with_slice(&mut lower[..self.width]);
            }
            self.pivot(next, column);
            pivots.push(column);
        }
        pivots
    }

    pub fn rank(&self) -> usize {
        self.clone().eliminate(0..self.width).len()
    }

    /// A basis of the vectors that are orthogonal to every row.
    pub(crate) fn null_space(&self) -> Self {
        let mut reduced = self.clone();
        // From the right, so that the free columns, where the basis is the identity, come first.
        let pivots = reduced.eliminate((0..self.width).rev());
        let free = self.columns_other_than(&pivots);
        let mut basis = Self::from_fn(self.field, free.len(), self.width, |_, _| 0);
        for (vector, &column) in free.iter().enumerate() {
            basis[(vector, column)] = 1;
            for (row, &pivot) in pivots.iter().enumerate() {
                basis[(vector, pivot)] = self.field.neg(reduced[(row, column)]);
            }
        }
        basis
    }

    pub(crate) fn columns_other_than(&self, columns: &[usize]) -> Vec<usize> {
        let mut keep = vec![true; self.width];
        columns.iter().for_each(|&column| keep[column] = false);
        (0..self.width).filter(|&column| keep[column]).collect()
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = u8;

    fn index(&self, (row, column): (usize, usize)) -> &u8 {
        &self.entries[row * self.width + column]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut u8 {
        &mut self.entries[row * self.width + column]
    }
}

/// The number of entries that are not zero.
pub(crate) fn weight(vector: &[u8]) -> usize {
    vector.iter().filter(|&&entry| entry != 0).count()
}
