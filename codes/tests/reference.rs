//! Computed figures against those published, or recomputed by brute force.

use fano_codes::analysis::{Analysis, Certainty, Durability, Locality, Needs, Rates, advise};
use fano_codes::{Code, Field, Planner, ShardSet, Spec, best_shortening};

fn code(spec: &str) -> Code {
    spec.parse::<Spec>().unwrap().build()
}

fn from_text(text: &str) -> Code {
    Spec::parse_with_files("matrix:text", |_| Ok(text.into())).unwrap().build()
}

/// `[n, k, d, r1, r2, t]`, with 0 for what the code does not have. Each must be exact.
fn figures(code: &Code) -> [usize; 6] {
    let analysis = Analysis::of(code);
    let worst = |locality: Option<Locality>| {
        locality
            .inspect(|locality| assert_eq!(locality.certainty, Certainty::Exact))
            .map_or(0, |locality| locality.worst)
    };
    assert_eq!(analysis.distance.at_least, analysis.distance.at_most);
    assert_eq!(analysis.availability.certainty, Certainty::Exact);
    let (r1, r2) = (worst(analysis.locality), worst(analysis.cooperative_locality));
    [code.n(), code.k(), analysis.distance.at_most, r1, r2, analysis.availability.count]
}

fn meets(analysis: &Analysis, bound: &str) -> bool {
    analysis.bounds.iter().find(|candidate| candidate.name == bound).unwrap().is_met()
}

#[test]
fn families_have_their_reference_values() {
    for (spec, field, expected, fatal) in [
        ("hamming:3", 2, [7, 4, 3, 3, 4, 1], Some((7, 35))),
        ("hamming:4", 2, [15, 11, 3, 7, 10, 1], Some((35, 455))),
        ("hamming:4,5", 2, [10, 6, 3, 3, 5, 2], Some((10, 120))),
        ("simplex:3", 2, [7, 3, 4, 2, 3, 3], Some((7, 35))),
        ("pg:2", 2, [7, 3, 4, 2, 3, 3], Some((7, 35))),
        ("macdonald:3,1", 2, [6, 3, 3, 2, 3, 2], Some((4, 20))),
        ("macdonald:3,2", 2, [4, 3, 2, 3, 0, 1], Some((6, 6))),
        ("macdonald:4,2", 2, [12, 4, 6, 2, 3, 4], Some((12, 924))),
        ("subspace:4", 2, [12, 4, 6, 2, 3, 4], Some((12, 924))),
        ("macdonald:4,3", 2, [8, 4, 4, 3, 4, 1], Some((14, 70))),
        ("macdonald:5,4", 2, [16, 5, 8, 3, 4, 5], Some((30, 12_870))),
        ("anticode-pairs:4,4", 2, [9, 4, 4, 2, 4, 1], Some((6, 126))),
        ("anticode-pairs:5,4", 2, [25, 5, 12, 2, 3, 9], None),
        ("anticode-middle:5,4", 2, [21, 5, 10, 2, 3, 5], None),
        ("anticode-middle:4,4", 2, [5, 4, 2, 4, 0, 1], None),
        ("augmented:5", 2, [15, 5, 7, 3, 4, 4], Some((15, 6_435))),
        ("pg:3", 3, [13, 6, 6, 3, 5, 4], Some((78, 1_716))),
        ("pg:4", 2, [21, 11, 6, 4, 7, 5], Some((168, 54_264))),
        ("pg:5", 5, [31, 15, 10, 5, 9, 6], None),
        ("pg:8", 2, [73, 45, 10, 8, 15, 9], None),
        ("pg-lines:3", 3, [13, 7, 4, 5, 6, 1], Some((13, 715))),
        ("replica:1", 2, [1, 1, 1, 0, 0, 0], Some((1, 1))),
        ("replica:3", 2, [3, 1, 3, 1, 1, 2], Some((1, 1))),
        ("parity:4", 2, [5, 4, 2, 4, 0, 1], Some((10, 10))),
        ("rs:6,2", 256, [8, 6, 3, 6, 6, 1], Some((56, 56))),
        // Azure's paper gives 86% of four losses survived.
        ("lrc:12,2,2", 256, [16, 12, 4, 12, 12, 1], Some((252, 1_820))),
    ] {
        let code = code(spec);
        assert_eq!((code.field().order(), figures(&code)), (field, expected), "{spec}");
        if let Some((fatal, of)) = fatal {
            let found = Durability::of(&code).fatal_sets(expected[2]);
            assert_eq!(
                (found.fatal, found.of, found.certainty),
                (fatal.into(), of.into(), Certainty::Exact),
                "{spec}"
            );
        }
    }
}

#[test]
fn a_figure_that_is_not_proven_says_so() {
    let code = code("pg:7");
    let analysis = Analysis::of(&code);
    assert_eq!((code.n(), code.k(), analysis.distance.at_most), (57, 28, 14));
    assert!(analysis.distance.at_least < 14);
    assert_ne!(analysis.cooperative_locality.unwrap().certainty, Certainty::Exact);
}

#[test]
fn data_shards_are_chosen_for_the_least_update_cost() {
    for (spec, cost) in
        [("hamming:4,5", 3), ("pg:2", 4), ("pg:3", 6), ("pg:4", 6), ("macdonald:4,2", 6), ("rs:6,2", 3)]
    {
        assert_eq!(code(spec).update_cost(), cost, "{spec}");
    }
    assert_eq!(Analysis::of(&code("pg-lines:3")).nonsystematic_update_cost, (4, Certainty::Exact));
}

#[test]
fn availability_groups_are_disjoint_and_repair_their_shard() {
    for spec in ["hamming:4,5", "pg:3", "pg:4", "macdonald:5,4", "rs:2,5", "lrc:6,2,2"] {
        let planner = Planner::new(code(spec));
        let analysis = Analysis::of(planner.code());
        for (shard, groups) in analysis.availability.groups.iter().enumerate() {
            assert!(groups.len() >= analysis.availability.count);
            assert_eq!(ShardSet::from_iter(groups.concat()).len(), groups.concat().len(), "{spec}");
            for group in groups {
                let others = (0..planner.code().n()).filter(|other| !group.contains(other)).collect();
                assert!(
                    !group.contains(&shard)
                        && planner.plan(&ShardSet::from_iter([shard]), &others, |_| 0).is_ok()
                );
            }
        }
    }
}

/// Table I of Silberstein and Zeh.
#[test]
fn anticode_constructions_are_optimal() {
    for (spec, expected) in [
        ("anticode-pairs:5,3", [28, 5, 14, 2]),
        ("anticode-pairs:5,4", [25, 5, 12, 2]),
        ("anticode-pairs:5,5", [21, 5, 10, 2]),
        ("anticode-pairs:6,3", [60, 6, 30, 2]),
        ("anticode-pairs:6,4", [57, 6, 28, 2]),
        ("anticode-pairs:6,5", [53, 6, 26, 2]),
        ("anticode-middle:5,4", [21, 5, 10, 2]),
        ("anticode-middle:6,5", [38, 6, 18, 2]),
        ("augmented:6", [31, 6, 15, 3]),
        ("augmented:7", [63, 7, 31, 3]),
        ("subspace:5", [24, 5, 12, 2]),
        ("subspace:6", [48, 6, 24, 2]),
    ] {
        let code = code(spec);
        let analysis = Analysis::of(&code);
        let locality = analysis.locality.as_ref().unwrap().worst;
        assert_eq!([code.n(), code.k(), analysis.distance.at_least, locality], expected, "{spec}");
        assert!(meets(&analysis, "Cadambe-Mazumdar"), "{spec}");
        assert_eq!(
            meets(&analysis, "Griesmer"),
            !spec.starts_with("anticode-pairs") || !spec.ends_with('4'),
            "{spec}"
        );
    }
}

#[test]
fn the_subspace_code_is_the_one_its_checks_define() {
    let points = 4..16usize;
    let mut text = String::from("parity-check\n");
    for (a, b) in (4..8).flat_map(|a| (8..12).map(move |b| (a, b))) {
        text.extend(
            points.clone().map(|point| if [a, b, a ^ b].contains(&point) { '1' } else { '0' }).chain(['\n']),
        );
    }
    assert_eq!(figures(&from_text(&text)), figures(&code("subspace:4")));
}

#[test]
fn macdonald_codes_follow_their_theorems() {
    for (k, l) in (3..=5).flat_map(|k| (1..k).map(move |l| (k, l))) {
        let code = code(&format!("macdonald:{k},{l}"));
        let [n, _, d, r1, r2, t] = figures(&code);
        assert_eq!((n, d), ((1 << k) - (1 << l), (1 << (k - 1)) - (1 << (l - 1))));
        match (k, l) {
            _ if l < k - 1 => assert_eq!((r1, r2, t), (2, 3, (1 << (k - 1)) - (1 << l))),
            (3, _) => assert_eq!((r1, r2, t), (3, 0, 1), "it survives one loss only"),
            (4, _) => assert_eq!((r1, r2), (3, 4)),
            _ => assert_eq!((r1, r2, t), (3, 4, ((1 << (k - 1)) - 1) / 3)),
        }
        if (k, l) == (3, 1) || (k, l) == (4, 3) {
            let analysis = Analysis::of(&code);
            assert!(meets(&analysis, "Tamo-Barg") && meets(&analysis, "Wang-Zhang"), "macdonald:{k},{l}");
        }
    }
}

#[test]
fn the_best_shortenings_close_the_thesis_tables() {
    let row = |m| {
        Vec::from_iter((0..=9).map_while(|s| best_shortening(m, s)).map(|best| {
            assert!(best.proven_best);
            (best.locality, best.cooperative_locality)
        }))
    };
    assert_eq!(row(3), [(3, 4), (2, 3), (2, 2), (1, 1)]);
    assert_eq!(row(4), [(7, 10), (6, 9), (6, 8), (5, 7), (4, 6), (3, 5), (3, 4), (2, 4), (2, 3), (1, 2)]);
    assert_eq!(
        row(5),
        [(15, 22), (14, 21), (14, 20), (13, 19), (12, 18), (11, 17), (10, 16), (10, 15), (9, 15), (9, 14)]
    );
    for m in 6..=9 {
        for (s, (r1, r2)) in row(m).into_iter().enumerate() {
            // The thesis proves these lower bounds, that they are met up to s = m + 1 and s = m, and
            // that shortening further does no harm.
            let floor = |s: usize| ((1 << (m - 1)) - if s < 2 { s + 1 } else { s }, (3 << (m - 2)) - 2 - s);
            assert!((floor(s).0..=floor(s.min(m + 1)).0).contains(&r1), "r1 of {m},{s}");
            assert!((floor(s).1..=floor(s.min(m)).1).contains(&r2), "r2 of {m},{s}");
        }
    }
}

#[test]
fn the_shortening_search_and_the_planner_agree() {
    let small = (2..=5).flat_map(|m| (0..(1 << m) - m - 1).map(move |s| (m, s)));
    for (m, s) in small.chain([(6, 9), (6, 40), (6, 55), (7, 8)]) {
        let (best, code) = (best_shortening(m, s).unwrap(), code(&format!("hamming:{m},{s}")));
        let [n, k, d, r1, r2, _] = figures(&code);
        assert_eq!(
            (n, n - k, r1, r2),
            ((1 << m) - 1 - s, m, best.locality, best.cooperative_locality),
            "{m},{s}"
        );
        assert!(d >= 3);
    }
}

#[test]
fn the_thesis_examples_work_out() {
    let hamming = from_text("1000110\n0100101\n0010011\n0001111");
    let (data, mut parity) = ([[0b1101], [0b1010], [0b1111], [0b0000]], [[0u8]; 3]);
    hamming.encoder().apply(
        1,
        &data.each_ref().map(|cell| &cell[..]),
        &mut parity.each_mut().map(|cell| &mut cell[..]),
    );
    assert_eq!(parity, [[0b0111], [0b0010], [0b0101]]);
    assert_eq!(figures(&hamming)[..5], [7, 4, 3, 3, 4]);
    assert_eq!(figures(&from_text("100100\n010010\n001001"))[..5], [6, 3, 2, 1, 0]);
    assert_eq!(figures(&from_text("H =\n01011000\n01100100\n10010010\n10100001"))[..4], [8, 4, 3, 2]);
}

#[test]
fn planes_are_planes() {
    for (q, field, p_rank) in [(2, 2, 4), (3, 3, 7), (4, 2, 10), (5, 5, 16), (7, 7, 29), (8, 2, 28)] {
        let spec: Spec = format!("pg:{q}").parse().unwrap();
        let (plane, pg) = (spec.plane().unwrap(), spec.build());
        assert_eq!((pg.field(), plane.p_rank), (Field::of_order(field).unwrap(), p_rank));
        assert_eq!((pg.k(), code(&format!("pg-lines:{q}")).k()), (pg.n() - p_rank, p_rank));
        for (index, line) in plane.lines.iter().enumerate() {
            assert_eq!(line.len(), q + 1);
            assert!(plane.lines[..index].iter().all(|other| other.overlap(line) == 1));
            assert!(
                pg.generator().rows().all(|row| line
                    .iter()
                    .map(|shard| usize::from(row[shard]))
                    .sum::<usize>()
                    % field
                    == 0)
            );
        }
    }
}

#[test]
fn peeling_finishes_or_names_the_stopping_set() {
    let plane = "pg:3".parse::<Spec>().unwrap().plane().unwrap();
    let (a, b) = (&plane.lines[0], &plane.lines[1]);
    let two_lines = a.difference(b).union(&b.difference(a));
    let stalled = plane.peel(&two_lines).unwrap();
    assert_eq!((stalled.steps.len(), stalled.stopping_set), (0, two_lines.to_vec()));

    let mut lost = ShardSet::from_iter(two_lines.iter().skip(1));
    let peeled = plane.peel(&lost).unwrap();
    for step in peeled.steps {
        assert!(step.from.len() == 3 && step.from.iter().all(|&shard| !lost.contains(shard)));
        lost = lost.difference(&ShardSet::from_iter([step.shard]));
    }
    assert!(lost.is_empty() && peeled.stopping_set.is_empty());
}

const RATES: Rates = Rates { failures_per_year: 0.05, repair_hours: 24.0 };

#[test]
fn two_copies_last_as_long_as_the_textbook_says() {
    let (fail, repair) = (RATES.failures_per_year, 365.25);
    let expected = (3.0 * fail + repair) / (2.0 * fail * fail);
    let (years, _) = Durability::of(&code("replica:2")).mean_years_to_loss(RATES);
    assert!((years / expected - 1.0).abs() < 1e-9, "{years} against {expected}");
}

#[test]
fn advice_lists_only_unbeaten_codes_and_lets_the_baselines_win() {
    let advice = advise(&Needs { nodes: 15, tolerate: 2, max_overhead: 3.0, rates: RATES });
    let names = Vec::from_iter(advice.best.iter().map(|candidate| candidate.spec.to_string()));
    assert_eq!(names[0], "rs:13,2");
    for name in ["replica:3", "lrc:12,2,1", "hamming:4", "hamming:4,5", "pg:3"] {
        assert!(names.iter().any(|listed| listed == name), "{name} in {names:?}");
    }
    for a in &advice.best {
        assert!(a.n <= 15 && a.d > 2 && a.overhead <= 3.0);
        let beats = |b: &&fano_codes::analysis::Candidate| {
            b.overhead <= a.overhead
                && b.repair_reads <= a.repair_reads
                && b.locality <= a.locality
                && b.mean_years_to_loss >= a.mean_years_to_loss
                && b.mean_years_to_loss * b.k as f64 >= a.mean_years_to_loss * a.k as f64
        };
        assert_eq!(advice.best.iter().filter(beats).count(), 1, "{} is beaten", a.spec);
    }
    assert!(advise(&Needs { nodes: 2, tolerate: 2, max_overhead: 9.0, rates: RATES }).best.is_empty());
}
