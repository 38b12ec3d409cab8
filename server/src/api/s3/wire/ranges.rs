//! The `Range` header (RFC 9110, 14).

use std::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    /// The header is to be ignored: it makes no sense, or asks for several ranges, which S3 does not serve.
    Whole,
    Bytes(Range<u64>),
    Unsatisfiable,
}

pub fn select(header: &str, size: u64) -> Selection {
    match parse(header) {
        Some((Some(first), last)) if last.is_none_or(|last| first <= last) => match first < size {
            true => Selection::Bytes(first..last.map_or(size, |last| last.saturating_add(1).min(size))),
            false => Selection::Unsatisfiable,
        },
        Some((None, Some(0))) => Selection::Unsatisfiable,
        Some((None, Some(length))) if size > 0 => Selection::Bytes(size.saturating_sub(length)..size),
        _ => Selection::Whole,
    }
}

/// The numbers on either side of the hyphen.
pub fn parse(header: &str) -> Option<(Option<u64>, Option<u64>)> {
    let (_, ranges) = header.split_once('=').filter(|(unit, _)| unit.trim().eq_ignore_ascii_case("bytes"))?;
    let mut ranges = ranges.split(',').map(str::trim).filter(|range| !range.is_empty());
    let (first, last) = ranges.next().filter(|_| ranges.next().is_none())?.split_once('-')?;
    let number = |digits: &str| match digits.trim() {
        "" => Some(None),
        digits => {
            digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| Some(digits.parse().unwrap_or(u64::MAX)))
        }
    };
    Some((number(first)?, number(last)?))
}

#[test]
fn a_range_is_served_refused_or_ignored() {
    use Selection::*;
    for (header, size, expected) in [
        ("bytes=2-4", 10, Bytes(2..5)),
        ("Bytes= 2-4,", 10, Bytes(2..5)),
        ("bytes=2-", 10, Bytes(2..10)),
        ("bytes=2-99999999999999999999999", 10, Bytes(2..10)),
        ("bytes=-3", 10, Bytes(7..10)),
        ("bytes=-30", 10, Bytes(0..10)),
        ("bytes=10-", 10, Unsatisfiable),
        ("bytes=-0", 10, Unsatisfiable),
        ("bytes=0-", 0, Unsatisfiable),
        ("bytes=-3", 0, Whole),
        ("bytes=0-1,4-5", 10, Whole),
        ("bytes=20-5", 10, Whole),
        ("bytes=-", 10, Whole),
        ("bytes=+1-2", 10, Whole),
        ("rows=0-1", 10, Whole),
    ] {
        assert_eq!(select(header, size), expected, "{header} of {size}");
    }
}
