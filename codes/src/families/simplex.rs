//! The simplex code, and the codes left when an anticode's columns are deleted from it.

use super::with_cheap_updates;
use crate::{Code, Matrix};

/// The code whose generator has every nonzero column of `m` bits that is not `deleted`.
fn simplex_without(m: usize, deleted: impl Fn(usize) -> bool) -> Code {
    let mut columns = Vec::from_iter((1..1usize << m).filter(|&column| !deleted(column)));
    columns.sort_by_key(|column| column.count_ones());
    with_cheap_updates(Matrix::from_masks(m, &columns)).0
}

pub(crate) fn simplex(m: usize) -> Code {
    simplex_without(m, |_| false)
}

/// Without a subspace of dimension `l`.
pub(crate) fn macdonald(k: usize, l: usize) -> Code {
    simplex_without(k, |column| column < 1 << l)
}

/// Without the columns of weight 2 on `s` coordinates.
pub(crate) fn anticode_pairs(m: usize, s: usize) -> Code {
    simplex_without(m, |column| column < 1 << s && column.count_ones() == 2)
}

/// Without the columns of weight 2 to `t` - 1 on `t` coordinates.
pub(crate) fn anticode_middle(m: usize, t: usize) -> Code {
    simplex_without(m, |column| column < 1 << t && (2..t).contains(&(column.count_ones() as usize)))
}

/// The simplex code of dimension `m` - 1 under a row of ones.
pub(crate) fn augmented(m: usize) -> Code {
    simplex_without(m, |column| column <= 1 << (m - 1))
}
