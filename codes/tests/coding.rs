//! Bytes in, the same bytes out; and parity that never changes between versions.

use fano_codes::{Code, FAMILIES, Field, Packing, Planner, ShardSet, Spec, Tier, Transform};
use fastrand::Rng;

fn specs() -> impl Iterator<Item = &'static str> {
    let others = [
        "pg:2",
        "pg:3",
        "pg:5",
        "pg:7",
        "pg:8",
        "pg-lines:5",
        "pg-lines:7",
        "lrc:9,3,3",
        "inline:3:12/21/11",
    ];
    FAMILIES.iter().map(|family| family.example).chain(others)
}

fn code(spec: &str) -> Code {
    spec.parse::<Spec>().unwrap().build()
}

fn apply(tier: Tier, transform: &Transform, data_bytes: usize, cells: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let inputs = Vec::from_iter(transform.inputs().iter().map(|&shard| &cells[shard][..]));
    let dirty = |&shard: &usize| vec![0xA5; transform.cell_bytes(shard, data_bytes)];
    let mut outputs = Vec::from_iter(transform.outputs().iter().map(dirty));
    transform.apply_with(
        tier,
        data_bytes,
        &inputs,
        &mut Vec::from_iter(outputs.iter_mut().map(Vec::as_mut_slice)),
    );
    outputs
}

fn encode(tier: Tier, code: &Code, data: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let parity = apply(tier, &code.encoder(), data[0].len(), &data);
    [data, parity].concat()
}

fn random_cells(rng: &mut Rng, count: usize, bytes: usize) -> Vec<Vec<u8>> {
    (0..count)
        .map(|_| (0..bytes).map(|_| if rng.u8(..4) == 0 { 0xFF } else { rng.u8(..) }).collect())
        .collect()
}

#[test]
fn erased_cells_come_back_on_every_tier_at_awkward_lengths() {
    let mut rng = Rng::with_seed(1);
    for spec in specs() {
        let planner = Planner::new(code(spec));
        let code = planner.code();
        for bytes in [0, 1, 14, 15, 16, 27, 127, 255, 257, 895, 896, 959, 961, 1729, 2049, 10_007] {
            let data = random_cells(&mut rng, code.k(), bytes);
            let cells = encode(Tier::available()[0], code, data.clone());
            // Long codes keep to one question, since each costs a search.
            let losses = if code.n() > 21 { 0 } else { rng.usize(1..=code.n() - code.k()) };
            let lost =
                if losses == 0 { vec![0, code.n() - 1] } else { rng.choose_multiple(0..code.n(), losses) };
            let lost = ShardSet::from_iter(lost);
            let plan = planner.plan(&lost, &lost, |_| 0);
            assert_eq!(plan.is_ok(), code.survives(&lost));
            for tier in Tier::available() {
                assert!(encode(tier, code, data.clone()) == cells, "{spec}, {bytes} bytes, {tier}");
                if let Ok(plan) = &plan {
                    let expected = Vec::from_iter(lost.iter().map(|shard| cells[shard].clone()));
                    assert!(
                        apply(tier, &plan.transform, bytes, &cells) == expected,
                        "{spec}, {bytes} bytes, {tier}"
                    );
                }
            }
        }
    }
}

#[test]
fn packed_parity_stays_within_its_stated_size() {
    for (field, percent) in [(Field::Gf3, 107), (Field::Gf5, 110), (Field::Gf7, 110)] {
        for bytes in 4800..140_000 {
            assert!(
                Packing::parity_cell_bytes(field, bytes) * 100 <= bytes * percent,
                "{field}, {bytes} bytes"
            );
        }
    }
}

#[test]
fn gf256_reduces_by_0x11d() {
    assert_eq!(Field::Gf256.mul(0x80, 2), 0x1D);
    assert!((1..=255).all(|a| Field::Gf256.mul(a, Field::Gf256.inv(a)) == 1));
}

#[test]
fn ternary_parity_is_laid_out_as_documented() {
    // In bit 0, the data is 1,0, 2,0, 1,0 and 0,1, 0,2, 0,0. Their sum is 1,1, 2,2, 1,0, so B is 2, 2.
    let data = [[1, 0, 0, 0, 1, 0, 1, 0, 0], [0, 0, 1, 1, 1, 0, 0, 0, 0]].map(Vec::from);
    let cells = encode(Tier::current(), &code("inline:3:1/1"), data.into());
    assert_eq!(cells[2], [1, 0, 1, 1, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0]);
}

/// Each line of the file is a spec, its matrix, and a hash of its parity for fixed data. A line's
/// matrix and hash must never change. Its spec may come to mean a better matrix, in a new line.
#[test]
fn golden_shards_are_unchanged() {
    let golden =
        Vec::from_iter(include_str!("data/golden.txt").lines().map(|line| Vec::from_iter(line.split(' '))));
    let hash = |code: &Code| {
        let byte = |shard: usize, i: usize| ((shard * 2003 + i + 1).pow(2) % 65_521) as u8;
        let data = (0..code.k()).map(|shard| (0..2003).map(|i| byte(shard, i)).collect()).collect();
        let bytes = encode(Tier::current(), code, data).concat();
        format!(
            "{:016x}",
            bytes.iter().fold(0xcbf2_9ce4_8422_2325u64, |hash, &byte| (hash ^ u64::from(byte))
                .wrapping_mul(0x100_0000_01b3))
        )
    };
    for line in &golden {
        assert_eq!(hash(&code(line[1])), line[2], "{}", line[0]);
    }
    let missing = specs()
        .map(|spec| (spec, code(spec)))
        .filter(|(spec, built)| !golden.iter().any(|line| line[0] == *spec && code(line[1]) == *built));
    let lines = missing.map(|(spec, code)| format!("{spec} {} {}\n", Spec::inline(&code), hash(&code)));
    let lines = String::from_iter(lines);
    assert!(lines.is_empty(), "these codes have no golden line:\n{lines}");
}
