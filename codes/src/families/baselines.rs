//! What other stores use, for comparison: copies, one parity, Reed-Solomon and Azure's LRC.

use crate::{Code, Field, Matrix};

const GF: Field = Field::Gf256;

fn code(field: Field, k: usize, parities: usize, entry: impl FnMut(usize, usize) -> u8) -> Code {
    Code::from_parity(&Matrix::from_fn(field, k, parities, entry)).expect("specs have a data shard")
}

pub(crate) fn replica(copies: usize) -> Code {
    code(Field::Gf2, 1, copies - 1, |_, _| 1)
}

pub(crate) fn parity(k: usize) -> Code {
    code(Field::Gf2, k, 1, |_, _| 1)
}

pub(crate) fn reed_solomon(k: usize, m: usize) -> Code {
    code(GF, k, m, |data, parity| cauchy(k, data, parity))
}

/// A Cauchy matrix, scaled so that parity 0 is the plain XOR of the data.
fn cauchy(k: usize, data: usize, parity: usize) -> u8 {
    let denominator = |parity: usize| (data ^ (k + parity)) as u8;
    GF.mul(denominator(0), GF.inv(denominator(parity)))
}

/// `groups` XOR parities over runs of the data, then `globals` parities over all of it. Any
/// `globals` + 1 losses are survived.
pub(crate) fn lrc(k: usize, groups: usize, globals: usize) -> Code {
    let group_of = |data: usize| data * groups / k;
    let power = |base: u8, exponent: usize| (0..exponent).fold(1, |product, _| GF.mul(product, base));
    // GF(256) splits into 17 additive groups of 15 nonzero elements, the multiples of GF(16). With one
    // for each local group, up to two global parities recover all that any code of this shape can.
    let spread = globals <= 2 && groups <= 17 && k.div_ceil(groups) <= 15;
    code(GF, k, groups + globals, |data, parity| match parity.checked_sub(groups) {
        None => u8::from(group_of(data) == parity),
        Some(global) if spread => power(power(2, group_of(data) + 17 * (data % 15)), global + 1),
        // Otherwise a Reed-Solomon code whose XOR parity is split among the groups.
        Some(global) => cauchy(k, data, global + 1),
    })
}
