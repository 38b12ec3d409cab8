//! The classical and the locality bounds, and where a code stands against them.

use crate::Code;

/// A limit that theory puts on one of a code's parameters, given the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bound {
    pub name: &'static str,
    /// `"d"` and `"k"` are limited from above, `"n"` from below.
    pub parameter: &'static str,
    pub limit: usize,
    pub actual: usize,
}

impl Bound {
    /// Whether the code is optimal by this bound.
    pub fn is_met(&self) -> bool {
        self.limit == self.actual
    }
}

pub(super) fn all(code: &Code, d: usize, locality: Option<usize>, availability: usize) -> Vec<Bound> {
    let (n, k, q) = (code.n(), code.k(), code.field().order());
    let on_d = |name, limit| Bound { name, parameter: "d", limit, actual: d };
    let mut bounds = vec![
        on_d("Singleton", n - k + 1),
        Bound { name: "Griesmer", parameter: "n", limit: griesmer_length(q, k, d), actual: n },
        on_d("Plotkin", plotkin_distance(q, n, k)),
    ];
    let Some(r) = locality.filter(|&r| r > 0) else { return bounds };
    // Takes t groups away; the Griesmer bound limits the dimension of what is left.
    let dimension = |length| (0..).take_while(|&k| griesmer_length(q, k, d) <= length).count() - 1;
    let groups = 1..=n.div_ceil(r + 1);
    let cadambe_mazumdar =
        groups.map(|t| t * r + dimension(n.saturating_sub(t * (r + 1)))).min().unwrap_or(k);
    bounds.push(on_d("Gopalan", (n - k + 2).saturating_sub(k.div_ceil(r))));
    bounds.push(Bound { name: "Cadambe-Mazumdar", parameter: "k", limit: cadambe_mazumdar, actual: k });

    let t = availability;
    if t > 0 {
        let quotients = std::iter::successors(Some(k - 1), |quotient| Some(quotient / r));
        bounds.push(on_d("Tamo-Barg", n.saturating_sub(quotients.take(t + 1).sum())));
        bounds.push(on_d(
            "Wang-Zhang",
            (n - k + 2).saturating_sub((t * (k - 1) + 1).div_ceil(t * (r - 1) + 1)),
        ));
    }
    bounds
}

fn griesmer_length(q: usize, k: usize, d: usize) -> usize {
    std::iter::successors(Some(d), |term| Some(term.div_ceil(q))).take(k).sum()
}

/// The mean weight of the nonzero codewords, rounded down.
fn plotkin_distance(q: usize, n: usize, k: usize) -> usize {
    // Beyond 2^64 codewords a larger dimension no longer changes the quotient.
    let exponent = (k as u32 - 1).min(64 / q.ilog2());
    let (q, power) = (q as u128, (q as u128).pow(exponent));
    (n as u128 * (q - 1) * power / (q * power - 1)) as usize
}
