//! Specs and matrix files as people write them.

use fano_codes::{FAMILIES, Spec};
use fastrand::Rng;

fn file(spec: &str, bytes: &[u8]) -> String {
    Spec::parse_with_files(spec, |_| Ok(bytes.to_vec()))
        .map_or_else(|error| error.to_string(), |spec| spec.to_string())
}

#[test]
fn specs_forgive_case_and_spaces() {
    for (typed, canonical) in [
        (" Hamming : 4 , 5 ", "hamming:4,5"),
        ("HAMMING:4,0", "hamming:4"),
        ("PG-Lines:3", "pg-lines:3"),
        ("rs: 06,2", "rs:6,2"),
        ("Inline:256:01Ff/0203", "inline:256:01ff/0203"),
    ] {
        assert_eq!(typed.parse::<Spec>().unwrap().to_string(), canonical);
    }
}

#[test]
fn bad_specs_name_the_remedy() {
    for (typed, expected) in [
        ("golay:23", "unknown code `golay:23`; the families are hamming, simplex"),
        ("", "unknown code ``"),
        ("hamming", "write hamming:M[,S] with 2 <= M <= 10"),
        ("hamming:4,11", "S <= 2^M - M - 2"),
        ("hamming:4 5", "as in `hamming:4,5`"),
        ("hamming:99999999999999999999999", "2 <= M <= 10"),
        ("macdonald:3,3", "1 <= L < K"),
        ("pg:6", "Q one of 2, 3, 4, 5, 7, 8"),
        ("rs:200,100", "K + M <= 255"),
        ("rs:-1,2", "K >= 1"),
        ("inline:2:12", "rows of equal length"),
        ("matrix:/etc/passwd", "a server reads no files"),
    ] {
        let error = typed.parse::<Spec>().unwrap_err().to_string();
        assert!(error.contains(expected), "{typed}: {error}");
    }
}

#[test]
fn one_matrix_reads_the_same_however_it_is_written() {
    let utf16 = |unit: fn(u16) -> [u8; 2], text: &str| Vec::from_iter(text.encode_utf16().flat_map(unit));
    let texts = [
        "1 0 1 1\n0 1 0 1\n",
        "```\n1011\n0101\n```",
        "\u{FEFF}1,0,1,1\r\n\r\n0,1,0,1\r\n,,,\r\n",
        "sep=;\n1;0;1;1\n0;1;0;1",
        "\"1\",\"0\",\"1\",\"1\",\n\"0\",\"1\",\"0\",\"1\",",
        "1\t0\t1\t1\r0\t1\t0\t1",
        "# a comment\n1 0 | 1 1  // row one\n\n0 1 | 0 1 % row two",
        "G = [1 0 1 1; 0 1 0 1];",
        "[[1, 0, 1, 1], [0, 1, 0, 1]]",
        "[\n  [1, 0,\n   1, 1],\n  [0, 1, 0, 1],\n]",
        "array([[1., 0., 1., 1.],\n       [0., 1., 0., 1.]])",
        "[1 0 1 1]\n[0 1 0 1]",
        "1.000e+00 0.000e+00 1.000e+00 1.000e+00\n0.000e+00 1.000e+00 0.000e+00 1.000e+00",
        "Field: 2\nGenerator\n1 1 1 0\n0 1 0 1\n1 0 1 1",
        "H = [1 0 1 0\n     1 1 0 1]",
        "# parity-check matrix\n1 0 1 0\n1 1 0 1",
    ];
    let encoded = [
        utf16(u16::to_le_bytes, "\u{FEFF}1 0 1 1\r\n0 1 0 1"),
        utf16(u16::to_be_bytes, "\u{FEFF}1 0 1 1\r\n0 1 0 1"),
        utf16(u16::to_le_bytes, "1 0 1 1\r\n0 1 0 1"),
        b"# caf\xE9\n1 0 1 1\n0 1 0 1".to_vec(),
    ];
    for bytes in texts.map(Vec::from).iter().chain(&encoded) {
        assert_eq!(file("matrix:m", bytes), "inline:2:11/01", "{:?}", String::from_utf8_lossy(bytes));
    }
}

#[test]
fn the_field_and_the_kind_come_from_the_spec_or_the_file() {
    assert_eq!(file("matrix:m", "GF(3)\n1 0 -1\n0 1 \u{2212}1".as_bytes()), "inline:3:2/2");
    assert_eq!(file("Matrix: m, gf3, checks", b"1 1 1"), "inline:3:2/2");
    assert_eq!(file("matrix:m", b"field = 256\n1 0 200\n0 1 7"), "inline:256:c8/07");
    let path = Spec::parse_with_files("matrix:My, File.csv,gf5", |path| {
        Err(std::io::Error::other(format!("<{path}>")))
    });
    assert!(path.unwrap_err().to_string().contains("<My, File.csv>"));
}

#[test]
fn bad_matrices_name_the_line_or_the_limit() {
    for (text, expected) in [
        ("1 0 1\n\n0 1".into(), "line 3: this row has 2 entries, but the first has 3"),
        ("1 0 1\n0 1 2".into(), "line 2: 2 is outside GF(2)"),
        ("1 0 -1".into(), "line 1: -1 is outside GF(2); name the field"),
        ("field 3\n1 0 3".into(), "line 2: 3 is outside GF(3)"),
        ("field 4\n1 0 3".into(), "line 1: the field must be"),
        ("1 x 1".into(), "line 1: `x` is not a whole number"),
        ("1,0,1\n#DIV/0!,1,1".into(), "line 2: `#DIV/0!` is not a whole number"),
        ("1 0.5 1".into(), "line 1: `0.5` is not a whole number"),
        ("1,,1\n1,,0".into(), "line 1: an entry is empty"),
        ("G = [1 1]\nH = [1 1]".into(), "line 2: a second matrix"),
        ("0 0\n0 0".into(), "rank 0"),
        ("checks\n1 0\n0 1".into(), "no room for data"),
        ("# nothing".into(), "no matrix"),
        ("1 ".repeat(129), "line 1: this row is longer than the limit of 128"),
        ("1 1\n".repeat(1025), "line 1025: the matrix is past the limit of 1024 rows"),
        ("1".repeat((1 << 20) + 1), "limit of 1 MiB"),
    ] {
        let error = file("matrix:m", String::as_bytes(&text));
        assert!(error.starts_with("m: ") && error.contains(expected), "{error}");
    }
}

#[test]
fn whatever_parses_prints_as_something_that_parses_to_the_same_code() {
    let mut rng = Rng::with_seed(1);
    let mut noise = |pieces: &[&str], most| {
        String::from_iter((0..rng.usize(..=most)).map(|_| pieces[rng.usize(..pieces.len())]))
    };
    let mut parsed = 0;
    for round in 0..20_000 {
        let spec: Result<Spec, _> = match round % 3 {
            0 => format!(
                "{}:{}",
                FAMILIES[round % FAMILIES.len()].name(),
                noise(&["0", "1,", "2", "3,", "4", " ", "é", "-"], 3)
            )
            .parse(),
            1 => format!("inline:{}", noise(&["2:", "3:", "256:", "0", "1", "1", "f", "/", "é", "+"], 6))
                .parse(),
            _ => {
                let text = noise(
                    &["0 ", "1 ", "1", "-1", ",", ";", "[", "]", "\n", "#", "H=", "gf3\n", "\0", "é"],
                    12,
                );
                Spec::parse_with_files("matrix:m", |_| Ok(text.into()))
            }
        };
        if let Ok(spec) = spec {
            assert_eq!(spec.to_string().parse::<Spec>().unwrap().build(), spec.build(), "{spec}");
            parsed += 1;
        }
    }
    assert!(parsed > 1_000, "only {parsed} inputs parsed");
}
