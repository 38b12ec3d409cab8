//! The names of codes, such as `hamming:4,5`: parsing, limits and construction.

use std::fmt;
use std::str::FromStr;

use crate::families::{baselines, hamming, plane, simplex};
use crate::matrix_text::{self, Declared, MAX_MATRIX_COLUMNS, MatrixError};
use crate::{Code, Field, Matrix, Plane};

/// One way to name a code.
#[derive(Debug)]
pub struct Family {
    /// The name and its parameters, such as `macdonald:K,L`.
    pub usage: &'static str,
    pub example: &'static str,
    pub summary: &'static str,
    /// What the parameters must satisfy, in words.
    pub limits: &'static str,
    accepts: fn(&[usize]) -> bool,
    build: fn(&[usize]) -> Code,
}

impl Family {
    pub fn name(&self) -> &'static str {
        self.usage.split_once(':').map_or(self.usage, |(name, _)| name)
    }
}

const PLANE_ORDERS: [usize; 6] = [2, 3, 4, 5, 7, 8];

/// Every family with numeric parameters. `matrix:FILE` comes on top.
pub static FAMILIES: [Family; 13] = [
    Family {
        usage: "hamming:M[,S]",
        example: "hamming:4,5",
        summary: "Hamming code with M parities, less the S data shards that help repair most",
        limits: "2 <= M <= 10 and S <= 2^M - M - 2",
        accepts: |p| {
            matches!(*p, [2..=10]) || matches!(*p, [m @ 2..=10, s] if s <= hamming::max_shortening(m))
        },
        build: |p| hamming::hamming(p[0], p.get(1).copied().unwrap_or(0)),
    },
    Family {
        usage: "simplex:M",
        example: "simplex:3",
        summary: "Every XOR of M data shards",
        limits: "2 <= M <= 9",
        accepts: |p| matches!(*p, [2..=9]),
        build: |p| simplex::simplex(p[0]),
    },
    Family {
        usage: "macdonald:K,L",
        example: "macdonald:4,2",
        summary: "simplex:K less a subspace of dimension L",
        limits: "1 <= L < K <= 9",
        accepts: |p| matches!(*p, [k @ ..=9, l @ 1..=9] if l < k),
        build: |p| simplex::macdonald(p[0], p[1]),
    },
    Family {
        usage: "anticode-pairs:M,S",
        example: "anticode-pairs:4,4",
        summary: "simplex:M less the XORs of two among S data shards",
        limits: "2 <= S <= M and 3 <= M <= 9",
        accepts: |p| matches!(*p, [m @ 3..=9, s @ 2..=9] if s <= m),
        build: |p| simplex::anticode_pairs(p[0], p[1]),
    },
    Family {
        usage: "anticode-middle:M,T",
        example: "anticode-middle:5,4",
        summary: "simplex:M less the XORs of 2 to T-1 among T data shards",
        limits: "3 <= T <= M <= 9",
        accepts: |p| matches!(*p, [m @ ..=9, t @ 3..=9] if t <= m),
        build: |p| simplex::anticode_middle(p[0], p[1]),
    },
    Family {
        usage: "augmented:M",
        example: "augmented:5",
        summary: "simplex:M-1 with a row of ones",
        limits: "4 <= M <= 9",
        accepts: |p| matches!(*p, [4..=9]),
        build: |p| simplex::augmented(p[0]),
    },
    Family {
        usage: "subspace:S",
        example: "subspace:4",
        summary: "Checks are two-dimensional subspaces; the same code as macdonald:S,S-2",
        limits: "3 <= S <= 9",
        accepts: |p| matches!(*p, [3..=9]),
        build: |p| simplex::macdonald(p[0], p[0] - 2),
    },
    Family {
        usage: "pg:Q",
        example: "pg:4",
        summary: "The lines of the projective plane PG(2,Q) are the parity checks",
        limits: "Q one of 2, 3, 4, 5, 7, 8",
        accepts: |p| matches!(p, [q] if PLANE_ORDERS.contains(q)),
        build: |p| plane::plane(p[0], true).0,
    },
    Family {
        usage: "pg-lines:Q",
        example: "pg-lines:3",
        summary: "The lines of PG(2,Q) generate the code",
        limits: "Q one of 2, 3, 4, 5, 7, 8",
        accepts: |p| matches!(p, [q] if PLANE_ORDERS.contains(q)),
        build: |p| plane::plane(p[0], false).0,
    },
    Family {
        usage: "replica:N",
        example: "replica:3",
        summary: "N copies",
        limits: "1 <= N <= 255",
        accepts: |p| matches!(*p, [1..=255]),
        build: |p| baselines::replica(p[0]),
    },
    Family {
        usage: "parity:K",
        example: "parity:4",
        summary: "K data shards and their XOR",
        limits: "1 <= K <= 254",
        accepts: |p| matches!(*p, [1..=254]),
        build: |p| baselines::parity(p[0]),
    },
    Family {
        usage: "rs:K,M",
        example: "rs:6,2",
        summary: "Reed-Solomon with K data and M parity shards",
        limits: "K >= 1, M >= 1 and K + M <= 255",
        accepts: |p| matches!(*p, [k @ 1..=255, m @ 1..=255] if k + m <= 255),
        build: |p| baselines::reed_solomon(p[0], p[1]),
    },
    Family {
        usage: "lrc:K,L,G",
        example: "lrc:12,2,2",
        summary: "Azure's locally repairable code with L local and G global parities",
        limits: "1 <= L <= K, G >= 1 and K + L + G <= 255",
        accepts: |p| matches!(*p, [k @ ..=255, l @ 1..=255, g @ 1..=255] if l <= k && k + l + g <= 255),
        build: |p| baselines::lrc(p[0], p[1], p[2]),
    },
];

/// The valid name of a code. It prints in one canonical form, which parses back to it.
#[derive(Clone, Debug)]
pub struct Spec(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Family(&'static Family, Vec<usize>),
    /// A user's own code, as the parity block of its generator: `inline:FIELD:ROW/ROW/...`.
    Inline(Matrix),
}

#[derive(Debug, thiserror::Error)]
pub enum SpecError {
    #[error("unknown code `{0}`; the families are {names} and matrix, as in `hamming:4,5`", names = family_names())]
    UnknownFamily(String),
    #[error("`{given}` is not a valid code: write {} with {}, as in `{}`", family.usage, family.limits, family.example)]
    BadParameters { given: String, family: &'static Family },
    #[error(
        "`inline:` takes a field order and rows of equal length, with at most {MAX_MATRIX_COLUMNS} shards in \
         all, as in `inline:2:110/101/011`"
    )]
    BadInline,
    #[error(
        "a server reads no files for a client; send the `inline:` spec that `fano codes show matrix:FILE` prints"
    )]
    FileNotAllowed,
    #[error("cannot read the matrix file `{path}`: {cause}")]
    Unreadable { path: String, cause: std::io::Error },
    #[error("{path}: {cause}")]
    BadMatrix { path: String, cause: MatrixError },
}

fn family_names() -> String {
    FAMILIES.each_ref().map(Family::name).join(", ")
}

impl Spec {
    /// Parses any spec, with `read` supplying the bytes of a `matrix:FILE`.
    pub fn parse_with_files(
        text: &str,
        read: impl FnOnce(&str) -> std::io::Result<Vec<u8>>,
    ) -> Result<Self, SpecError> {
        let Some(mut path) = matrix_path(text) else { return text.parse() };
        let mut declared = Declared::default();
        while let Some((rest, _)) = path.rsplit_once(',').filter(|(_, option)| declared.accept(option)) {
            path = rest.trim();
        }
        let bytes = read(path).map_err(|cause| SpecError::Unreadable { path: path.into(), cause })?;
        let code = matrix_text::parse(&bytes, declared)
            .map_err(|cause| SpecError::BadMatrix { path: path.into(), cause })?;
        Ok(Self::inline(&code))
    }

    /// The spec that spells out `code`'s matrix.
    pub fn inline(code: &Code) -> Self {
        Self(Kind::Inline(code.parity()))
    }

    /// Constructs the code. Always the same one, but it may search for a few tenths of a second.
    pub fn build(&self) -> Code {
        match &self.0 {
            Kind::Family(family, parameters) => (family.build)(parameters),
            Kind::Inline(parity) => Code::from_parity(parity).expect("an inline spec has a row"),
        }
    }

    /// The plane behind a `pg` or `pg-lines` code.
    pub fn plane(&self) -> Option<Plane> {
        let Kind::Family(family, parameters) = &self.0 else { return None };
        family.name().starts_with("pg").then(|| plane::plane(parameters[0], family.name() == "pg").1)
    }
}

fn matrix_path(text: &str) -> Option<&str> {
    let (name, path) = text.split_once(':')?;
    name.trim().eq_ignore_ascii_case("matrix").then(|| path.trim())
}

impl FromStr for Spec {
    type Err = SpecError;

    /// Forgives letter case and spaces around the punctuation. Refuses `matrix:FILE`.
    fn from_str(text: &str) -> Result<Self, SpecError> {
        if matrix_path(text).is_some() {
            return Err(SpecError::FileNotAllowed);
        }
        let given = || text.trim().chars().take(60).collect::<String>();
        let (name, parameters) = text.split_once(':').unwrap_or((text, ""));
        let name = String::from_iter(name.split_whitespace()).to_ascii_lowercase();
        if name == "inline" {
            return parse_inline(parameters)
                .map(|parity| Self(Kind::Inline(parity)))
                .ok_or(SpecError::BadInline);
        }
        let family = FAMILIES.iter().find(|family| family.name() == name);
        let family = family.ok_or_else(|| SpecError::UnknownFamily(given()))?;
        let parameters: Option<Vec<usize>> =
            parameters.split(',').map(|number| number.trim().parse().ok()).collect();
        let mut parameters = parameters
            .filter(|parameters| (family.accepts)(parameters))
            .ok_or_else(|| SpecError::BadParameters { given: given(), family })?;
        // Only a Hamming code's S can be zero, and then it goes without saying.
        parameters.retain(|&parameter| parameter != 0);
        Ok(Self(Kind::Family(family, parameters)))
    }
}

/// Hexadecimal digits for each entry of an inline spec.
fn digits_per_entry(field: Field) -> usize {
    if field == Field::Gf256 { 2 } else { 1 }
}

fn parse_inline(text: &str) -> Option<Matrix> {
    let (order, rows) = text.split_once(':')?;
    let field = Field::of_order(order.trim().parse().ok()?)?;
    let rows = Vec::from_iter(rows.split('/').map(str::trim));
    let digits = digits_per_entry(field);
    let width = rows[0].len() / digits;
    if rows.len() + width > MAX_MATRIX_COLUMNS || rows.iter().any(|row| row.len() != width * digits) {
        return None;
    }
    let entry = |entry: &[u8]| u8::from_str_radix(str::from_utf8(entry).ok()?, 16).ok();
    let entries =
        rows.iter().flat_map(|row| row.as_bytes().chunks(digits)).map(entry).collect::<Option<_>>()?;
    Matrix::new(field, rows.len(), width, entries)
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Family(family, parameters) => {
                write!(
                    f,
                    "{}:{}",
                    family.name(),
                    Vec::from_iter(parameters.iter().map(usize::to_string)).join(",")
                )
            }
            Kind::Inline(parity) => {
                let digits = digits_per_entry(parity.field());
                let rows = parity
                    .rows()
                    .map(|row| String::from_iter(row.iter().map(|entry| format!("{entry:0digits$x}"))));
                write!(f, "inline:{}:{}", parity.field().order(), Vec::from_iter(rows).join("/"))
            }
        }
    }
}
