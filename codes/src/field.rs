//! The finite fields that codes compute in. An element is a `u8` below the field's order.

use std::fmt;

/// A finite field. GF(256) reduces by the polynomial 0x11D.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    Gf2,
    Gf3,
    Gf5,
    Gf7,
    Gf256,
}

static GF256_PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 0;
    while a < 256 {
        let mut b = 1;
        while b < 256 {
            let half = table[a][b / 2];
            let doubled = (half << 1) ^ if half >= 0x80 { 0x1D } else { 0 };
            table[a][b] = doubled ^ if b % 2 == 1 { a as u8 } else { 0 };
            b += 1;
        }
        a += 1;
    }
    table
};

static GF256_INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    // 2 generates the field, and 0x8E is its inverse.
    let (mut power, mut inverse) = (1, 1);
    while table[power] == 0 {
        table[power] = inverse as u8;
        power = GF256_PRODUCTS[power][2] as usize;
        inverse = GF256_PRODUCTS[inverse][0x8E] as usize;
    }
    table
};

/// `factor` times every element of GF(256).
pub(crate) fn gf256_multiples(factor: u8) -> &'static [u8; 256] {
    &GF256_PRODUCTS[usize::from(factor)]
}

impl Field {
    /// The field with this many elements, if it is one of the five.
    pub fn of_order(order: usize) -> Option<Self> {
        [Self::Gf2, Self::Gf3, Self::Gf5, Self::Gf7, Self::Gf256].into_iter().find(|f| f.order() == order)
    }

    pub fn order(self) -> usize {
        match self {
            Self::Gf2 => 2,
            Self::Gf3 => 3,
            Self::Gf5 => 5,
            Self::Gf7 => 7,
            Self::Gf256 => 256,
        }
    }

    /// The order if it is an odd prime. In the other fields addition is XOR.
    pub(crate) fn odd_prime(self) -> Option<u8> {
        matches!(self, Self::Gf3 | Self::Gf5 | Self::Gf7).then(|| self.order() as u8)
    }

    pub(crate) fn nonzero(self) -> impl Iterator<Item = u8> {
        1..=(self.order() - 1) as u8
    }

    pub fn add(self, a: u8, b: u8) -> u8 {
        self.odd_prime().map_or(a ^ b, |p| (a + b) % p)
    }

    pub fn neg(self, a: u8) -> u8 {
        self.odd_prime().map_or(a, |p| (p - a) % p)
    }

    pub fn mul(self, a: u8, b: u8) -> u8 {
        self.odd_prime().map_or_else(|| gf256_multiples(a)[usize::from(b)], |p| a * b % p)
    }

    /// # Panics
    /// If `a` is zero.
    pub fn inv(self, a: u8) -> u8 {
        assert_ne!(a, 0, "zero has no inverse");
        match self.odd_prime() {
            Some(p) => (1..p).find(|b| a * b % p == 1).expect("every nonzero element has an inverse"),
            None => GF256_INVERSES[usize::from(a)],
        }
    }

    pub(crate) fn scale(self, row: &mut [u8], factor: u8) {
        if factor != 1 {
            row.iter_mut().for_each(|x| *x = self.mul(factor, *x));
        }
    }

    /// `target += factor * source`, the inner loop of every elimination.
    #[inline]
    pub(crate) fn add_scaled(self, target: &mut [u8], source: &[u8], factor: u8) {
        let pairs = target.iter_mut().zip(source);
        match (self, factor) {
            (_, 0) => {}
            (Self::Gf2, _) | (Self::Gf256, 1) => pairs.for_each(|(t, s)| *t ^= s),
            (Self::Gf3, _) => pairs.for_each(|(t, s)| *t = (*t + factor * s) % 3),
            (Self::Gf5, _) => pairs.for_each(|(t, s)| *t = (*t + factor * s) % 5),
            (Self::Gf7, _) => pairs.for_each(|(t, s)| *t = (*t + factor * s) % 7),
            (Self::Gf256, _) => {
                let multiples = gf256_multiples(factor);
                pairs.for_each(|(t, s)| *t ^= multiples[usize::from(*s)]);
            }
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GF({})", self.order())
    }
}
